"""Coverage-guided fuzzing: `fuzz.py bp5|blocks CORPUS [libFuzzer's options]`. Needs atheris.

CORPUS is seeded from our own output. Put an input that fails in tests/faults/found, with
the target's name first, and `test_fuzzing.py` will replay it.
"""

import random
import re
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

_FILES = "md.idx", "md.0", "mmd.0"
_SEPARATOR = b"<next file>"
_SHAPE = 6, 8
_CHAINS = (
    ["null"],
    ["bzip2"],
    ["blosc:threshold=0"],
    ["zfp:accuracy=0.1"],
    ["zfp:accuracy=0.1,fill=3", "bzip2"],
    ["decimate"],
    ["png"],
)


def read_bp5(data, folder):
    """`data` has the three metadata files. With no checksums, it reaches every parser."""
    import survey

    for name, part in zip(_FILES, data.split(_SEPARATOR) + [b""] * 2, strict=False):
        closed = part[:39] + b"\0" + part[40:] if name == "md.idx" else part  # Or it would wait.
        (folder / name).write_bytes(closed)
    if not (folder / "data.0").exists():
        (folder / "data.0").write_bytes(bytes(range(256)) * 16)
    for way in survey.WAYS:
        assert all(alarm.isprintable() for alarm in way(folder).alarms)


def read_blocks(data, _):
    import operanda
    from operanda.plugin import block_operators

    with suppress(operanda.Error):
        block_operators(data)
        assert operanda.decode(data, _SHAPE, "f4").shape == _SHAPE


def seeds_of_bp5(folder):
    import operanda
    from operanda.plugin import JOINED, Kind, make_block, open_writer

    grid = np.ones((2, 3), "f4")
    for blocks, attributes in [
        ([make_block("a", "f4", (2, 3), shape=(4, 3), start=(2, 0))], {"u": "m", "n": [1, 2]}),
        ([make_block("s", str), make_block("v", "c8", kind=Kind.LOCAL_VALUE)], {"l": ["a", ""]}),
        ([make_block("j", "f4", (2, 3), kind=Kind.JOINED_ARRAY, shape=(JOINED, 3))] * 2, {}),
        ([make_block("l", "f4", (2, 3), kind=Kind.LOCAL_ARRAY), make_block("n", "i2")], {}),
        ([make_block("o", "f4", (2, 3), operator=operanda.get_operator("null"))], {}),
    ]:
        with open_writer(folder / "seed.bp") as writer:
            for name, value in attributes.items():
                writer.put_attribute(name, value)
            for _ in range(2):
                for block in blocks:
                    writer.put(block, grid if block.extent else np.ones((), block.dtype))
                writer.end_step()
        files = [(folder / "seed.bp" / name).read_bytes() for name in _FILES]
        # Other IDs, since descriptions that have ours are held against them.
        joined = _SEPARATOR.join(files)
        for identifier in re.findall(rb"\x0c\0{7}.{8}(\x02.{11})", files[2], re.S):
            joined = joined.replace(identifier, b"\3" + identifier[1:])
        yield joined


def seeds_of_blocks(_):
    import operanda

    array = np.arange(48, dtype="f4").reshape(_SHAPE)
    for chain in _CHAINS:
        with suppress(operanda.Error), warnings.catch_warnings(action="ignore"):
            yield bytes(operanda.get_operator(chain).encode(array))


TARGETS = {"bp5": (read_bp5, seeds_of_bp5), "blocks": (read_blocks, seeds_of_blocks)}


def main(target, corpus, *options):
    import atheris

    def mutate(data, largest, seed):
        """Mostly in place: these formats are full of offsets, which a shift would all spoil."""
        chance = random.Random(seed)
        if not data or chance.random() < 0.1:
            return atheris.Mutate(data, largest)
        at = chance.randrange(len(data))
        old = data[at : at + chance.choice([1, 1, 4, 8])]
        return (
            data[:at] + atheris.Mutate(old, len(old)).ljust(len(old), b"\0") + data[at + len(old) :]
        )

    read, seeds = TARGETS[target]
    with tempfile.TemporaryDirectory() as scratch:
        folder, corpus = Path(scratch), Path(corpus)
        corpus.mkdir(exist_ok=True)
        with atheris.instrument_imports(include=["operanda", "operanda_bp"]):
            for number, seed in enumerate(seeds(folder)):
                (corpus / f"seed{number}").write_bytes(seed)
                read(seed, folder)
        arguments = [target, str(corpus), *options]
        atheris.Setup(arguments, lambda data: read(data, folder), custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])

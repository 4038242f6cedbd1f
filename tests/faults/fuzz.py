"""Fuzzing of our parsers. The targets are the keys of `TARGETS`.

`fuzz.py TARGET CORPUS [libFuzzer's options]` is guided by coverage, and needs atheris. Put an
input that fails in tests/faults/found, named `TARGET-what.bin`.

`fuzz.py TARGET --seeded COUNT` replays those, then COUNT seeded mutations, under a memory cap.
"""

import faulthandler
import random
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
_REFERENCE = HERE.parent / "data" / "reference"
_HANG_SECONDS = 60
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
_SPECS = (
    "zfp:accuracy=1.0D-3, fill=-999",
    "zfp:rate=8|bzip2:blockSize100k=9",
    "zfp:precision='12'",
    "sz3:abs=1e-3,rel=1e-2",
    'blosc:compressor="zstd",clevel=1,doshuffle=BLOSC_BITSHUFFLE,threshold=0,blocksize=1KiB',
    "decimate:stride=2,3|null",
    "png:compression_level=1",
    "mgard:mode=ABS,s=inf,tolerance=1e-3",
    "plugin:PluginLibrary=libbzip2.so,PluginName=x",
)
_XML = """<?xml version="1.0" encoding="utf-8"?>
<!DOCTYPE a [<!ENTITY e "x">]><adios-config><!-- note -->
  <operator name="o" type="zfp"><parameter key="accuracy" value="0.1"/></operator>
  <io name="é&amp;&#xB0;"><![CDATA[text]]>
    <engine type="BP5"><parameter key='Threads' value=2 /></engine>
    <transport type="File"><parameter key="Library" value="posix"/></transport>
    <variable name="T"><operation operator="o"/><operation type="bzip2"/></variable>
  </io>
</adios-config>"""
_YAML = """%YAML 1.1
---
- shared: &engine {Type: BP5, Threads: !!int 2}
- IO: "é\\u00b0"
  Engine: *engine
  Transports: [{Type: File, Library: 'posix'}]
  Variables:
    - Variable: >
        T
      Operations:
        - {Type: zfp, Accuracy: 1.0D-3}  # note
"""
_GROUPS = """<adios-config host-language="Fortran"><adios-group name="g" time-index="t">
  <var name="n" path="/a" type="integer*8"/><attribute name="m" type="integer" value="3"/>
  <var name="x" type="real" dimensions="t,n,m" transform="zfp:accuracy=1e-3|bzip2:9"/>
  <var name="y" type="double" dimensions="2" mesh="r" center="cell" hyperslab="0,2"/>
  <attribute name="r" type="real" value="1.0D-3, 2"/><attribute name="v" var="n"/>
  <mesh name="r" type="rectilinear" time-varying="yes" time-scale="0,1,9">
    <dimensions value="n,4"/><coordinates-multi-var value="x,y"/></mesh>
  <mesh name="u" type="unstructured"><points-single-var value="x"/>
    <uniform-cells count="2" data="y" type="triangle"/></mesh>
</adios-group><method group="g" method="MPI_AGGREGATE" base-path="out/">num_aggregators=2;
</method><buffer free-memory-percentage="10"/></adios-config>"""
_OLDER_WRITER = """
import adios2, numpy as np, sys
io = adios2.Adios().declare_io("seed")
io.set_engine(sys.argv[1])
io.set_parameter("StatsBlockSize", "4")
who = io.define_variable("w", np.array([0]), [adios2.LocalValueDim])
joined = io.define_variable("j", np.ones(2), [adios2.JoinedDim, 2], [], [1, 2])
with adios2.Stream(io, sys.argv[2], "w") as out:
    out.write_attribute("t", ["a", ""])
    out.write_attribute("n", np.arange(2.0))
    for _ in out.steps(2):
        out.write("a", np.ones((2, 3), "f4"), [4, 3], [2, 0], [2, 3])
        out.write("l", np.ones(2, "u2"), [], [], [2])
        out.write("s", "text")
        out.write(who, np.array([1]))
        out.write(joined, np.ones((1, 2)))
"""


def _survey(path):
    import survey

    for way in survey.WAYS:
        assert all(alarm.isprintable() for alarm in way(path).alarms)


def _lay_out(data, folder, names, active_at):
    for name, part in zip(names, data.split(_SEPARATOR) + [b""] * 2, strict=False):
        closed = part[:active_at] + b"\0" + part[active_at + 1 :]  # Or a stream would wait.
        (folder / name).write_bytes(closed if name == "md.idx" else part)


@contextmanager
def _refusal_allowed():
    import operanda

    with suppress(operanda.Error), warnings.catch_warnings(action="ignore"):
        yield


def read_bp5(data, folder):
    """`data` has the three metadata files. With no checksums, it reaches every parser."""
    _lay_out(data, folder, _FILES, 39)
    if not (folder / "data.0").exists():
        (folder / "data.0").write_bytes(bytes(range(256)) * 16)
    _survey(folder)


def read_bp4(data, folder):
    _lay_out(data, folder, _FILES[:2], 38)
    if not (folder / "data.0").exists():
        shutil.copy(_REFERENCE / "bp4-operators.bp" / "data.0", folder)
    _survey(folder)


def read_bp3(data, folder):
    name = "bp3-operators.bp"
    (folder / name).write_bytes(data)
    if not (folder / f"{name}.dir").exists():
        shutil.copytree(_REFERENCE / f"{name}.dir", folder / f"{name}.dir")
    _survey(folder / name)


def read_config(data, folder):
    import operanda

    (folder / "config").write_bytes(data)
    with _refusal_allowed():
        operanda.Adios(folder / "config")


def read_groups(data, folder):
    """No output is opened, since a method may name any path or host."""
    from operanda_groups import _methods, _transforms, _xml

    (folder / "config").write_bytes(data)
    with _refusal_allowed():
        for group in _xml.load(folder / "config").groups.values():
            for var in group.vars.values():
                _transforms.chain_of(var)
            _methods.routes_of(group, "out.bp")


def read_specs(data, _):
    """A chain that is accepted and encodes must also decode."""
    import operanda
    from operanda.plugin import format_spec, parse_spec

    specs, block = data.decode(errors="surrogateescape").split("|"), None
    with _refusal_allowed():
        for parsed in map(parse_spec, specs):
            assert parse_spec(format_spec(*parsed)) == parsed
        chain = operanda.get_operator(specs)
        block = chain.encode(np.arange(48, dtype="f4").reshape(_SHAPE))
    if block is not None:
        assert operanda.decode(block, _SHAPE, "f4").shape == _SHAPE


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


def _written_by_adios2(engine, folder):
    path = folder / "seed.bp"
    subprocess.run([sys.executable, "-c", _OLDER_WRITER, engine, path], check=True)
    return path


def seeds_of_bp4(folder):
    for path in _REFERENCE / "bp4-operators.bp", _written_by_adios2("BP4", folder):
        yield _SEPARATOR.join((path / name).read_bytes() for name in _FILES[:2])


def seeds_of_bp3(folder):
    for path in _REFERENCE / "bp3-operators.bp", _written_by_adios2("BP3", folder):
        whole = path.read_bytes()
        yield whole
        for release in b"25", b"\1\r":  # In the footer: ADIOS 2.5 and 1.13 have other layouts.
            yield whole[:-32] + release + whole[-30:]


def seeds_of_config(_):
    return [_XML.encode(), _YAML.encode(), _XML.encode("utf-16"), _YAML.encode("latin-1")]


def seeds_of_groups(_):
    return [_GROUPS.encode(), (HERE.parents[1] / "docs" / "examples" / "heat.xml").read_bytes()]


def seeds_of_specs(_):
    return [spec.encode() for spec in _SPECS]


BINARY = {
    "bp5": (read_bp5, seeds_of_bp5),
    "bp4": (read_bp4, seeds_of_bp4),
    "bp3": (read_bp3, seeds_of_bp3),
    "blocks": (read_blocks, seeds_of_blocks),
}
TARGETS = BINARY | {
    "config": (read_config, seeds_of_config),
    "groups": (read_groups, seeds_of_groups),
    "specs": (read_specs, seeds_of_specs),
}
_NUMBERS = b"\0", b"\1", b"\xff", b"\x7f", b"\xff" * 4, b"\xff" * 8, bytes(8), bytes(7) + b"\x40"
_WORDS = b"", b"-1", b"0", b"9" * 30, b"1e999", b"nan", b",", b'"', b"\x1b", "\u0663".encode()


def mutations(target, seeds, count):
    chance = random.Random(target)
    for _ in range(count):
        data = bytearray(chance.choice(seeds))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(data))
            if target in BINARY:
                new = chance.choice([chance.choice(_NUMBERS), chance.randbytes(1)])
                data[at : at + len(new)] = new
            else:  # A value is replaced, since a change elsewhere rarely gets past the syntax.
                values = list(re.finditer(rb"""(?<==")[^"]*|(?<=[=:])[\w. -]+|.$""", data, re.S))
                start, end = chance.choice([(at, at + 1), *[chance.choice(values).span()] * 3])
                data[start:end] = chance.choice(_WORDS)
        yield bytes(data)


def seeded(target, count):
    import survey

    survey.cap_memory()
    read, seeds = TARGETS[target]
    found = [file.read_bytes() for file in sorted(HERE.glob(f"found/{target}-*"))]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        inputs = [*found, *mutations(target, list(seeds(folder)), int(count))]
        for data in inputs:
            faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
            try:
                read(data, folder)
            except Exception as error:
                error.add_note(f"with {data!r}")
                raise
    print(len(inputs))


def guided(target, corpus, *options):
    import atheris

    def mutate(data, largest, seed):
        """Mostly in place: these formats are full of offsets, which a shift would all spoil."""
        chance = random.Random(seed)
        if not data or target not in BINARY or chance.random() < 0.1:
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
        with atheris.instrument_imports(include=["operanda", "operanda_bp", "operanda_groups"]):
            for number, seed in enumerate(seeds(folder)):
                (corpus / f"seed{number}").write_bytes(seed)
                read(seed, folder)
        arguments = [target, str(corpus), *options]
        atheris.Setup(arguments, lambda data: read(data, folder), custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    if sys.argv[2] == "--seeded":
        seeded(sys.argv[1], sys.argv[3])
    else:
        guided(*sys.argv[1:])

"""What ten times the bytes, steps, variables, blocks or writer ranks costs."""

import numpy as np
from measuring import apart, best, memory_mib, milliseconds, remove, reset_peak, table

import operanda
from operanda.plugin import make_block, open_writer

SIZES = {"MiB": 100, "steps": 10_000, "variables": 1_000, "blocks": 10_000, "ranks": 1_000}
SMALL = np.arange(4.0)


def _blocks(what, size):
    """The steps, the blocks of each, and their data."""
    if what == "MiB":
        return 1, [make_block("v0", "f8", [size * 2**17])], np.arange(size * 2.0**17)
    if what == "steps":
        return size, [make_block("v0", "f8", [4])], SMALL
    if what == "variables":
        return 3, [make_block(f"v{n}", "f8", [4]) for n in range(size)], SMALL
    shape = [4 * size]
    return 1, [make_block("v0", "f8", [4], shape=shape, start=[4 * n]) for n in range(size)], SMALL


def _serial_writer(path, what, size):
    steps, blocks, data = _blocks(what, size)

    def write():
        with open_writer(path) as writer:
            for _ in range(steps):
                for block in blocks:
                    writer.put(block, data)
                writer.end_step()

    return write


def _merging_writer(path, ranks):
    """Rank 0's part of a step of 10 variables. Each simulated rank's record is made beforehand."""
    from operanda.plugin import Settings
    from operanda_bp import BPEngine
    from operanda_bp._writing.journal import Journal
    from operanda_bp._writing.merging import Contribution
    from operanda_bp._writing.resuming import Past
    from operanda_bp._writing.schema import Schema

    parts, data = [], b""
    for rank in range(ranks):
        schema, where = Schema(Past(), True), {"shape": [4 * ranks], "start": [4 * rank]}
        blocks = [make_block(f"v{n}", "f8", [4], **where) for n in range(10)]
        for block in blocks:
            schema.admit(block)
        record, checksums, own = schema.plan(blocks, {})[0].fill([SMALL.tobytes()] * 10, {}, 0)
        parts.append(
            Contribution(len(data), record, b"", checksums, schema.new_description(), True)
        )
        data += own

    def write():
        journal = Journal(path, [0] * ranks, Settings(BPEngine.parameters, {}), append=False)
        with open(f"{path}/data.0", "wb") as file:
            file.write(data)
        journal.commit(parts)
        journal.close()

    return write


def measure(path, what, size):
    def box():
        with operanda.open(path) as run:
            assert run["v0"][-1, -2:][1] > 0

    def listing():
        with operanda.FileReader(path) as reader:
            assert "v0" in reader.available_variables()

    operanda.engines()
    before = reset_peak()
    write = _merging_writer(path, size) if what == "ranks" else _serial_writer(path, what, size)
    times = best(write, lambda: remove(path), 3), best(box), best(listing, repeats=3)
    remove(path)
    return [*times, memory_mib("VmHWM") - before]


def run(scratch):
    rows = []
    for what, size in SIZES.items():
        for count in (size, 10 * size):
            *times, memory = apart(measure, scratch / "growth.bp", what, count)
            rows.append([f"{count:,} {what}", *map(milliseconds, times), f"{memory:.0f}"])
    header = ["size", "write, ms", "open and read a small box, ms", "open and list, ms"]
    header.append("memory with the input, MiB")
    return {}, table(header, rows)

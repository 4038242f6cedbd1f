"""`operanda dump`."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import typer

from operanda.plugin import NotFoundError, Reader, Stored
from operanda_cli._listing import type_name
from operanda_cli._options import Json, KeyFile, ReaderSpec, Source, open_input
from operanda_cli._selection import (
    Axis,
    BlockNumber,
    Name,
    as_range,
    blocks_shown,
    parse_axis,
    parse_slice,
    read_ranges,
    read_slabs,
    shape_of,
)
from operanda_cli._terminal import print_json, say

_VALUES_ON_A_LINE = 8


def dump(
    source: Source,
    name: Name,
    steps: Annotated[
        str,
        typer.Option("--step", metavar="N", help="One of the variable's steps, or a slice."),
    ] = ":",
    box: Annotated[
        str | None,
        typer.Option("--slice", metavar="INDEX", help="Part of the array, such as 0,10:20,::2."),
    ] = None,
    block: BlockNumber = None,
    reader_spec: ReaderSpec = None,
    key_file: KeyFile = None,
    as_json: Json = False,
) -> None:
    """Print the values of a variable. Each line starts with the index of its first.

    Example: operanda dump ocean.bp TEMP --step -1 --slice 0,90,180:188
    """
    with open_input(source, reader_spec, key_file) as reader:
        present = reader.steps_of(name)
        if not len(present):
            raise NotFoundError(f"{source} has no variable {name!r}: `operanda ls` lists them")
        entries = []
        for position in as_range(parse_axis(steps, len(present), "--step")):
            stored = reader.find(present[position], name)
            for shown in blocks_shown(stored, block):
                axes = parse_slice(box, shape_of(stored, shown))
                if not as_json:
                    _print(reader, stored, shown, axes)
                    continue
                values = read_ranges(reader, stored, shown, list(map(as_range, axes)))
                kept = [len(axis) for axis in axes if isinstance(axis, range)]
                entries.append(
                    {"step": stored.step, "block": shown, "values": values.reshape(kept)}
                )
        if as_json:
            kind = type_name(reader.find(present[0], name))
            print_json({"name": name, "type": kind, "data": entries})


def _print(reader: Reader, stored: Stored, block: int | None, axes: Sequence[Axis]) -> None:
    heading = f"step {stored.step}" + ("" if block is None else f", block {block}")
    if not axes:
        say(f"{heading}: {reader.read(stored, block=block)[()]!s}")
        return
    say(heading)
    for _, slab, values in read_slabs(reader, stored, block, list(map(as_range, axes))):
        for row in np.ndindex(values.shape[:-1]):
            leading = [pick[at] for pick, at in zip(slab, row, strict=False)]
            for first in range(0, len(slab[-1]), _VALUES_ON_A_LINE):
                cells = values[row][first : first + _VALUES_ON_A_LINE]
                say(f"{[*leading, slab[-1][first]]}  {'  '.join(map(str, cells))}")

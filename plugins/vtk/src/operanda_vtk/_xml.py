"""One VTK XML file, with its arrays appended as raw bytes."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from operanda.plugin import Array, AttributeValue, DType, byte_view, printable

SUFFIXES = {
    "ImageData": ".vti",
    "RectilinearGrid": ".vtr",
    "StructuredGrid": ".vts",
    "UnstructuredGrid": ".vtu",
}


class Column(NamedTuple):
    """One DataArray. `parts` yields its elements in order, and is run through once."""

    name: str
    dtype: DType
    tuples: int
    components: int
    parts: Iterable[Array]
    strings: int | None = None
    """If the bytes are text, the number of strings in them."""

    @classmethod
    def of(cls, name: str, value: AttributeValue) -> "Column":
        if isinstance(value, np.ndarray):
            return cls(name, value.dtype, value.size, 1, [value])
        texts = [value] if isinstance(value, str) else value
        data = "".join(f"{text}\0" for text in texts).encode(errors="surrogateescape")
        return cls(name, np.dtype("u1"), len(data), 1, [np.frombuffer(data, "u1")], len(texts))


class Grid(NamedTuple):
    type: str
    attributes: Mapping[str, object]
    piece: Mapping[str, object]
    sections: dict[str, list[Column]]


def tag(name: str, attributes: Mapping[str, object], end: str = "") -> str:
    pairs = "".join(f" {key}={quoteattr(printable(str(v)))}" for key, v in attributes.items())
    return f"<{name}{pairs}{end}>"


def write_grid(path: Path, grid: Grid, field_data: Sequence[Column]) -> None:
    order = "LittleEndian" if sys.byteorder == "little" else "BigEndian"
    head = {"type": grid.type, "version": "1.0", "byte_order": order, "header_type": "UInt64"}
    lines = ['<?xml version="1.0"?>', tag("VTKFile", head), tag(grid.type, grid.attributes)]
    appended: list[tuple[Column, DType, int]] = []
    offset = 0

    def section(name: str, columns: Sequence[Column]) -> None:
        nonlocal offset
        lines.append(f"<{name}>")
        for column in columns:
            # VTK has neither complex numbers nor long doubles.
            dtype = np.dtype("f8") if column.dtype.char == "g" else column.dtype
            parts = 2 if dtype.kind == "c" else 1
            kind = {"i": "Int", "u": "UInt"}.get(dtype.kind, "Float")
            described = {
                "type": f"{kind}{dtype.itemsize * 8 // parts}",
                "Name": column.name,
                "NumberOfComponents": column.components * parts,
                "NumberOfTuples": column.tuples,
                "format": "appended",
                "offset": offset,
            }
            if column.strings is not None:
                described |= {"type": "String", "NumberOfTuples": column.strings}
            lines.append(tag("DataArray" if column.strings is None else "Array", described, "/"))
            nbytes = column.tuples * column.components * dtype.itemsize
            appended.append((column, dtype, nbytes))
            offset += 8 + nbytes
        lines.append(f"</{name}>")

    section("FieldData", field_data)
    lines.append(tag("Piece", grid.piece))
    for name, columns in grid.sections.items():
        section(name, columns)
    lines += ["</Piece>", f"</{grid.type}>", '<AppendedData encoding="raw">', "_"]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for column, dtype, nbytes in appended:
            file.write(nbytes.to_bytes(8, sys.byteorder))
            for part in column.parts:
                file.write(byte_view(part.astype(dtype, copy=False)))
        file.write(b"\n</AppendedData>\n</VTKFile>\n")

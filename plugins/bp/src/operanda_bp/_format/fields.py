"""How a variable appears in a description: its field's name, type and structure."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from operanda.plugin import (
    DTYPE_OF_CODE,
    NUMBERS,
    STRING,
    CorruptError,
    DType,
    Kind,
    type_code,
)
from operanda_bp._format.descriptions import (
    Description,
    Field,
    Structure,
    aligned,
    pack_description,
)

FIRST_OFFSET = 24
_CHAR, _STRUCT = 15, 16
_KINDS = {
    "g": Kind.GLOBAL_VALUE,
    "l": Kind.LOCAL_VALUE,
    "G": Kind.GLOBAL_ARRAY,
    "L": Kind.LOCAL_ARRAY,
    "J": Kind.JOINED_ARRAY,
}
_LETTERS = {kind: letter for letter, kind in _KINDS.items()}
_TYPE_NAMES = {"i": "integer", "u": "unsigned integer", "f": "float"}
_HEAD = (
    Field("BitFieldCount", "integer", 8, 0),
    Field("BitField", "integer[BitFieldCount]", 8, 8),
    Field("DataBlockSize", "integer", 8, 16),
)
# A derived variable has its expression after the letter; ADIOS2 2.8 has options after the code.
_ARRAY_NAME = re.compile(r"BP([GLJ])(?:-\d+-[^-]*-|_)(\d{1,9})_(\d{1,9})((?:\+[^_]*)?)_(.*)", re.S)


class Signature(NamedTuple):
    """What BP5 fixes at a variable's first block."""

    kind: Kind
    dtype: DType
    is_char: bool = False
    operated: bool = False
    has_extremes: bool = False

    @property
    def size(self) -> int:
        if not self.kind.is_value:
            return 56 + 8 * (self.operated + self.has_extremes)
        return 8 if self.dtype == STRING else self.dtype.itemsize

    def offset_after(self, end: int) -> int:
        return aligned(end, self.size if self.kind.is_value else 8)

    def __str__(self) -> str:
        element = "char" if self.is_char else "string" if self.dtype == STRING else self.dtype.name
        options = ("an operator", self.operated), ("a minimum and maximum", self.has_extremes)
        text = " and ".join(f"{'with' if held else 'without'} {what}" for what, held in options)
        return f"a {self.kind.value} of {element}{'' if self.kind.is_value else f' {text}'}"


class Variable(NamedTuple):
    """One variable of a description."""

    name: str
    signature: Signature
    bit: int
    offset: int
    members: struct.Struct | None = None
    """Unpacks an array's structure: 3 counts and then its pointers."""
    width: int = 8
    """The size of the integers to which an array's structure points."""


def _value_type(dtype: DType) -> str:
    if dtype.kind == "c":
        return f"complex{dtype.itemsize // 2}"
    return "string" if dtype == STRING else _TYPE_NAMES[dtype.kind]


_VALUE_DTYPES = {(_value_type(dtype), dtype.itemsize): dtype for dtype in NUMBERS}


def value_dtype(type_name: str, size: int) -> DType | None:
    return STRING if type_name == "string" else _VALUE_DTYPES.get((type_name, size))


def describe(variables: Sequence[Variable]) -> tuple[bytes, int]:
    """The description of a variable record, and the size of its top structure."""
    fields, used, alignment = list(_HEAD), {}, 8
    for name, signature, _, offset, *_ in variables:
        kind, dtype = signature.kind, signature.dtype
        if kind.is_value:
            label, type_name = f"BP{_LETTERS[kind]}_{name}", _value_type(dtype)
            if dtype.kind == "c":
                half = dtype.itemsize // 2
                parts = [Field("real", "float", half, 0), Field("imag", "float", half, half)]
                used[type_name] = Structure(type_name, dtype.itemsize, parts, half)
            elif dtype.itemsize == 16:
                alignment = 16
        else:
            code = _CHAR if signature.is_char else type_code(dtype)
            label = f"BP{_LETTERS[kind]}_{dtype.itemsize}_{code}_{name}"
            extremes = f"MM{dtype.itemsize}" if signature.has_extremes else ""
            type_name = f"MetaArray{'Op' if signature.operated else ''}{extremes}"
            if type_name not in used:
                used[type_name] = Structure(type_name, signature.size, _array_members(signature))
        fields.append(Field(label, type_name, signature.size, offset))
    size = aligned(fields[-1].offset + fields[-1].size, alignment)
    top = Structure("MetaData", size, fields, alignment)
    return pack_description(top, list(used.values())), size


def _array_members(signature: Signature) -> list[Field]:
    members = [
        *((name, "integer", 8) for name in ("Dims", "BlockCount", "DBCount")),
        ("Shape", "integer[Dims]", 8),
        ("Count", "integer[DBCount]", 8),
        ("Offset", "integer[DBCount]", 8),
        ("DataBlockLocation", "integer[BlockCount]", 8),
    ]
    if signature.operated:
        members.append(("DataBlockSize", "integer[BlockCount]", 8))
    if signature.has_extremes:
        members.append(("MinMax", f"char[{2 * signature.dtype.itemsize}][BlockCount]", 1))
    return [Field(*member, 8 * at) for at, member in enumerate(members)]


class Layout:
    """The variables that one description lists."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.variables: dict[str, Variable] = {}
        self.unreadable: dict[str, str] = {}
        """Why each variable that is left out cannot be read."""
        top, *others = description.structures
        if top.name != "MetaData" or len(top.fields) < 3 or top.fields[1].size not in (4, 8):
            raise CorruptError("a variable record in md.0 has a description of something else")
        self.word_count, self.words, self.data_size = top.fields[:3]
        self._structures = {structure.name: structure.fields for structure in others}
        self._members: dict[str, struct.Struct] = {}
        fields, at, bit = top.fields, 3, 0
        while at < len(fields):
            at += self._add(fields, at, bit)
            bit += 1

    def _add(self, fields: Sequence[Field], at: int, bit: int) -> int:
        """Take the variable that begins at field `at`; returns how many fields it has."""
        field = fields[at]
        if field.name[:4] in ("BPg_", "BPl_"):
            name, dtype = field.name[4:], value_dtype(field.type, field.size)
            if dtype is None:
                self.unreadable[name] = f"its type is {field.type} of {field.size} bytes"
            else:
                signature = Signature(_KINDS[field.name[2]], dtype)
                self.variables[name] = Variable(name, signature, bit, field.offset)
            return 1
        members = self._structures.get(field.type)
        flat = members is None  # ADIOS2 2.8 has the members themselves as fields.
        label = fields[min(at + 4, len(fields) - 1)].name if flat else field.name
        found = _ARRAY_NAME.fullmatch(label.removesuffix("_Count") if flat else label)
        if not found:
            raise CorruptError(f"mmd.0 has a field {label[:60]!r} that is no variable")
        letter, size, code, options, name = found.groups()
        if members is None:
            operated, extremes = bool(re.match(r"\+\d+O", options)), options.endswith("+MM")
            members = fields[at : at + 7 + operated + extremes]
            unpack = self._compile(members, field.offset)
        else:
            operated, extremes = "Op" in field.type, "MM" in field.type
            unpack = self._members.get(field.type) or self._compile(members, 0)
            self._members[field.type] = unpack
        if len(members) != 7 + operated + extremes or members[4].size not in (4, 8):
            raise CorruptError(f"the description of {name!r} in mmd.0 is damaged")
        dtype = DTYPE_OF_CODE.get(int(code))
        if int(code) == _STRUCT:
            self.unreadable[name.partition("_")[2]] = "it is an array of structures"
        elif dtype is None or dtype == STRING or dtype.itemsize != int(size):
            self.unreadable[name] = f"it has type code {code} with elements of {size} bytes"
        elif dtype == np.longdouble and dtype.itemsize > 8 and self.description.order == ">":
            self.unreadable[name] = "it has the long double of another kind of machine"
        else:
            signature = Signature(_KINDS[letter], dtype, int(code) == _CHAR, operated, extremes)
            width = members[4].size
            self.variables[name] = Variable(name, signature, bit, field.offset, unpack, width)
        return len(members) if flat else 1

    def _compile(self, members: Sequence[Field], end: int) -> struct.Struct:
        codes: str = self.description.order
        for index, member in enumerate(members[:9]):
            size = member.size if index < 3 else self.description.pointer_size
            if size not in (4, 8) or not 0 <= member.offset - end <= 8:
                raise CorruptError("the description of an array in mmd.0 is damaged")
            codes += f"{member.offset - end}x{'I' if size == 4 else 'Q'}"
            end = member.offset + size
        return struct.Struct(codes)

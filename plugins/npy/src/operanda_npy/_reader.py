"""One array, read box by box."""

import math
import os
import tokenize
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from operanda.plugin import (
    MAX_ARRAY_BYTES,
    MAX_DIMENSIONS,
    NUMBERS,
    STEP_DIMENSION,
    Array,
    AttributeValue,
    CorruptError,
    DType,
    OpenOptions,
    Reader,
    Shape,
    Stored,
    UnsupportedError,
    check_name,
    read_strided,
    warn,
)

_STAND_INS: dict[str, DType] = {
    "b": np.dtype("i1"),
    "f": np.dtype("f4"),
    "M": np.dtype("i8"),
    "m": np.dtype("i8"),
}


class NpyReader(Reader):
    def __init__(self, path: str, options: OpenOptions) -> None:
        super().__init__(options)
        self._name = options.settings["Name"] or Path(path).stem
        check_name(self._name)
        self._file = open(path, "rb")  # noqa: SIM115 - until `close`
        try:
            self._shape, fortran, self._file_dtype = _header(self._file)
            self._dtype = _element_type(path, self._file_dtype)
        except BaseException:
            self._file.close()
            raise
        self._offset = self._file.tell()
        self._strides = [
            self._file_dtype.itemsize
            * math.prod(self._shape[:axis] if fortran else self._shape[axis + 1 :])
            for axis in range(len(self._shape))
        ]
        self._attributes: dict[str, AttributeValue] = {}
        step_axis = options.settings["StepDimension"] or "none"
        self._stepped = step_axis.lower() != "none" and any(self._shape[:1])
        if self._stepped:
            self._attributes[f"{self._name}/{STEP_DIMENSION}"] = step_axis
        if self._file_dtype.kind == "b":
            self._attributes[f"{self._name}/dtype"] = "bool"

    def step_count(self) -> int:
        return self._shape[0] if self._stepped else 1

    def names(self) -> Sequence[str]:
        return [self._name]

    def steps_of(self, name: str) -> Sequence[int]:
        return range(self.step_count() if name == self._name else 0)

    def variables(self, step: int) -> Mapping[str, Stored]:
        if not 0 <= step < self.step_count():
            return {}
        stored = Stored.whole(self._name, step, self._dtype, self._shape[self._stepped :])
        if not stored.shape:
            stored.values = np.empty(1, self._dtype)
            self.read_piece(stored, 0, (), stored.values.reshape(()))
        return {self._name: stored}

    def attributes(self, step: int) -> Mapping[str, AttributeValue]:
        return self._attributes

    def read_piece(self, stored: Stored, piece: int, start: Shape, out: Array) -> None:
        if self._stepped:
            start, out = (stored.step, *start), out[np.newaxis]
        read_strided(self._file, self._offset, self._strides, self._file_dtype, start, out)

    def close(self) -> None:
        self._file.close()


def _header(file: BinaryIO) -> tuple[Shape, bool, DType]:
    formats = np.lib.format
    try:
        major, _ = formats.read_magic(file)
        if major > 3:
            raise UnsupportedError(f"{file.name} has version {major} of the .npy format")
        parse = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        shape, fortran, dtype = parse(file)
    except UnsupportedError:
        raise
    except (ValueError, SyntaxError, TypeError, MemoryError, tokenize.TokenError) as error:
        raise CorruptError(f"{file.name} is not a .npy file: {error}") from None
    room = math.prod(max(1, extent) for extent in shape) * max(1, dtype.itemsize)
    if len(shape) > MAX_DIMENSIONS or min(shape, default=0) < 0 or room > MAX_ARRAY_BYTES:
        raise CorruptError(f"{file.name} claims an impossible shape, {shape}")
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and os.fstat(file.fileno()).st_size < needed:
        raise CorruptError(f"{file.name} is cut short: its header promises {needed} bytes")
    return shape, fortran, dtype


def _element_type(path: str, dtype: DType) -> DType:
    native = dtype.newbyteorder("=")
    if native in NUMBERS:
        return NUMBERS[NUMBERS.index(native)]
    if dtype.kind not in _STAND_INS:
        raise UnsupportedError(
            f"{path} holds {dtype}, but only arrays of numbers are read: save each field as one"
        )
    if dtype.kind in "Mm":
        warn(f"{path}: its {native} is read as int64, which counts those units")
    return _STAND_INS[dtype.kind]

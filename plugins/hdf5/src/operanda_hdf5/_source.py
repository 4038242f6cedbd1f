"""One HDF5 data set, seen in the types of our data model."""

import math
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from operanda.plugin import (
    MAX_ARRAY_BYTES,
    MAX_DIMENSIONS,
    NUMBERS,
    STRING,
    Array,
    AttributeValue,
    DType,
    Shape,
    Stored,
    UnsupportedError,
    box_index,
    slabs,
)
from operanda_hdf5._files import text
from operanda_hdf5._pipeline import FILTER_NAMES, filter_ids, require_filters


class Source:
    """`shape` may reach past the data set's own, as in NetCDF; those cells hold the fill value.

    If `stepped`, the first axis counts steps. Raises UnsupportedError if we have no such type.
    """

    def __init__(
        self,
        dataset: Any,
        shape: Shape | None,
        stepped: bool,
        remark: Callable[[str], None],
        *,
        netcdf: bool = False,
    ) -> None:
        if shape is None:
            raise UnsupportedError("it has no data space")
        if len(shape) >= MAX_DIMENSIONS or math.prod(filter(None, shape)) > MAX_ARRAY_BYTES // 32:
            raise UnsupportedError(f"its shape, {shape}, is too large")
        self._dataset = dataset
        self._stepped = stepped
        self._filters = filter_ids(dataset)
        self.operators = tuple(FILTER_NAMES.get(id_, f"filter {id_}") for id_ in self._filters)
        self.shape = shape[stepped:]
        self.attributes: dict[str, AttributeValue] = {}
        """What a reader needs to get the original type back, in xarray's terms."""
        self.width = 0
        """The length of the last axis, if one was added to spell out an array of strings."""
        self.is_char = False
        self.dtype = self._element_type(remark, netcdf)
        self.stored_bytes = dataset.id.get_storage_size() // (shape[0] if stepped else 1)
        """For one step, on average."""

    def _element_type(self, remark: Callable[[str], None], netcdf: bool) -> DType:
        try:
            dtype = self._dataset.dtype
        except TypeError as error:
            raise UnsupportedError(str(error)) from None
        if strings := h5py.check_string_dtype(dtype):
            return self._text_type(strings.length, netcdf)
        if dtype.kind == "b":
            self.attributes["dtype"] = "bool"
            return np.dtype("i1")
        if dtype.name == "float16":
            return np.dtype("f4")
        if labels := h5py.check_enum_dtype(dtype):
            remark(f"the enumeration is read as plain integers, without its names {list(labels)}")
        if dtype.kind in "iufc" and (native := dtype.newbyteorder("=")) in NUMBERS:
            return NUMBERS[NUMBERS.index(native)]
        raise UnsupportedError(f"its type is neither a number nor text, but {dtype}")

    def _text_type(self, length: int | None, netcdf: bool) -> DType:
        if not self.shape and not (netcdf and length == 1):
            return STRING
        self.is_char = True
        if length != 1:
            self.width = length or max(1, self._longest())
            self.shape += (self.width,)
            self.attributes["_Encoding"] = "utf-8"
        return np.dtype("i1")

    def _longest(self) -> int:
        if not self._dataset.id.get_storage_size():
            return 0
        require_filters(self._filters)
        parts = slabs(self._dataset.shape, 1, 2**16)
        return max((max(map(len, self._dataset[index].flat)) for index in parts), default=0)

    def stored(self, name: str, step: int) -> Stored:
        stored = Stored.whole(
            name, step, self.dtype, self.shape, is_char=self.is_char, handle=[self]
        )
        if not self.shape:
            stored.values = np.empty(1, object if self.dtype == STRING else self.dtype)
            self.read(step, (), stored.values.reshape(()))
        elif self._filters:
            stored.sizes = np.array([self.stored_bytes])
            stored.chunk = (*self._dataset.chunks[self._stepped :], *self.shape[-1:][: self.width])
        return stored

    def read(self, step: int, start: Shape, out: Array) -> None:
        if self._stepped:
            start, out = (step, *start), out[np.newaxis]
        if self.width:
            strings = self._raw(start[:-1], out.shape[:-1]).astype(f"S{self.width}")
            out[...] = strings[..., np.newaxis].view("i1")[..., start[-1] :][..., : out.shape[-1]]
        elif self.dtype == STRING:
            out[...] = text(self._raw(start, out.shape).item() or "")
        elif self._dataset.dtype == out.dtype and out.flags.c_contiguous:
            self._raw(start, out.shape, out)
        else:
            raw = self._raw(start, out.shape)
            out[...] = raw.view("i1") if self.is_char else raw

    def read_as_written(self, start: Shape, out: Array) -> None:
        """Like `read` with no steps, but an array of strings is not spelt out."""
        if out.dtype.kind == "O":
            out.flat[:] = [text(item) for item in self._raw(start, out.shape).flat]
        else:
            self.read(0, start, out)

    def _raw(self, start: Shape, count: Shape, out: Array | None = None) -> Array:
        require_filters(self._filters)
        dataset = self._dataset
        if out is None:
            out = np.empty(count, dataset.dtype)
        held = tuple(
            max(0, min(c, n - s)) for s, c, n in zip(start, count, dataset.shape, strict=True)
        )
        if held != count:
            out[...] = dataset.fillvalue
        if all(held):
            if held == count and out.dtype.kind != "O":
                dataset.read_direct(out, box_index(start, count))
            else:
                out[box_index((0,) * len(held), held)] = dataset[box_index(start, held)]
        return out

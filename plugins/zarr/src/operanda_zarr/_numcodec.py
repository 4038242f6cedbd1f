"""The codec for numcodecs, and so for Zarr's format 2."""

import math
import re
import struct
from typing import Any, Self

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ensure_ndarray, ndarray_copy

from operanda.plugin import MAX_DIMENSIONS, CorruptError, Cursor, LimitError, UsageError
from operanda_zarr._recipe import Operators, Recipe, from_numbers

_MAGIC = b"\xffON\x01"
_TYPE_BYTES = 16
_TYPE = re.compile(rb"[<>|][biufcmMSUV]\d{1,9}(\[\w+\])? *")
_MAX_BYTES = 2**31


class Numcodec(Codec):  # type: ignore[misc]
    """A spec, a chain, or a list of specs. `decode` gives back the shape, type and order."""

    codec_id = "operanda"

    def __init__(self, operators: Operators | Recipe) -> None:
        self._recipe = operators if isinstance(operators, Recipe) else Recipe(operators)
        self.operators = list(self._recipe.specs)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(Recipe.from_metadata({k: v for k, v in config.items() if k != "id"}))

    def encode(self, buf: Any) -> bytes:
        array = ensure_ndarray(buf)
        if self._recipe.lossy and isinstance(buf, bytes | bytearray):
            raise UsageError("a lossy operator needs an array, not bytes: put this codec first")
        if array.nbytes > _MAX_BYTES:
            raise LimitError("the codec takes at most 2 GiB at once: use smaller chunks")
        transposed = array.flags.f_contiguous and not array.flags.c_contiguous
        array = array.T if transposed else array
        block = self._recipe.chain().encode(self._recipe.as_numbers(array))
        fields = struct.pack(f"<{2 + array.ndim}Q", transposed, array.ndim, *array.shape)
        return b"".join((_MAGIC, array.dtype.str.encode().ljust(_TYPE_BYTES), fields, block))

    def decode(self, buf: Any, out: Any = None) -> Any:
        cursor = Cursor(ensure_ndarray(buf).reshape(-1).view(np.uint8).data, "chunk")
        magic, type_text = cursor.take(len(_MAGIC)), bytes(cursor.take(_TYPE_BYTES))
        transposed, axes = cursor.u64(), cursor.u64()
        try:
            if magic != _MAGIC or axes > MAX_DIMENSIONS or not _TYPE.fullmatch(type_text):
                raise ValueError
            dtype = np.dtype(type_text.decode().strip())
        except (TypeError, ValueError):
            raise CorruptError("the chunk is damaged, or is not this codec's") from None
        shape = tuple(cursor.u64() for _ in range(axes))
        if math.prod(n or 1 for n in shape) * dtype.itemsize > _MAX_BYTES:
            raise CorruptError(f"the chunk claims the shape {shape}, which is over 2 GiB")
        stored_type, stored_shape = self._recipe.layout(dtype, shape)
        numbers = self._recipe.decode(cursor.rest(), stored_shape, stored_type)
        array = from_numbers(numbers, dtype, shape)
        return ndarray_copy(array.T if transposed else array, out)

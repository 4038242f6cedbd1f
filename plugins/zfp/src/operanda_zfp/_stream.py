"""Headerless ZFP streams through zfpy, which checks no length."""

import math
import re
import sys
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from operanda.plugin import Array, Bytes, CorruptError, DType, Shape

MODES = ("accuracy", "rate", "precision")

_MAX_PLANES = 64
_MAX_BLOCK_BYTES = 2100
_EXPONENT_BITS = {"float32": 9, "float64": 12}
# ADIOS2 reads a number up to the first character that cannot belong to it.
_LEADING_NUMBER = re.compile(r"\s*\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Mode(NamedTuple):
    name: str
    value: float

    @classmethod
    def of(cls, pairs: Mapping[str, str]) -> Self:
        """The mode that a block's pairs state. With none, ZFP keeps every bit plane."""
        name = next((name for name in MODES if name in pairs), None)
        if name is None:
            return cls("precision", _MAX_PLANES)
        number = _LEADING_NUMBER.match(pairs[name])
        value = float(number[0] if name != "precision" else number[1]) if number else math.nan
        if not value < (8 * _MAX_BLOCK_BYTES if name == "rate" else math.inf):
            raise CorruptError(f"the zfp block has {name}={pairs[name]!r}")
        return cls(name, value)

    @property
    def text(self) -> str:
        return repr(self._normal).removesuffix(".0")

    @property
    def _normal(self) -> float:
        # ADIOS2 throws on a subnormal number. To ZFP, 0 is the finest tolerance.
        return self.value if self.value >= sys.float_info.min else 0

    def block_bits(self, rank: int, dtype: DType) -> int:
        """The size of each block of 4**rank values at this rate."""
        return max(math.floor(4**rank * self.value + 0.5), _EXPONENT_BITS.get(dtype.name, 0))

    def arguments(self, rank: int, dtype: DType) -> dict[str, float]:
        if self.name == "rate":
            # zfpy sets the rate without the type, so ZFP would leave no room for the exponent.
            return {"rate": self.block_bits(rank, dtype) / 4**rank}
        if self.name == "precision":
            return {"precision": min(int(self.value), _MAX_PLANES)}
        return {"tolerance": self._normal}


def compress(field: Array, mode: Mode) -> bytes:
    import zfpy

    arguments = mode.arguments(field.ndim, field.dtype)
    stream: bytes = zfpy.compress_numpy(field, write_header=False, **arguments)
    return stream


def decompress(stream: Bytes, shape: Shape, dtype: DType, mode: Mode) -> Array:
    import zfpy

    blocks = math.prod(-(-extent // 4) for extent in shape)
    least_bits = mode.block_bits(len(shape), dtype) if mode.name == "rate" else 1
    if not 0 < blocks * least_bits <= 8 * len(stream):
        raise CorruptError(f"the zfp stream is cut short at {len(stream)} bytes")
    # ZFP reads on past the end of a damaged stream. Once it meets zeros it finishes its block,
    # and then takes at most one bit for each plane of each block that is left.
    padded = np.zeros(len(stream) + _MAX_BLOCK_BYTES + blocks * _MAX_PLANES // 8, np.uint8)
    padded[: len(stream)] = np.frombuffer(stream, np.uint8)
    field = np.empty(shape, dtype)
    arguments = mode.arguments(len(shape), dtype)
    zfpy._decompress(padded, zfpy.dtype_to_ztype(dtype), shape, out=field, **arguments)
    return field

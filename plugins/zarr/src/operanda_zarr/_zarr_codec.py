"""The array-to-bytes codec for Zarr's format 3."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec

from operanda.plugin import Array, Shape
from operanda_zarr import _layers
from operanda_zarr._layers import Chunk
from operanda_zarr._recipe import Operators, Recipe, from_numbers

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, NDBuffer
    from zarr.core.array_spec import ArraySpec

# To write part of a chunk, Zarr decodes it, changes it and encodes it, all in one asyncio task.
# This takes the old layers from the first call to the second, and ends with the task.
_decoded: ContextVar[tuple[ZarrCodec, list[Chunk | None]] | None] = ContextVar(
    "decoded", default=None
)


@dataclass(frozen=True, init=False)
class ZarrCodec(ArrayBytesCodec):
    """The `serializer` of a Zarr array: a spec, a chain, or a list of specs."""

    is_fixed_size = False
    operators: tuple[str, ...]

    def __init__(self, operators: Operators | Recipe) -> None:
        self._recipe: Recipe
        recipe = operators if isinstance(operators, Recipe) else Recipe(operators)
        vars(self).update(_recipe=recipe, operators=recipe.specs)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(Recipe.from_metadata(data.get("configuration")))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "operanda", "configuration": {"operators": list(self.operators)}}

    def validate(self, *, shape: Shape, dtype: Any, chunk_grid: Any) -> None:
        self._recipe.layout(dtype.to_native_dtype(), getattr(chunk_grid, "chunk_shape", shape))

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size of a chunk depends on its data")

    async def decode(
        self, chunks_and_specs: Iterable[tuple[Buffer | None, ArraySpec]]
    ) -> Iterable[NDBuffer | None]:
        batch = list(chunks_and_specs)
        chunks = await asyncio.gather(*(asyncio.to_thread(self._read, *item) for item in batch))
        if self._recipe.lossy:
            _decoded.set((self, chunks))
        return [
            None if chunk is None else _as_buffer(chunk.values, spec)
            for chunk, (_, spec) in zip(chunks, batch, strict=True)
        ]

    async def encode(
        self, chunks_and_specs: Iterable[tuple[NDBuffer | None, ArraySpec]]
    ) -> Iterable[Buffer | None]:
        batch = list(chunks_and_specs)
        codec, before = _decoded.get() or (None, [])
        _decoded.set(None)
        if codec is not self or len(before) != len(batch):
            before = [None] * len(batch)
        jobs = zip(batch, before, strict=True)
        return await asyncio.gather(*(asyncio.to_thread(self._write, *a, old) for a, old in jobs))

    def _read(self, data: Buffer | None, spec: ArraySpec) -> Chunk | None:
        if data is None:
            return None
        dtype, shape = self._recipe.layout(spec.dtype.to_native_dtype(), spec.shape)
        stored = np.ascontiguousarray(data.as_numpy_array()).data
        if not self._recipe.lossy:
            return Chunk((), self._recipe.decode(stored, shape, dtype))
        return _layers.read(self._recipe, stored, shape, np.array(spec.fill_value, dtype))

    def _write(self, data: NDBuffer | None, spec: ArraySpec, before: Chunk | None) -> Buffer | None:
        if data is None:
            return None
        given = np.asarray(data.as_numpy_array(), spec.dtype.to_native_dtype())
        values, chain = self._recipe.as_numbers(given), self._recipe.chain()
        if not chain.lossy:
            return spec.prototype.buffer.from_bytes(chain.encode(values))
        background = np.array(spec.fill_value, values.dtype)
        before = before or _layers.blank(values.shape, background)
        return spec.prototype.buffer.from_bytes(_layers.write(chain, values, before, background))


def _as_buffer(numbers: Array, spec: ArraySpec) -> NDBuffer:
    values = from_numbers(numbers, spec.dtype.to_native_dtype(), spec.shape)
    return spec.prototype.nd_buffer.from_numpy_array(values)

"""A lossy chunk as layers, one for each write, so that no cell is compressed twice.

The README has the layout.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from operanda.plugin import (
    Array,
    Bytes,
    Chain,
    CorruptError,
    Cursor,
    Shape,
    box_index,
    fill_mask,
    real_parts,
)
from operanda_zarr._recipe import Recipe, exact

MAGIC = b"\xffOZ\x01"
MAX_LAYERS = 64


class Layer(NamedTuple):
    start: Shape
    extent: Shape
    mask: Bytes
    """A block of bits for the cells that it sets; empty if it sets its whole box."""
    block: Bytes

    def covers(self, other: "Layer") -> bool:
        boxes = zip(self.start, self.extent, other.start, other.extent, strict=True)
        return not self.mask and all(a <= b and b + m <= a + n for a, n, b, m in boxes)


class Chunk(NamedTuple):
    layers: Sequence[Layer]
    values: Array
    """What the layers decode to."""


def blank(shape: Shape, background: Array) -> Chunk:
    return Chunk((), np.broadcast_to(background, shape))


def read(recipe: Recipe, data: memoryview, shape: Shape, background: Array) -> Chunk:
    """The chunk in `data`. Cells that no layer sets hold the 0-d `background`."""
    dtype = background.dtype
    if data[:3] != MAGIC[:3]:
        return Chunk(
            [Layer((0,) * len(shape), shape, b"", data)], recipe.decode(data, shape, dtype)
        )
    layers, values = _parse(data, shape), np.full(shape, background)
    for start, extent, mask, block in layers:
        where: Array | bool = True
        if mask:
            cells = math.prod(extent)
            bits = recipe.decode(mask, (-(-cells // 8),), np.dtype(np.uint8))
            where = np.unpackbits(bits, count=cells).view(bool).reshape(extent)
        np.copyto(
            values[box_index(start, extent)], recipe.decode(block, extent, dtype), where=where
        )
    return Chunk(layers, values)


def write(chain: Chain, values: Array, before: Chunk, background: Array) -> bytes:
    """The bytes of a chunk that held `before` and now holds `values`."""
    changed = ~_same(values, before.values)
    layers = list(before.layers)
    if changed.any():
        top = _layer(_masking(chain, background), values, changed)
        layers = [*(layer for layer in layers if not top.covers(layer)), top]
    stored = sum(len(layer.mask) + len(layer.block) for layer in layers)
    if len(layers) > MAX_LAYERS or (len(layers) > 1 and stored > values.nbytes):
        return exact(chain).encode(values)
    if len(layers) == 1 and layers[0].extent == values.shape and not layers[0].mask:
        return bytes(layers[0].block)
    parts: list[Bytes] = [MAGIC, struct.pack("<Q", len(layers))]
    for start, extent, mask, block in layers:
        numbers = (*start, *extent, len(mask), len(block))
        parts += struct.pack(f"<{len(numbers)}Q", *numbers), mask, block
    return b"".join(parts)


def _same(a: Array, b: Array) -> Array:
    same: Array = a == b
    return same | ((a != a) & (b != b)) if a.dtype.kind == "f" else same


def _masking(chain: Chain, background: Array) -> Chain:
    """`chain` with a `fill` that the type can hold: its own, or else the array's."""
    if chain.fill is not None:
        with np.errstate(all="ignore"):
            cell = np.array([chain.fill]).astype(background.real.dtype)
        if fill_mask(cell, chain.fill) is not None:
            return chain
    return chain.with_fill(background.real.item(), reserved=False)


def _layer(chain: Chain, values: Array, changed: Array) -> Layer:
    axes = range(values.ndim)
    spans = [np.flatnonzero(changed.any(tuple(b for b in axes if b != a))) for a in axes]
    start = tuple(int(span[0]) for span in spans)
    extent = tuple(int(span[-1] - span[0]) + 1 for span in spans)
    box = box_index(start, extent)
    cells, kept, mask = values[box], ~changed[box], b""
    if chain.refuses(values.dtype, extent):
        return Layer(start, extent, mask, exact(chain).encode(cells))
    filler = np.empty(1, values.dtype)
    real_parts(filler)[...] = chain.fill
    if not _same(cells[kept], filler).all():
        # As fill, the cells of earlier writes cost nothing and are no part of a relative bound.
        cells, mask = np.where(kept, filler, cells), exact(chain).encode(np.packbits(~kept))
    return Layer(start, extent, mask, chain.encode(cells))


def _parse(data: memoryview, shape: Shape) -> list[Layer]:
    cursor = Cursor(data, "Zarr chunk")
    if cursor.take(len(MAGIC)) != MAGIC or (count := cursor.u64()) > MAX_LAYERS:
        raise CorruptError("the Zarr chunk is damaged, or needs another release of operanda-zarr")
    layers = []
    for _ in range(count):
        start, extent = (tuple(cursor.u64() for _ in shape) for _ in range(2))
        if not all(0 < n <= whole - s for s, n, whole in zip(start, extent, shape, strict=True)):
            raise CorruptError(f"a layer of the Zarr chunk lies outside its shape, {shape}")
        mask_bytes, block_bytes = cursor.u64(), cursor.u64()
        layers.append(Layer(start, extent, cursor.take(mask_bytes), cursor.take(block_bytes)))
    if cursor.rest():
        raise CorruptError("the Zarr chunk has bytes after its last layer")
    return layers

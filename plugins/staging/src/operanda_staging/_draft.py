"""One rank's part of the open step: its blocks, copied or encoded into buffers."""

from typing import Any

import numpy as np

from operanda.plugin import (
    Array,
    Block,
    Bytes,
    FallbackWarnings,
    Kind,
    Tile,
    UsageError,
    byte_view,
    extremes,
    parallel_map,
)
from operanda_staging._manifest import Piece, Place, array_entry, pack_manifest, value_entry

SHARED_BUFFER_SIZE = 2**20
"""Small pieces share buffers of up to this size, which a reader fetches in one request."""

_LARGEST_SHARING_PIECE = 2**15


class Draft:
    def __init__(self, warnings: FallbackWarnings) -> None:
        self.buffers: list[Bytes] = []
        self._warnings = warnings
        self._entries: list[dict[str, Any]] = []
        self._forms: dict[str, object] = {}
        self._shared: tuple[int, bytearray] | None = None

    def put(self, block: Block, data: Array) -> None:
        form = block.kind, block.dtype, len(block.extent)
        if self._forms.setdefault(block.name, form) != form:
            raise UsageError(f"{block.name!r} cannot change its kind, type or rank within a step")
        if block.kind.is_value:
            self._entries.append(value_entry(block, data))
        elif block.operator and data.size:
            names = [stage.name for stage in block.operator.stages]
            whole = None if block.kind is Kind.GLOBAL_ARRAY else 0
            tiles = block.operator.split(data, tile_bytes=whole, summary=block.summary)
            pieces = self._encoded(block, tiles, serial=not block.operator.parallel)
            self._entries.append(array_entry(block, pieces, names))
        else:
            self._entries.append(array_entry(block, [self._plain(block, data)], []))

    def manifest(self) -> bytes:
        return pack_manifest(self._entries, [len(buffer) for buffer in self.buffers])

    def _plain(self, block: Block, data: Array) -> Piece:
        copy = np.array(data, block.dtype, order="C")
        ordered = copy.size and block.dtype.kind != "c"
        span = np.array(extremes(copy), block.dtype) if ordered else None
        return Piece((0,) * copy.ndim, block.extent, self._keep(byte_view(copy)), span)

    def _encoded(self, block: Block, tiles: list[Tile], *, serial: bool) -> list[Piece]:
        pieces = []
        results = parallel_map(Tile.encode, tiles, serial=serial)
        for tile, encoded in zip(tiles, results, strict=True):
            self._warnings.note(block.name, encoded)
            span = None if encoded.extremes is None else np.array(encoded.extremes, block.dtype)
            pieces.append(Piece(tile.start, tile.shape, self._keep(encoded.data), span))
        return pieces

    def _keep(self, data: Bytes) -> Place:
        if len(data) > _LARGEST_SHARING_PIECE:
            self.buffers.append(data)
            return Place(len(self.buffers) - 1, 0, len(data))
        if self._shared is None or len(self._shared[1]) + len(data) > SHARED_BUFFER_SIZE:
            self._shared = len(self.buffers), bytearray()
            self.buffers.append(self._shared[1])
        index, shared = self._shared
        shared += data
        return Place(index, len(shared) - len(data), len(data))

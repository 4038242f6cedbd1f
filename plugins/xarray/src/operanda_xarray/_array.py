"""A variable that is read when indexed, and the chunks in which it is best read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from operanda.plugin import STRING, Array, SelectionError, Shape, Stored, slabs
from operanda_xarray._source import OpenFile, Source

_PLAIN_CHUNK_BYTES = 2**26


class StoredArray(BackendArray):
    """`steps` is the first axis if it is a sequence. `shape` is that of one step."""

    def __init__(
        self, source: Source, stored: Stored, steps: int | Sequence[int], shape: Shape, text: bool
    ) -> None:
        self._source, self._name, self._steps = source, stored.name, steps
        self._stored_as = stored.dtype, stored.shape
        self._buffer_type = np.dtype(object) if stored.dtype == STRING else stored.dtype
        self.shape = shape if isinstance(steps, int) else (len(steps), *shape)
        self.dtype = np.dtype("S1") if text else self._buffer_type

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [
            range(length)[index] if isinstance(index, slice) else np.atleast_1d(index)
            for index, length in zip(key, self.shape, strict=True)
        ]
        result = np.zeros([len(pick) for pick in picks], self._buffer_type)
        if result.size:
            with self._source.opened() as file:
                if isinstance(self._steps, int):
                    self._read_step(file, self._steps, picks, result)
                else:
                    for row, at in enumerate(picks[0]):
                        self._read_step(file, int(self._steps[at]), picks[1:], result[row, ...])
        single = tuple(a for a, i in enumerate(key) if not isinstance(i, slice) and not np.ndim(i))
        return result.squeeze(single).view(self.dtype)

    def _read_step(self, file: OpenFile, step: int, picks: Sequence[Any], out: Array) -> None:
        stored = file.find(step, self._name)
        if (stored.dtype, stored.shape) != self._stored_as:
            raise SelectionError(
                f"{self._name!r} is {stored.dtype.name} of shape {stored.shape} in step {step}, "
                f"not of {self._stored_as[1]}: open that step alone, with step={step}"
            )
        if not picks:
            file.read(stored, (0,) * len(stored.shape), out.reshape(stored.shape))
            return
        # xarray gives indices in rising order.
        start = tuple(int(pick[0]) for pick in picks)
        if all(isinstance(pick, range) and pick.step == 1 for pick in picks):
            file.read(stored, start, out)
            return
        box = np.zeros([pick[-1] - pick[0] + 1 for pick in picks], out.dtype)
        file.read(stored, start, box)
        out[...] = box[np.ix_(*(np.asarray(pick) - pick[0] for pick in picks))]


def preferred_chunks(stored: Stored) -> list[int | Shape]:
    """For each axis, the lengths of chunks that split no piece which is decoded whole."""
    if stored.chunk is not None:
        return list(stored.chunk)
    if stored.sizes is None and (len(stored.counts) == 1 or stored.kind.is_value):
        slab = next(slabs(stored.shape, stored.dtype.itemsize or 1, _PLAIN_CHUNK_BYTES))
        return [index.stop for index in slab]
    filled = stored.counts.all(axis=1)
    starts, counts = stored.starts[filled], stored.counts[filled]
    return [
        _uncut_lengths(starts[:, axis], starts[:, axis] + counts[:, axis], length)
        for axis, length in enumerate(stored.shape)
    ]


def _uncut_lengths(starts: Array, ends: Array, length: int) -> Shape:
    order = starts.argsort()
    starts, reach = starts[order][1:], np.maximum.accumulate(ends[order])[:-1]
    cuts = starts[(starts >= reach) & (starts < length)]
    return tuple(np.diff([0, *cuts, length]).tolist())

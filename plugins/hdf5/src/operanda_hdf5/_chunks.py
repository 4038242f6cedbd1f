"""Creating a data set and filling it. A chunk is written once, whole, so errors never add up."""

import itertools
import math
import os
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import h5py
import hdf5plugin
import numpy as np

from operanda.plugin import (
    STRING,
    Array,
    CollectedStep,
    DType,
    MaxError,
    Shape,
    Stored,
    UnsupportedError,
    box_index,
    fill_mask,
    slabs,
    tile_shape,
    warn,
)
from operanda_hdf5._filters import Filter, Plan, strictest
from operanda_hdf5._pipeline import filter_ids, require_filters
from operanda_hdf5._room import check_room

_LOSSY = {hdf5plugin.ZFP_ID, hdf5plugin.SZ3_ID}
# These follow every lossy filter, so that a chunk which skips that one is compressed all the same.
_FALLBACK = [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]
_LOSSY_AXES = 4
_HEADROOM = 32
_FEWEST_LOSSY_CELLS = 16
_LARGEST_CHUNK = 2**30
_SMALLEST_RECORD_CHUNK = 2**12
_SLAB_BYTES = 2**22


@dataclass
class Content:
    """The cells for one data set in one step."""

    name: str
    shape: Shape
    dtype: DType
    plan: Plan
    boxes: list[tuple[Shape, Shape]]
    """The start and count of each part that has data."""
    read: Callable[[Shape, Array], object]
    """Fills an array from a start, and leaves gaps as they are."""

    @classmethod
    def of(cls, step: CollectedStep, stored: Stored, block: int | None = None) -> "Content":
        """All of a variable, or one block of a local array."""
        numbers = range(stored.block_count) if block is None else [block]
        notes = [step.note(stored, number) for number in numbers]
        boxes = [stored.block_box(number) for number in numbers]
        filled = [all(count) for _, count in boxes]
        return cls(
            stored.name,
            stored.shape if block is None else boxes[0][1],
            stored.dtype,
            strictest(itertools.compress(notes, filled)),
            list(itertools.compress(boxes, filled)),
            lambda start, out: step.read(stored, start, out.shape, block=block, out=out),
        )

    def box(self, start: Shape, count: Shape, blank: Any = 0) -> Array:
        out = np.full(count, blank, object if self.dtype == STRING else self.dtype)
        self.read(start, out)
        return out


class ChunkWriter:
    """The file must have no chunk cache, so that a chunk which is read back is really decoded."""

    def __init__(self, path: str, chunk_bytes: int) -> None:
        self._path = os.path.abspath(path)
        self._chunk_bytes = min(chunk_bytes, _LARGEST_CHUNK)
        self._warned: set[str] = set()

    def create(
        self,
        group: Any,
        name: bytes,
        content: Content,
        dtype: Any,
        *,
        record: bool = False,
        blank: Any = None,
    ) -> Any:
        """An empty data set. If `record`, it has a first axis that grows from 0."""
        shape, plan = content.shape, content.plan
        filtered = bool(plan.lossy or plan.lossless)
        sparse = sum(math.prod(count) for _, count in content.boxes) < math.prod(shape)
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        options: dict[str, Any] = {"fillvalue": blank}
        if record or (shape and all(shape) and (filtered or sparse)):
            chunk = self._chunk(content)
            if record:
                nbytes = math.prod(chunk) * (content.dtype.itemsize or 16)
                chunk = (1 if filtered else max(1, _SMALLEST_RECORD_CHUNK // nbytes), *chunk)
                options["maxshape"] = (None, *(extent or None for extent in shape))
            options["chunks"] = chunk
            lossy = self._usable_lossy(content, chunk)
            for wanted in (*([lossy] if lossy else []), *plan.lossless):
                _add_filter(properties, wanted)
            if lossy or (plan.lossy and not plan.lossless):
                properties.set_shuffle()
                properties.set_deflate(1)
            if lossy:
                # HDF5 pads edge chunks with it, and a huge value would spoil its neighbours.
                options["fillvalue"] = None
        extents = (0, *shape) if record else shape
        return group.create_dataset(
            name, extents, dtype, dcpl=properties, track_order=True, **options
        )

    def _chunk(self, content: Content) -> Shape:
        shape = tuple(max(1, extent) for extent in content.shape)
        if not content.plan.lossy:
            return (
                tile_shape(shape, content.dtype.itemsize or 16, self._chunk_bytes) if shape else ()
            )
        kept = [axis for axis, extent in enumerate(shape) if extent > 1][-_LOSSY_AXES:]
        shape = tuple(extent if axis in kept else 1 for axis, extent in enumerate(shape))
        return tile_shape(shape, content.dtype.itemsize, self._chunk_bytes, 4)

    def _usable_lossy(self, content: Content, chunk: Shape) -> Filter | None:
        plan = content.plan
        if not plan.lossy or not plan.limit > 0 or math.prod(chunk) < _FEWEST_LOSSY_CELLS:
            return None
        if content.dtype.kind == "c":
            self._warn(content.name, "HDF5's lossy filters take no complex numbers")
            return None
        return plan.lossy

    def write(self, dataset: Any, content: Content, at: Shape = (), blank: Any = 0) -> None:
        """Fill `dataset[at]`. Gaps become `blank`."""
        shape, filters = content.shape, filter_ids(dataset)
        require_filters(filters)
        lossy = not _LOSSY.isdisjoint(filters)
        if lossy and (filters[-2:] != _FALLBACK or dataset.chunks[: len(at)] != (1,) * len(at)):
            raise UnsupportedError(
                f"{content.name!r} has a lossy filter that another program set up, "
                "so no bound could be kept: write to a new file"
            )
        if dataset.chunks is None or not shape:
            check_room(self._path, dataset.nbytes)
            places: Iterable[tuple[slice, ...]] = slabs(shape, dataset.dtype.itemsize, _SLAB_BYTES)
        else:
            boxes = [((0,) * len(shape), shape)] if lossy and blank != 0 else content.boxes
            places = _touched_chunks(shape, dataset.chunks[len(at) :], boxes)
        for index in places:
            start = tuple(part.start for part in index)
            cells = content.box(start, tuple(part.stop - part.start for part in index), blank)
            check_room(self._path, cells.nbytes if dataset.chunks else 0)
            if lossy:
                self._write_lossy(dataset, content, (*at, *start), cells, filters)
            else:
                dataset[(*at, *index)] = _in_file_type(cells, dataset.dtype)

    def _write_lossy(
        self, dataset: Any, content: Content, start: Shape, cells: Array, filters: list[int]
    ) -> None:
        cells = cells.reshape((1,) * (len(start) - cells.ndim) + cells.shape)
        plan, index = content.plan, box_index(start, cells.shape)
        if plan.limit > 0:
            reason = _hazard(cells)
            if not reason:
                dataset[index] = cells
                reason = _fault(plan, cells, dataset[index])
            if not reason:
                return
            self._warn(content.name, reason)
        _write_exact(dataset, start, cells, skipped=len(filters) - len(_FALLBACK))

    def _warn(self, name: str, reason: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            warn(f"{name}: a chunk is stored losslessly because {reason}")


def _add_filter(properties: Any, wanted: Filter) -> None:
    made = getattr(hdf5plugin, wanted.name)(**wanted.options)
    # Optional: Blosc's filter fails on a chunk that would grow, which is then stored plain.
    properties.set_filter(made.filter_id, h5py.h5z.FLAG_OPTIONAL, made.filter_options)


def _touched_chunks(
    shape: Shape, chunk: Shape, boxes: Iterable[tuple[Shape, Shape]]
) -> Iterable[tuple[slice, ...]]:
    starts: set[Shape] = set()
    for start, count in boxes:
        axes = zip(start, count, chunk, strict=True)
        starts.update(itertools.product(*(range(s - s % c, s + n, c) for s, n, c in axes)))
    for start in sorted(starts):
        yield tuple(slice(s, min(s + c, n)) for s, c, n in zip(start, chunk, shape, strict=True))


def _in_file_type(cells: Array, dtype: DType) -> Array:
    if cells.dtype.kind == "O":
        encoded = [item.encode(errors="surrogateescape") for item in cells.flat]
        return np.array(encoded, dtype).reshape(cells.shape)
    return cells.view(dtype) if dtype.kind == "S" else cells


def _hazard(cells: Array) -> str | None:
    """ZFP's filter loses NaN and Inf. SZ3's never returns from a NaN, even one of its own sums."""
    if cells.dtype.kind != "f":
        return None
    largest = max(cells.max(), -cells.min())
    if not np.isfinite(largest):
        return "it holds NaN or Inf, which HDF5's lossy filters cannot keep"
    if largest > np.finfo(cells.dtype).max / _HEADROOM:
        return f"it holds values near the largest {cells.dtype}"
    return None


def _fault(plan: Plan, cells: Array, decoded: Array) -> str | None:
    """Why `decoded` will not do; None if it will."""
    special = np.zeros(cells.shape, bool)
    for fill in plan.fills:
        if (mask := fill_mask(cells, fill)) is not None:
            special |= mask
    advice = "; a fill value that is far from the data suits sz3, or the bp engine"
    if special.any():
        if not np.array_equal(cells[special], decoded[special], equal_nan=True):
            return "HDF5's filter would change its fill cells" + advice
        cells, decoded = cells[~special], decoded[~special]
    if any(fill_mask(decoded, fill) is not None for fill in plan.fills):
        return "HDF5's filter would turn a valid cell into the fill value"
    with np.errstate(all="ignore"):
        kept = MaxError(plan.limit).holds(cells, decoded, cells.size)
    return None if kept else f"HDF5's filter would miss the bound of {plan.limit:g}" + advice


def _write_exact(dataset: Any, start: Shape, cells: Array, skipped: int) -> None:
    """Store a chunk shuffled and deflated, marked as having skipped the first filters."""
    whole = np.zeros(dataset.chunks, dataset.dtype)
    whole[box_index((0,) * cells.ndim, cells.shape)] = cells
    data = zlib.compress(whole.reshape(-1, 1).view(np.uint8).T.tobytes(), 1)
    mask = 2**skipped - 1
    # HDF5 keeps a chunk's old mask if it is replaced by one of the same size.
    if dataset.id.get_chunk_info_by_coord(start).size == len(data):
        dataset.id.write_direct_chunk(start, data + b"\0", mask)
    dataset.id.write_direct_chunk(start, data, mask)

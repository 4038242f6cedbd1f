"""Runs a filter on the one chunk of an HDF5 file in memory. Only worker processes import this.

h5py holds one lock for all threads, SZ2 keeps its settings in globals, and both filters can crash.
"""

from typing import Any

import h5py
import hdf5plugin
import numpy as np

from operanda.plugin import Array


def compress(array: Array, name: str, options: dict[str, Any]) -> Array:
    with _memory_file() as file:
        dataset = _dataset(file, array.shape, array.dtype.str, name, options)
        dataset[...] = array
        skipped, stream = dataset.id.read_direct_chunk((0,) * array.ndim)
    if skipped:
        raise ValueError("the filter refused the array")
    return np.frombuffer(stream, np.uint8)


def decompress(
    stream: Array, name: str, options: dict[str, Any], shape: list[int], dtype: str
) -> Array:
    with _memory_file() as file:
        dataset = _dataset(file, tuple(shape), dtype, name, options)
        dataset.id.write_direct_chunk((0,) * len(shape), stream)
        dataset.id.close()  # HDF5 learns that the chunk is filtered only by looking it up anew.
        return np.asarray(file["chunk"][...])


def _memory_file() -> Any:
    return h5py.File("operanda-filters", "w", driver="core", backing_store=False, rdcc_nbytes=0)


def _dataset(
    file: Any, shape: tuple[int, ...], dtype: str, name: str, options: dict[str, Any]
) -> Any:
    chosen = getattr(hdf5plugin, name)(**options)
    return file.create_dataset("chunk", shape, dtype, chunks=shape, compression=chosen)

"""What the two layouts share: the file, and the filters that stand for operators."""

import os
import sys
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import h5py

from operanda.plugin import (
    Array,
    AttributeValue,
    Block,
    CollectedStep,
    CollectingWriter,
    OpenOptions,
)
from operanda_hdf5._chunks import ChunkWriter
from operanda_hdf5._files import translated
from operanda_hdf5._filters import Plan, plan_of

# HDF5 1.8's format has attributes of any size, and no "being written" flag for a kill to leave set.
_FILE_OPTIONS = {"libver": ("v108", "v108"), "rdcc_nbytes": 0}


class FileWriter(CollectingWriter):
    def __init__(self, path: str, options: OpenOptions) -> None:
        self.chunks = ChunkWriter(path, options.settings["ChunkSize"])
        self.file: Any = None
        self._append = options.append
        super().__init__(path, options, options.settings["MaxBufferSize"])

    @abstractmethod
    def start(self) -> None:
        """Lay out a new file."""

    @abstractmethod
    def resume(self) -> int:
        """Take stock of an existing file, and give its number of steps."""

    @abstractmethod
    def write_step(self, step: CollectedStep) -> None: ...

    @abstractmethod
    def undo_step(self, number: int) -> None: ...

    @abstractmethod
    def finish(self, changed: Mapping[str, AttributeValue]) -> None: ...

    def open_output(self) -> int:
        with translated(self.path, writing=True):
            exists = os.path.isfile(self.path)
            if exists and self._append:
                self.file = h5py.File(self.path, "r+", **_FILE_OPTIONS)
                try:
                    return self.resume()
                except BaseException:
                    self.file.close()
                    raise
            if exists and os.access(self.path, os.W_OK):
                # HDF5 refuses to replace a file that is being read, but only after emptying it.
                with suppress(PermissionError):
                    os.unlink(os.path.realpath(self.path))
            self.file = h5py.File(self.path, "w", track_order=True, **_FILE_OPTIONS)
            self.start()
            self.file.flush()
            return 0

    def accept(self, block: Block, data: Array) -> Plan:
        return plan_of(block, data)

    def commit(self, step: CollectedStep) -> None:
        with translated(self.path, writing=True):
            try:
                self.write_step(step)
                self.file.flush()
            except BaseException:
                # The first error is the one to report.
                with suppress(Exception):
                    self.undo_step(step.number)
                    self.file.flush()
                raise

    def close_output(self, changed: Mapping[str, AttributeValue]) -> None:
        if self.file:
            with translated(self.path, writing=True), self.file:
                self.finish(changed)
                self.file.flush()
                _unlock(self.file)


def _unlock(file: Any) -> None:
    """Closing alone would leave HDF5's lock in place for as long as a forked child lives."""
    if sys.platform != "win32" and file.driver == "sec2":
        import fcntl

        with suppress(OSError):
            fcntl.flock(file.id.get_vfd_handle(), fcntl.LOCK_UN)

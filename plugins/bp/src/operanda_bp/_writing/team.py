"""The ranks that write together. A serial program is a team of one."""

from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from operanda.plugin import LimitError, StateError, mpi_has_ended, require_mpi, shared_failure
from operanda_bp._writing.merging import Contribution

Value = TypeVar("Value")
_LARGEST_GATHER = 2**31 - 1


class Call(IntEnum):
    """What a rank is doing when the ranks meet."""

    OPEN = 0
    END_STEP = 1
    CLOSE = 2


class Team:
    def __init__(self, comm: Any) -> None:
        require_mpi(comm, "open a data set")
        # Our own communicator, so that our messages never meet the program's.
        self.comm: Any = None if comm is None else comm.Dup()
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def agree(self, call: Call, failure: BaseException | None, wish: bool = False) -> bool:
        """Raise on every rank if any has failed. Returns whether any has the `wish`."""
        if failure is not None and mpi_has_ended():
            raise failure
        require_mpi(self.comm, "write a data set")
        if self.size > 1:
            from mpi4py import MPI

            flags = np.array([failure is not None, wish, call, -call], np.int32)
            self.comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
            if flags[0]:
                failure = shared_failure(self.comm, failure)
            elif flags[2] != -flags[3]:
                failure = StateError("some ranks end a step while others close: all must do both")
            wish = bool(flags[1])
        if failure is not None:
            raise failure
        return wish

    def from_root(self, value: Value) -> Value:
        shared: Value = self.comm.bcast(value) if self.size > 1 else value
        return shared

    def gather(self, own: Contribution) -> list[Contribution]:
        """Every rank's part, on rank 0: two collective calls, and nothing pickled."""
        if self.size == 1:
            return [own]
        texts = own.record, own.attributes, own.checksums, own.description
        heads = np.empty((self.size, 6), np.int64)
        self.comm.Allgather(np.array([own.data_position, own.changed, *map(len, texts)]), heads)
        sizes = heads[:, 2:].sum(axis=1)
        if sizes.sum() > _LARGEST_GATHER:
            raise LimitError("a step may have at most 2 GiB of metadata: write fewer blocks")
        if self.rank:
            self.comm.Gatherv(b"".join(texts), None)
            return []
        received = np.empty(sizes.sum(), np.uint8)
        self.comm.Gatherv(b"".join(texts), (received, sizes))
        parts, at = [], 0
        for position, changed, *lengths in heads.tolist():
            cut = [received[at : (at := at + length)].tobytes() for length in lengths]
            parts.append(Contribution(position, cut[0], cut[1], cut[2], cut[3], bool(changed)))
        return parts

    def disband(self) -> None:
        if self.comm is not None and not mpi_has_ended():
            self.comm.Free()
        self.comm, self.size = None, 1

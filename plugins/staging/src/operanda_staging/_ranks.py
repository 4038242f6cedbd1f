"""The ranks that open a stream together; a serial program is one rank."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from operanda.plugin import finishes, mpi_has_ended, require_mpi, shared_failure

Result = TypeVar("Result")

_PATIENCE_SECONDS = 30


class Ranks:
    """Every method is collective."""

    def __init__(self, comm: Any) -> None:
        require_mpi(comm, "open a stream")
        self._comm: Any = comm.Dup() if comm is not None and comm.size > 1 else None
        self.rank: int = 0 if self._comm is None else self._comm.rank

    def each(self, work: Callable[[], Result]) -> Result:
        """Do `work` on every rank. If it fails on one, all raise."""
        try:
            result = work()
        except Exception as error:
            self._agree(error)
            raise
        if failure := self._agree(None):
            raise failure
        return result

    def first(self, work: Callable[[], Result]) -> Result:
        """Do `work` on rank 0, and give its result or its error to all."""
        results = self.each(lambda: [] if self.rank else [work()])
        return (results if self._comm is None else self._comm.bcast(results))[0]

    def meet(self) -> None:
        """Wait for all ranks, and raise if one has withdrawn."""
        self.each(lambda: None)

    def withdraw(self, cause: BaseException) -> None:
        """Make the other ranks raise where they next `meet`, unless they are stuck elsewhere."""
        if self._reachable() and finishes(self._comm.Ibarrier(), _PATIENCE_SECONDS):
            shared_failure(self._comm, cause)
        elif not mpi_has_ended():
            self._comm = None  # It cannot be freed with a request pending.

    def outlast(self, work: Callable[[], object], seconds: float) -> None:
        """After a failure: do `work` on rank 0, while the others wait up to about `seconds`."""
        if not self.rank:
            work()
        if self._reachable() and not finishes(self._comm.Ibarrier(), seconds + 1):
            self._comm = None

    def gather(self, part: Result) -> list[Result]:
        """Every rank's `part` on rank 0, and none elsewhere."""
        require_mpi(self._comm, "use a stream")
        return [part] if self._comm is None else self._comm.gather(part) or []

    def release(self) -> None:
        if self._reachable():
            self._comm.Free()
            self._comm = None

    def _reachable(self) -> bool:
        return self._comm is not None and not mpi_has_ended()

    def _agree(self, failure: BaseException | None) -> BaseException | None:
        require_mpi(self._comm, "use a stream")
        if self._comm is not None:
            finishes(self._comm.Ibarrier(), math.inf)
        return shared_failure(self._comm, failure)

"""What `open` returns."""

from abc import ABC, abstractmethod
from typing import Any, Self

from operanda.plugin import Array, StateError
from operanda_groups._model import Group, Var
from operanda_groups._types import checked


class Handle(ABC):
    """One step of one group. As a context manager it closes, or after an exception drops, it."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.closed = False
        self._scalars: dict[Var, Array] = {}

    def write(self, name: str, value: Any) -> None:
        """Give a var its value. Leave an array as it is until `close`, unless copy-on-write."""
        var = self._var(name)
        if hasattr(value, "Get_rank") and var in self.group.matches(self.group.communicator):
            self._use_communicator(value)
        elif var.dimensions:
            self._write_array(var, checked(var, value))
        else:
            self._write_scalar(var, checked(var, value).astype(var.dtype))

    def read(self, name: str, buffer: Any = None) -> Any:
        """Have `close` fill `buffer` with this rank's part of a var; with none, return it now."""
        raise StateError(f"group {self.group.name!r} is open for writing: open it with mode 'r'")

    def close(self) -> None:
        """Commit the step, or fill the read buffers. A second call does nothing."""
        self._end(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._end(error)

    def _end(self, cause: BaseException | None) -> None:
        if not self.closed:
            self.closed = True
            self._finish(cause)

    def _var(self, name: str) -> Var:
        if self.closed:
            raise StateError(f"this step of group {self.group.name!r} is closed: open another")
        return self.group.var(name)

    def _sizes(self, var: Var) -> dict[Var, int]:
        return {size: int(self._scalars[size]) for size in var.sizing if size in self._scalars}

    def _write_scalar(self, var: Var, value: Array) -> None:
        self._scalars[var] = value

    @abstractmethod
    def _write_array(self, var: Var, array: Array) -> None: ...

    @abstractmethod
    def _use_communicator(self, comm: Any) -> None: ...

    @abstractmethod
    def _finish(self, cause: BaseException | None) -> None:
        """Complete the step or, if `cause` is given, drop it."""

"""The ADIOS 1 interface: a program names its variables, and an XML file says where they go.

Each function is also a method of the `Session` that `init` returns, or of a handle.
"""

import os
from typing import Any

from operanda.plugin import StateError
from operanda_groups._handle import Handle
from operanda_groups._model import Group
from operanda_groups._session import Session

__all__ = [
    "Group",
    "Handle",
    "Session",
    "allocate_buffer",
    "begin_calculation",
    "close",
    "end_calculation",
    "end_iteration",
    "finalize",
    "get_group",
    "init",
    "open",
    "read",
    "write",
]

_session: Session | None = None


def init(config: str | os.PathLike[str], comm: Any = None) -> Session:
    """Read the XML file. `comm` is the mpi4py communicator that `open` uses by default."""
    global _session
    if _session is not None and not _session.finalized:
        raise StateError("init was already called: call finalize first")
    _session = Session(config, comm)
    return _session


def _current() -> Session:
    if _session is None:
        raise StateError("call operanda_groups.init first")
    return _session


def get_group(name: str) -> Group:
    """The group of that name, which `open` takes in place of the name."""
    return _current().get_group(name)


def open(
    group: str | Group,
    path: str | os.PathLike[str],
    mode: str = "w",
    comm: Any = None,
    *,
    step: int | None = None,
) -> Handle:
    """Start one step: the first of a new output (`w`), one more (`a`), or one to read (`r`)."""
    return _current().open(group, path, mode, comm, step=step)


def write(handle: Handle, name: str, value: Any) -> None:
    """Give a var its value. Leave an array as it is until `close`, unless it is copy-on-write."""
    handle.write(name, value)


def read(handle: Handle, name: str, buffer: Any = None) -> Any:
    """Have `close` fill `buffer` with this rank's part of a var; with no buffer, return it now."""
    return handle.read(name, buffer)


def close(handle: Handle) -> None:
    """Commit the step, or fill the read buffers. Every array is then free for reuse."""
    handle.close()


def allocate_buffer() -> None:
    """Fix the size of a buffer whose `allocate-time` is `oncall`."""
    _current().allocate_buffer()


def begin_calculation() -> None:
    """Say that the network and disk are free, so that asynchronous methods move data."""
    _current().begin_calculation()


def end_calculation() -> None:
    """Pause asynchronous methods until `begin_calculation`."""
    _current().end_calculation()


def end_iteration() -> None:
    """Count an iteration, and wait for the steps whose `iterations` have run out."""
    _current().end_iteration()


def finalize() -> None:
    """Finish all output. A second call does nothing."""
    _current().finalize()

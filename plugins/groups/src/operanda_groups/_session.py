"""Everything between `init` and `finalize`."""

import atexit
import os
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from operanda.plugin import (
    Arrival,
    Chain,
    Engine,
    NotFoundError,
    Reader,
    Scheduler,
    SelectionError,
    StateError,
    UnsupportedError,
    UsageError,
    disown_after_fork,
    open_reader,
    require_mpi,
    suggestion,
)
from operanda_groups._handle import Handle
from operanda_groups._memory import capacity, ranks_on_node
from operanda_groups._methods import Route, routes_of
from operanda_groups._model import Group, Var
from operanda_groups._output import Output
from operanda_groups._reading import ReadingHandle
from operanda_groups._transforms import chain_of
from operanda_groups._writing import WritingHandle
from operanda_groups._xml import load

# The part of the buffer in which engines may gather a step's blocks.
_ENGINES_SHARE = 1 / 8


class Session:
    """One XML file in use. As a context manager it finalizes.

    The functions of `operanda_groups` document its methods.
    """

    def __init__(self, config: str | os.PathLike[str], comm: Any = None) -> None:
        require_mpi(comm, "call init")
        self._groups, self._buffer = load(config)
        self._comm = comm
        self._sharing_ranks = ranks_on_node(comm) if self._buffer.free_share else 1
        self._scheduler = Scheduler(0)
        self._allocated = False
        self._chains: dict[Group, dict[Var, Chain | None]] = {}
        self._outputs: dict[Group, Output] = {}
        self._handles: dict[Group, WritingHandle] = {}
        self._streams: dict[str, tuple[Reader, int]] = {}
        self._parents_outputs: list[Output] = []
        self._parents_streams: list[tuple[Reader, int]] = []
        self.finalized = False
        if not self._buffer.on_call:
            self.allocate_buffer()
        atexit.register(self._finalize_at_exit)
        disown_after_fork(self)

    def disown(self) -> None:
        """A forked child starts with nothing open, and leaves its parent's outputs alone."""
        for handle in self._handles.values():
            handle.disown()
        self._parents_outputs += [output for output in self._outputs.values() if not output.closed]
        self._parents_streams += self._streams.values()  # Kept, so that nothing closes them.
        self._outputs, self._handles, self._streams = {}, {}, {}
        # The old one's lock may be held by a thread that the child lacks.
        self._scheduler = Scheduler(self._scheduler.capacity)

    @property
    def buffer_bytes(self) -> int:
        """The size of this rank's buffer; 0 until it is allocated."""
        return self._scheduler.capacity

    @property
    def peak_bytes(self) -> int:
        """The most that the buffer has held."""
        return self._scheduler.peak

    def get_group(self, name: str) -> Group:
        self._check()
        if name not in self._groups:
            raise NotFoundError(f"no group is named {name!r}{suggestion(str(name), self._groups)}")
        return self._groups[name]

    def open(
        self,
        group: str | Group,
        path: str | os.PathLike[str],
        mode: str = "w",
        comm: Any = None,
        *,
        step: int | None = None,
    ) -> Handle:
        group = self.get_group(group.name if isinstance(group, Group) else group)
        if mode not in ("w", "a", "r"):
            raise UsageError(f"the mode must be 'w', 'a' or 'r', not {mode!r}")
        if step is not None and mode != "r":
            raise UsageError("step chooses what to read, so it needs mode 'r'")
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise UsageError(f"{path!r} is not a usable path")
        routes = routes_of(group, os.fspath(path))
        require_mpi(self._comm if comm is None else comm, f"open group {group.name!r}")
        if mode == "r":
            return self._open_to_read(group, routes, self._comm if comm is None else comm, step)
        if self._is_writing(group):
            raise StateError(f"group {group.name!r} is already open: close that step first")
        taken = {route.path for output in self._parents_outputs for route in output.routes}
        if clash := next((route for route in routes if route.path in taken), None):
            raise StateError(
                f"{clash.path} is open in the parent process, which alone may write to it"
            )
        if group not in self._chains:
            self._chains[group] = {var: chain_of(var) for var in group.vars.values()}
        self.allocate_buffer()
        connect = partial(self._output, group, routes, mode == "a")
        folder = os.path.dirname(routes[0].path)
        handle = WritingHandle(group, self._chains[group], self._scheduler, connect, folder)
        # Otherwise the program may yet pass its communicator through a var.
        if comm is not None or not group.matches(group.communicator):
            handle.connect(comm)
        self._handles[group] = handle
        return handle

    def allocate_buffer(self) -> None:
        self._check()
        if not self._allocated:
            self._allocated = True
            self._scheduler.capacity = capacity(self._buffer, self._sharing_ranks)

    def begin_calculation(self) -> None:
        self._scheduler.begin_calculation()
        self._check()

    def end_calculation(self) -> None:
        self._scheduler.end_calculation()
        self._check()

    def end_iteration(self) -> None:
        self._scheduler.end_iteration()
        self._check()

    def finalize(self) -> None:
        if self.finalized:
            return
        unclosed = [group.name for group in self._handles if self._is_writing(group)]
        error = StateError(f"finalize came before close: a step of {', '.join(unclosed)} is lost")
        self._finalize(error, together=True)
        if unclosed:
            raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.finalize()
        elif not self.finalized:
            outputs = self._outputs.values()
            heard = any(o.ended_by is error and o.comm == self._comm for o in outputs)
            self._finalize(error, together=heard)

    def _finalize(self, cause: BaseException, *, together: bool) -> None:
        """Drop open steps because of `cause`, and close everything, whatever fails.

        Closing is collective. A rank that may be alone leaves parallel outputs as they are, with
        their finished steps: waiting for the others would hide its error.
        """
        self.finalized = True
        atexit.unregister(self._finalize_at_exit)
        self._scheduler.begin_calculation()
        with ExitStack() as last_first:
            last_first.callback(self._scheduler.free_spares)
            for reader, _ in self._streams.values():
                last_first.callback(reader.close)
            for output in reversed(self._outputs.values()):
                if together or output.comm is None:
                    last_first.callback(output.close)
            for handle in self._handles.values():
                last_first.callback(handle.__exit__, type(cause), cause, None)

    def _finalize_at_exit(self) -> None:
        # Under MPI, one rank's exit is no sign that the others are ready to close.
        if all(o.comm is None for o in self._outputs.values()):
            self._finalize(StateError("the program ended"), together=False)

    def _check(self) -> None:
        if self.finalized:
            raise StateError("finalize was already called: call init again")
        for output in self._outputs.values():
            output.check()

    def _is_writing(self, group: Group) -> bool:
        return group in self._handles and not self._handles[group].closed

    def _output(self, group: Group, routes: list[Route], append: bool, comm: Any) -> Output:
        comm = self._comm if comm is None else comm
        require_mpi(comm, f"open group {group.name!r}")
        comm = None if comm is None or comm.size == 1 else comm
        old = self._outputs.get(group)
        continues = append or not any(route.makes_file for route in routes)
        if old and not old.closed and continues and old.routes == routes and old.comm == comm:
            return old
        for holder, output in self._holders(routes).items():
            if holder is not group and (
                self._is_writing(holder) or output.comm not in (None, comm)
            ):
                raise StateError(
                    f"group {holder.name!r} has this output open: groups may share one if they "
                    "take turns, and use the same communicator"
                )
            output.close()
        if old:
            old.close()
        methods = sum(len(each.methods) for each in self._groups.values())
        engine_bytes = int(self.buffer_bytes * _ENGINES_SHARE / methods)
        self._outputs[group] = Output(routes, append, comm, self._scheduler, engine_bytes)
        return self._outputs[group]

    def _holders(self, routes: list[Route]) -> dict[Group, Output]:
        paths = {route.path for route in routes if route.makes_file}
        return {
            group: output
            for group, output in self._outputs.items()
            if not output.closed and any(r.makes_file and r.path in paths for r in output.routes)
        }

    def _open_to_read(
        self, group: Group, routes: list[Route], comm: Any, step: int | None
    ) -> Handle:
        routes = [route for route in routes if route.engine.name != "null"]
        if all(route.is_trigger for route in routes):
            return ReadingHandle(group, None, 0, comm, lambda: None)
        route = next((route for route in routes if route.engine.reader is not Engine.reader), None)
        if route is None:
            raise UnsupportedError(f"{group.where}: no method of group {group.name!r} can read")
        if not route.makes_file:
            return ReadingHandle(group, *self._next_of_stream(route), comm, lambda: None)
        for holder, output in self._holders([route]).items():
            # Closing is collective, and this rank may be the only one that reads.
            if output.comm is None and not self._is_writing(holder):
                output.close()
            else:
                output.wait()
        reader = open_reader(route.path, route.engine_name, route.parameters, lenient=True)
        steps, chosen = reader.step_count(), -1 if step is None else step
        if not -steps <= chosen < steps:
            reader.close()
            raise SelectionError(f"{route.path} has {steps} steps, so there is no step {chosen}")
        return ReadingHandle(group, reader, chosen % steps, comm, reader.close)

    def _next_of_stream(self, route: Route) -> tuple[Reader, int]:
        reader, step = self._streams.get(route.path) or (
            open_reader(
                route.path, route.engine_name, route.parameters, streaming=True, lenient=True
            ),
            0,
        )
        self._streams[route.path] = reader, step + 1
        if reader.wait(step, None) is not Arrival.READY:
            raise SelectionError(f"the stream {route.path} has ended")
        return reader, step

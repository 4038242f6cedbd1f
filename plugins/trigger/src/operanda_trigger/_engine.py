"""The engine and its writer, which takes note of names and stores nothing."""

import os

from operanda.plugin import (
    Array,
    AttributeValue,
    Block,
    Engine,
    OpenOptions,
    Parameter,
    ParameterError,
    StateError,
    Writer,
    disown_after_fork,
    require_mpi,
    warn,
)
from operanda_trigger._actions import ALLOW_VARIABLE, Event, address, command, commands_allowed
from operanda_trigger._dispatch import Trigger, fire


class TriggerEngine(Engine):
    """Runs a command, or sends a JSON line to a socket, after each step."""

    name = "trigger"
    parameters = (
        Parameter("Command", command, "Program and arguments; {path} and {step} are filled in."),
        Parameter("Socket", address, "Where to send the line: PORT, HOST:PORT or unix:PATH."),
        Parameter(
            "TimeoutSecs", float, "When to give up on one step.", default=600.0, positive=True
        ),
        Parameter(
            "QueueLimit", int, "Steps that may wait; the oldest is skipped.", default=64, minimum=1
        ),
        Parameter(
            "ExitWaitSecs",
            float,
            "How long the program waits at its exit for what is left.",
            default=10.0,
            minimum=0,
            maximum=86400,
        ),
    )

    def writer(self, path: str, options: OpenOptions) -> Writer:
        settings = options.settings
        run, notice = settings["Command"], settings["Socket"]
        if not run and not notice:
            raise ParameterError("engine trigger needs Command=… or Socket=…")
        require_mpi(options.comm, "open a trigger")
        if options.comm is not None and options.comm.rank > 0:
            return _TriggerWriter(path, [], options)
        if run and not commands_allowed():
            warn(
                f"trigger: {run} will not run. If you trust this configuration, set "
                f"{ALLOW_VARIABLE}=1 or call operanda_trigger.allow_commands()"
            )
            run = None
        limits = settings["TimeoutSecs"], settings["QueueLimit"], settings["ExitWaitSecs"]
        return _TriggerWriter(path, [Trigger(do, *limits) for do in (run, notice) if do], options)


class _TriggerWriter(Writer):
    takes_device_arrays = True

    def __init__(self, path: str, triggers: list[Trigger], options: OpenOptions) -> None:
        self._path = os.path.abspath(path)  # So that no command takes it for an option.
        self._triggers, self._comm = triggers, options.comm
        self._names: set[str] = set()
        self._steps = 0
        self._inherited = False
        disown_after_fork(self)

    def disown(self) -> None:
        self._inherited = True

    def put(self, block: Block, data: Array) -> None:
        self._names.add(block.name)

    def put_attribute(self, name: str, value: AttributeValue) -> None:
        pass

    def end_step(self) -> None:
        if self._inherited:
            raise StateError("the trigger is open in the parent process, which alone may fire it")
        require_mpi(self._comm, "end a step")
        # The gather also holds rank 0 back until every rank has finished the step.
        names = [self._names] if self._comm is None else self._comm.gather(self._names)
        for trigger in self._triggers:
            variables = sorted(set[str]().union(*names))
            fire(trigger, Event(self._path, self.first_step + self._steps, variables))
        self._names = set()
        self._steps += 1

    def close(self) -> None:
        pass

"""The two things that a trigger can do. Each raises OSError when it fails."""

import json
import os
import re
import shlex
import signal
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

ALLOW_VARIABLE = "OPERANDA_ALLOW_COMMANDS"
# With these, a command that uses MPI would take itself for one of the program's ranks.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte", "MPI_LOCAL")

_allowed_by_program: bool | None = None


def allow_commands(allowed: bool | None = True) -> None:
    """Let triggers run commands, or forbid it. None leaves it to `OPERANDA_ALLOW_COMMANDS`."""
    global _allowed_by_program
    _allowed_by_program = allowed


def commands_allowed() -> bool:
    if _allowed_by_program is not None:
        return _allowed_by_program
    return os.environ.get(ALLOW_VARIABLE, "").strip().lower() in ("1", "true", "yes", "on")


class Event(NamedTuple):
    path: str
    step: int
    variables: list[str]


@dataclass(frozen=True)
class Command:
    arguments: tuple[str, ...]

    def __str__(self) -> str:
        return f"the command {self.arguments[0]}"

    def perform(self, event: Event, timeout: float) -> None:
        import subprocess

        fields = {"{path}": event.path, "{step}": str(event.step)}
        process = subprocess.Popen(
            [re.sub(r"\{(path|step)\}", lambda at: fields[at[0]], word) for word in self.arguments],
            stdin=subprocess.DEVNULL,
            env={k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)},
            start_new_session=True,
        )
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise TimeoutError(f"it was stopped after TimeoutSecs={timeout:g}") from None
        if status:
            raise ChildProcessError(f"its status was {status}")


@dataclass(frozen=True)
class Notice:
    address: str | tuple[str, int]

    def __str__(self) -> str:
        place = self.address if isinstance(self.address, str) else "{}:{}".format(*self.address)
        return f"the notice to {place}"

    def perform(self, event: Event, timeout: float) -> None:
        import socket

        line = json.dumps(event._asdict()).encode() + b"\n"
        if isinstance(self.address, str):
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(timeout)
                connection.connect(self.address)
                connection.sendall(line)
        else:
            with socket.create_connection(self.address, timeout) as connection:
                connection.sendall(line)


def command(value: object) -> Command:
    """An argument list, or text that is split into one with a shell's rules for quotes."""
    words = value if isinstance(value, list | tuple) else shlex.split(str(value))
    if not words:
        raise ValueError("it names no program")
    return Command(tuple(map(str, words)))


def address(value: object) -> Notice:
    text = str(value).strip()
    if text.startswith("unix:") and text != "unix:":
        return Notice(text.removeprefix("unix:"))
    host, _, port = text.removeprefix("tcp://").rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError("write PORT, HOST:PORT or unix:PATH")
    return Notice((host.strip("[]") or "127.0.0.1", int(port)))

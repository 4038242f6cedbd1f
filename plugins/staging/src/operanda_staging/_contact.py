"""The contact file, NAME.staging, by which readers find a running writer.

Only its owner can read it. It holds a token that every request must carry, which keeps the other
users of a host out of a stream on loopback. The writer holds a lock on it while it lives.
"""

import fcntl
import json
import os
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

from operanda.plugin import CorruptError, StateError, UsageError
from operanda_staging._addresses import Contact, Endpoint, is_loopback

_SUFFIX = ".staging"
_MAGIC = b"Operanda staging\n"
_LARGEST = 4096


class AbsentError(Exception):
    """No writer can be reached yet, for the reason given."""


def _contact_path(name: str) -> Path:
    return Path(name if name.endswith(_SUFFIX) else name + _SUFFIX).absolute()


def _read(path: Path) -> tuple[bytes, bool | None]:
    """The start of a file, and whether a writer holds it; None where locks do not work."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        content = os.read(descriptor, _LARGEST)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return content, isinstance(error, BlockingIOError) or None
        return content, False
    finally:
        os.close(descriptor)


def is_contact_file(path: Path) -> bool:
    return path.name.endswith(_SUFFIX) and path.is_file() and _read(path)[0].startswith(_MAGIC)


def find(name: str) -> Contact:
    path = _contact_path(name)
    try:
        content, held = _read(path)
    except FileNotFoundError:
        raise AbsentError(f"{path} does not exist") from None
    try:
        if not content.startswith(_MAGIC):
            raise ValueError("it does not start as one")
        fields = json.loads(content.removeprefix(_MAGIC))
        contact = Contact(Endpoint.parse(fields["endpoint"]), bytes.fromhex(fields["token"]))
        host = str(fields["host"])
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise CorruptError(f"{path} is not a contact file of the staging engine: {error}") from None
    # A dead writer's port may be another program's by now. Locks are trusted within a host only.
    if host == socket.gethostname():
        if held is False:
            raise AbsentError(f"{path} was left by a writer that has died")
    elif is_loopback(contact.endpoint.host):
        raise AbsentError(f"its writer listens on the loopback of {host}: set Address and keys")
    return contact


class Announcement:
    """A contact file that exists until `withdraw`."""

    def __init__(self, name: str, contact: Contact) -> None:
        self._path = path = _contact_path(name)
        with suppress(FileNotFoundError):
            content, held = _read(path)
            if not content.startswith(_MAGIC):
                raise UsageError(f"{path} exists and is not a contact file: choose another name")
            if held:
                raise StateError(f"another writer is streaming {name}: choose another name")
        fields = {
            "endpoint": str(contact.endpoint),
            "host": socket.gethostname(),
            "token": contact.token.hex(),
        }
        self._descriptor, draft = tempfile.mkstemp(prefix=".", suffix=_SUFFIX, dir=path.parent)
        try:
            os.write(self._descriptor, _MAGIC + json.dumps(fields).encode() + b"\n")
            os.fsync(self._descriptor)
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.replace(draft, path)
        except BaseException:
            os.close(self._descriptor)
            os.unlink(draft)
            raise

    def disown(self) -> None:
        """Give up a forked child's share in the lock, which would hide the writer's death."""
        os.close(self._descriptor)

    def withdraw(self) -> None:
        with suppress(OSError):
            if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                self._path.unlink()
        os.close(self._descriptor)

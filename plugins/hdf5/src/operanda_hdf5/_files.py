"""Opening a file, walking it without leaving it, and turning h5py's errors into ours."""

import os
import posixpath
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from operanda.plugin import CorruptError, Error, LimitError, StorageError


@contextmanager
def translated(path: str, *, writing: bool = False) -> Iterator[None]:
    """h5py raises any of several built-in types for one fault, depending on where it shows."""
    action = f"{'write' if writing else 'read'} {path}"
    try:
        yield
    except Error:
        raise
    except MemoryError:
        raise LimitError(f"cannot {action}: no memory for one of its chunks or values") from None
    except (OSError, RuntimeError, ValueError, KeyError, TypeError, OverflowError) as error:
        if number := getattr(error, "errno", None):
            locked = isinstance(error, BlockingIOError)
            reason = "another program has it open" if locked else os.strerror(number)
            raise StorageError.of(action, OSError(number, reason)) from error
        raise (StorageError if writing else CorruptError)(f"cannot {action}: {error}") from error


def walk(top: Any, leave_out: Callable[[str, str], None]) -> dict[str, Any]:
    """The groups and data sets under `top`, itself as "", by path. None has data in another file.

    Only hard links are opened: HDF5 would follow a soft link through an external one.
    """
    found, seen, aliases = {"": top}, {top.id}, {}
    pending = [""]
    for parent in pending:
        group = found[parent]
        for name in group:
            path = posixpath.join(parent, text(name))
            raw = name if isinstance(name, bytes) else encoded(name)
            kind = group.id.links.get_info(raw).type
            if kind == h5py.h5l.TYPE_SOFT:
                target = posixpath.join(text(group.name), text(group.id.links.get_val(raw)))
                aliases[path] = posixpath.relpath(target, text(top.name))
            elif kind != h5py.h5l.TYPE_HARD:
                leave_out(path, "it links to another file")
            elif isinstance(item := group[raw], h5py.Dataset):
                if item.external or item.is_virtual:
                    leave_out(path, "its data is stored elsewhere")
                else:
                    found[path] = item
            elif item.id in seen:
                leave_out(path, "it is a second name for a group")
            elif isinstance(item, h5py.Group):
                seen.add(item.id)
                found[path] = item
                pending.append(path)
    for path, target in aliases.items():
        if isinstance(found.get(target), h5py.Dataset):
            found[path] = found[target]
        else:
            leave_out(path, f"it is only a link to {target!r}")
    return found


def encoded(value: str) -> bytes:
    return value.encode(errors="surrogateescape")


def text(value: str | bytes) -> str:
    decoded = value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
    return decoded.replace("\0", "")

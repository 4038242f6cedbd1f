"""Finding out which version of BP a path holds, once it is there."""

import os
import time

from operanda.plugin import OpenOptions, Reader, StorageError, UnsupportedError
from operanda_bp._files import INDEX, File
from operanda_bp._format.index import HEADER_BYTES
from operanda_bp._reading.reader import BP5Reader

_VERSION_AT = 37


def open_any(path: str, options: OpenOptions, patience: float) -> Reader:
    reader = _open(_wait_for(path, patience), options)
    settings = options.settings
    if ranges := settings["SelectSteps"]:
        from operanda_bp._reading.views import Selected

        inner, reader = reader, Selected(reader, options, ranges)
    else:
        inner = reader
    asked = settings["FlattenSteps"] or (isinstance(inner, BP5Reader) and inner.flattened)
    if asked and not settings["IgnoreFlattenSteps"]:
        from operanda_bp._reading.views import Flattened

        return Flattened(reader, options)
    return reader


def _wait_for(path: str, patience: float) -> str:
    deadline, index = time.monotonic() + patience, os.path.join(path, INDEX)
    while not os.path.isfile(path) and not os.path.exists(index):
        if time.monotonic() >= deadline:
            os.stat(path)  # Names the cause, if it is the path itself.
            raise StorageError(f"{path} is not a BP data set: it has no {INDEX}")
        time.sleep(0.02)
    # ADIOS2 writes the header, which tells the version, only with its first step.
    while os.path.isfile(index) and os.path.getsize(index) < HEADER_BYTES:
        if time.monotonic() >= deadline:
            break
        time.sleep(0.02)
    return os.path.abspath(path)


def _open(path: str, options: OpenOptions) -> Reader:
    if os.path.isdir(path):
        index = File(os.path.join(path, INDEX))
        older = index.size >= HEADER_BYTES and index.read(_VERSION_AT, 1) == b"\4"
        index.close()
        if not older or os.path.exists(os.path.join(path, "mmd.0")):
            if os.path.exists(os.path.join(path, "s3.json")):
                raise UnsupportedError(f"the data of {path} is in object storage: copy it here")
            return BP5Reader(path, options)
    from operanda_bp._legacy import open_legacy

    return open_legacy(path, options)

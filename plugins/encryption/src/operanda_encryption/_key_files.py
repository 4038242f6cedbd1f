"""Key files: 32 raw bytes, for their owner alone, and never replaced."""

import errno
import os
import time
from contextlib import suppress

from operanda.plugin import SecretError

KEY_BYTES = 32

_NO_HARD_LINKS = (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP, errno.EMLINK)
_WAITS, _WAIT_SECONDS = 20, 0.05


def read_key(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            key = file.read(KEY_BYTES + 1)
    except OSError as error:
        raise SecretError(f"cannot read the key file {path}: {error.strerror}") from None
    if len(key) != KEY_BYTES:
        raise SecretError(
            f"{path} is not a key file, which holds {KEY_BYTES} raw bytes and no hex or newline; "
            "`operanda keygen` makes one"
        )
    return key


def create_key(path: str, key: bytes) -> None:
    """Raises FileExistsError if `path` exists. It appears whole, and is on the disk on return."""
    folder = os.path.dirname(path) or os.curdir
    draft = os.path.join(folder, f".key-{os.urandom(8).hex()}")
    _write_new(draft, key)
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
        _write_new(path, key)
    finally:
        os.unlink(draft)
    with suppress(OSError):  # Not every system can sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_or_create_key(path: str) -> bytes:
    """Writers that race to create the file all end with the key of the one that won."""
    try:
        with suppress(FileExistsError):
            if not os.path.exists(path):
                create_key(path, os.urandom(KEY_BYTES))
        # Without hard links, the winner's file is empty for a moment.
        for _ in range(_WAITS):
            if os.path.getsize(path) or not os.path.isfile(path):
                break
            time.sleep(_WAIT_SECONDS)
    except OSError as error:
        raise SecretError(f"cannot create the key file {path}: {error.strerror}") from None
    return read_key(path)


def generate_keys(secret_path: str, public_path: str | None) -> None:
    """Write a new secret key and, if asked, its public key: both files or neither."""
    from operanda_encryption._sodium import public_key_of

    secret = os.urandom(KEY_BYTES)
    _create_or_explain(secret_path, secret)
    if public_path is not None:
        try:
            _create_or_explain(public_path, public_key_of(secret))
        except BaseException:
            os.unlink(secret_path)
            raise


def _create_or_explain(path: str, key: bytes) -> None:
    try:
        create_key(path, key)
    except FileExistsError:
        raise SecretError(f"{path} exists, and a key is never replaced: use another name") from None
    except OSError as error:
        raise SecretError(f"cannot create the key file {path}: {error.strerror}") from None


def _write_new(path: str, key: bytes) -> None:
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    try:
        with file:
            file.write(key)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        os.unlink(path)
        raise

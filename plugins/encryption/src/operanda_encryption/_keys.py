"""Where keys come from, in ADIOS2's order."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from operanda.plugin import SecretError, Settings
from operanda_encryption._key_files import KEY_BYTES, read_key, read_or_create_key

SYMMETRIC = ("ADIOS2_SECRET_KEY", "SecretKeyFile", "SecretKey")
PUBLIC = ("ADIOS2_PUBLIC_KEY_FILE", "ADIOS2_PUBLIC_KEY", "PublicKeyFile", "PublicKey")
_SECRET_OF_PAIR_IN_ENVIRONMENT = ("ADIOS2_ASYM_SECRET_KEY_FILE", "ADIOS2_ASYM_SECRET_KEY")
SECRET_OF_PAIR = (*_SECRET_OF_PAIR_IN_ENVIRONMENT, "SecretKeyFile", "SecretKey")

_HEX = re.compile(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}")


@dataclass(frozen=True)
class Key:
    value: bytes = field(repr=False)
    source: str
    """The variable or parameter that gave it."""
    public: bool = False


def _64_hex_digits(value: object) -> bytes:
    """From Python, the 32 bytes themselves will do."""
    if isinstance(value, bytes | bytearray) and len(value) == KEY_BYTES:
        return bytes(value)
    if not _HEX.fullmatch(text := str(value).strip()):
        raise ValueError("it is not 64 hex digits")
    return bytes.fromhex(text)


parse_key = _64_hex_digits  # A parameter's type is shown to users by the function's name.


def writing_key(settings: Settings) -> Key:
    if key := _find(PUBLIC, settings, read_key):
        return Key(key.value, key.source, public=True)
    if key := _find(_SECRET_OF_PAIR_IN_ENVIRONMENT, settings, read_key):
        from operanda_encryption._sodium import public_key_of

        return Key(public_key_of(key.value), key.source, public=True)
    if key := _find(SYMMETRIC, settings, read_or_create_key):
        return key
    raise SecretError(
        "encryption needs a key: give SecretKeyFile=… or PublicKeyFile=…, or set "
        "ADIOS2_SECRET_KEY or ADIOS2_PUBLIC_KEY_FILE; `operanda keygen` makes key files"
    )


def reading_key(settings: Settings, *, sealed: bool) -> Key:
    sources = SECRET_OF_PAIR if sealed else SYMMETRIC
    if key := _find(sources, settings, read_key):
        return key
    needed = (
        "for a public key, and needs the secret key of that pair" if sealed else "and needs its key"
    )
    raise SecretError(f"the data is encrypted {needed}: give one of {', '.join(sources)}")


def _find(sources: tuple[str, ...], settings: Settings, read: Callable[[str], bytes]) -> Key | None:
    for source in sources:
        value = os.environ.get(source, "").strip() if source.isupper() else settings[source]
        if not value:
            continue
        if not source.lower().endswith("file"):
            try:
                return Key(parse_key(value), source)
            except ValueError:
                raise SecretError(f"{source} must be a key of 64 hex digits") from None
        if _HEX.fullmatch(value) and not os.path.exists(value):
            # It would otherwise become the name of a file, or part of a message.
            raise SecretError(
                f"{source} takes the path of a file, but was given what looks like a key"
            )
        return Key(read(os.path.expanduser(value)), source)
    return None

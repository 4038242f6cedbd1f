"""libsodium, through the C interface inside PyNaCl.

PyNaCl's Python functions take and return `bytes`: that costs two copies of each block, and leaves
session keys in objects that cannot be wiped. These calls work in place, and release the GIL.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nacl import bindings
from nacl._sodium import ffi, lib  # type: ignore[import-not-found]

from operanda.plugin import Bytes, OperatorError, SecretError
from operanda_encryption._key_files import KEY_BYTES


def public_key_of(secret: bytes) -> bytes:
    return bindings.crypto_scalarmult_base(secret)


def randomise(buffer: Bytes) -> None:
    lib.randombytes(_pointer(buffer), len(buffer))


@contextmanager
def session_key() -> Iterator[bytearray]:
    """Room for a key that is zeroed at the end."""
    key = bytearray(KEY_BYTES)
    try:
        yield key
    finally:
        lib.sodium_memzero(_pointer(key), KEY_BYTES)


def encrypt(box: Bytes, plain: Bytes, nonce: Bytes, key: Bytes) -> None:
    if lib.crypto_secretbox_easy(
        _pointer(box), _pointer(plain), len(plain), _pointer(nonce), _pointer(key)
    ):
        raise OperatorError("libsodium could not encrypt the block")


def decrypt(plain: Bytes, box: Bytes, nonce: Bytes, key: Bytes) -> bool:
    """Whether the box is authentic. If it is not, nothing is written."""
    return not lib.crypto_secretbox_open_easy(
        _pointer(plain), _pointer(box), len(box), _pointer(nonce), _pointer(key)
    )


def seal(sealed: Bytes, key: Bytes, public: bytes) -> None:
    if lib.crypto_box_seal(_pointer(sealed), _pointer(key), len(key), public):
        raise SecretError("the public key is not a usable one: make a pair with `operanda keygen`")


def unseal(key: Bytes, sealed: Bytes, secret: bytes) -> bool:
    return not lib.crypto_box_seal_open(
        _pointer(key), _pointer(sealed), len(sealed), public_key_of(secret), secret
    )


def _pointer(buffer: Bytes) -> Any:
    return ffi.from_buffer("unsigned char[]", buffer)

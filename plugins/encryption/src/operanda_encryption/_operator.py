"""The encryption operator. A block is: plain size, sealed key if asymmetric, nonce, secretbox."""

import math
from functools import cached_property

import numpy as np

from operanda.plugin import (
    Array,
    CorruptError,
    Cursor,
    DType,
    Operator,
    Parameter,
    SecretError,
    Shape,
    byte_view,
)
from operanda_encryption._keys import Key, parse_key, reading_key, writing_key

_SIZE_BYTES, _SEALED_KEY_BYTES, _NONCE_BYTES, _MAC_BYTES = 8, 80, 24, 16


class EncryptionOperator(Operator):
    """Authenticated encryption (XSalsa20-Poly1305) with a shared key, or for a public key."""

    name = "encryption"
    plugin_library = "EncryptionOperator"
    conceals = True
    parameters = (
        Parameter(
            "SecretKeyFile",
            str,
            "A file with the shared key, which a writer creates if it is missing; "
            "or, for a reader, with the secret key of a pair.",
            reading=True,
        ),
        Parameter("SecretKey", parse_key, "The same key, given directly.", secret=True),
        Parameter(
            "PublicKeyFile",
            str,
            "A file with the public key of a pair. Only its secret key can then read the data.",
            reading=True,
        ),
        Parameter("PublicKey", parse_key, "The same key, given directly.", secret=True),
        Parameter("PluginName", str, "A label for ADIOS2, stored in the clear.", stored=False),
    )

    @cached_property
    def _writing_key(self) -> Key:
        # Not in `configure`: readers set operators up too, and must never create a key file.
        return writing_key(self.settings)

    def encode(self, array: Array) -> Array:
        from operanda_encryption import _sodium

        key, plain = self._writing_key, byte_view(array)
        sealed_bytes = _SEALED_KEY_BYTES if key.public else 0
        payload = np.empty(_overhead(sealed_bytes) + len(plain), np.uint8)
        size, sealed, nonce, box = _fields(payload.data, sealed_bytes)
        size[:] = len(plain).to_bytes(_SIZE_BYTES, "little")
        _sodium.randomise(nonce)
        if key.public:
            with _sodium.session_key() as session:
                _sodium.randomise(session)
                _sodium.seal(sealed, session, key.value)
                _sodium.encrypt(box, plain, nonce, session)
        else:
            _sodium.encrypt(box, plain, nonce, key.value)
        return payload

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> Array:
        from operanda_encryption import _sodium

        # The length tells the mode, so one reader can hold keys for variables of both kinds.
        nbytes = math.prod(shape) * dtype.itemsize
        sealed_bytes = len(payload) - _overhead(0) - nbytes
        if sealed_bytes not in (0, _SEALED_KEY_BYTES):
            raise CorruptError(f"the encrypted block does not hold {dtype} of shape {shape}")
        cursor = Cursor(payload, "encrypted block")
        cursor.expect_bytes(cursor.u64(), shape, dtype)
        _, sealed, nonce, box = _fields(payload, sealed_bytes)
        key = reading_key(self.settings, sealed=bool(sealed_bytes))
        plain = np.empty(nbytes, np.uint8)
        if sealed_bytes:
            with _sodium.session_key() as session:
                opened = _sodium.unseal(session, sealed, key.value)
                authentic = opened and _sodium.decrypt(plain.data, box, nonce, session)
        else:
            authentic = _sodium.decrypt(plain.data, box, nonce, key.value)
        if not authentic:
            raise SecretError(
                f"cannot decrypt the block: either {key.source} gives the wrong key, "
                "or the data was changed or damaged"
            )
        return plain


def _overhead(sealed_bytes: int) -> int:
    return _SIZE_BYTES + sealed_bytes + _NONCE_BYTES + _MAC_BYTES


def _fields(payload: memoryview, sealed_bytes: int) -> tuple[memoryview, ...]:
    cursor = Cursor(payload, "encrypted block")
    return *map(cursor.take, (_SIZE_BYTES, sealed_bytes, _NONCE_BYTES)), cursor.rest()

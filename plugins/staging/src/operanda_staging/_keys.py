"""CURVE keys, in ZeroMQ's certificate files."""

import os
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from operanda.plugin import ParameterError, SecretError, Settings, StorageError, UsageError

_LARGEST_CERTIFICATE = 2**16


@dataclass(frozen=True)
class Keys:
    """Each of 32 bytes."""

    public: bytes
    secret: bytes = field(repr=False)
    peers: tuple[bytes, ...]


def load_keys(settings: Settings) -> Keys | None:
    if not settings["CurveKeyFile"]:
        if settings["CurvePeers"]:
            raise ParameterError("staging: CurvePeers needs this side's own key, CurveKeyFile=…")
        return None
    secret = _read_key(Path(settings["CurveKeyFile"]), "secret")
    public = z85.decode(zmq.curve_public(z85.encode(secret)))
    if not settings["CurvePeers"]:
        return Keys(public, secret, (public,))
    place = Path(settings["CurvePeers"])
    files = sorted(place.glob("*.key")) if place.is_dir() else [place]
    if not files:
        raise SecretError(f"{place} holds no public certificate (*.key)")
    return Keys(public, secret, tuple(_read_key(file, "public") for file in files))


def _read_key(path: Path, kind: str) -> bytes:
    # Not zmq.auth's loader, which reads without limit and leaves the key unchecked.
    try:
        with path.open("rb") as file:
            text = file.read(_LARGEST_CERTIFICATE).decode("latin-1")
    except OSError as error:
        raise SecretError(f"cannot read the certificate {path}: {error.strerror}") from None
    if found := re.search(rf"""^\s*{kind}-key\s*=\s*["'](.{{40}})["']""", text, re.MULTILINE):
        try:
            return bytes(z85.decode(found[1].encode()))
        except (KeyError, ValueError, struct.error):
            pass
    raise SecretError(f"{path} holds no {kind} CURVE key: `operanda staging-keys` makes one")


def create_certificates(name: str) -> tuple[str, str]:
    """Write a new key pair, and return the names of the secret and the public file."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    paths = f"{name}.key_secret", f"{name}.key"
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise UsageError(f"{taken[0]} exists, and keys are never replaced: choose another name")
    texts = f'{shared}    secret-key = "{secret}"\n', shared
    for path, text, mode in zip(paths, texts, (0o600, 0o644), strict=True):
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                file.write(text)
        except OSError as error:
            raise StorageError.of(f"write {path}", error) from error
    return paths

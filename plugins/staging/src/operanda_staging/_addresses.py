"""Where a rank listens, and the rule that only loopback goes without keys."""

import ipaddress
import re
from typing import NamedTuple, Self

from operanda.plugin import ParameterError

HOW_TO_GET_KEYS = (
    "make them with `operanda staging-keys NAME`, and set CurveKeyFile=NAME.key_secret"
)

# No character that ZeroMQ gives a meaning: `a;b` would connect to b.
HOST = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}")


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: object) -> Self:
        """Raises ValueError unless `text` is `host:port`."""
        host, _, port = str(text).removeprefix("tcp://").rpartition(":")
        if not (
            HOST.fullmatch(host) and re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 2**16
        ):
            raise ValueError(f"{str(text)[:80]!r} is not host:port")
        return cls(literal(host), int(port))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Contact(NamedTuple):
    endpoint: Endpoint
    token: bytes
    """Empty where CURVE keys take its place."""


def literal(host: str) -> str:
    return "127.0.0.1" if host.lower() == "localhost" else host


def is_loopback(host: str) -> bool:
    """Decided from the text alone: a name could resolve to anything."""
    try:
        return ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        return False


def require_keys_beyond_loopback(host: str, *, has_keys: bool) -> None:
    if not has_keys and not is_loopback(host):
        raise ParameterError(
            f"staging: {host[:80]!r} is not a loopback address, so it needs CURVE keys: "
            + HOW_TO_GET_KEYS
        )

"""A reader's side of the conversation: finding the writer, taking steps, fetching bytes."""

import json
import threading
import time
from typing import NamedTuple

from operanda.plugin import (
    Bytes,
    CorruptError,
    OpenOptions,
    ParameterError,
    SecretError,
    StateError,
    StorageError,
)
from operanda_staging import _contact, _wire
from operanda_staging._addresses import (
    HOW_TO_GET_KEYS,
    Contact,
    Endpoint,
    require_keys_beyond_loopback,
)
from operanda_staging._keys import load_keys
from operanda_staging._link import Link, LostError
from operanda_staging._manifest import distrusting
from operanda_staging._ranks import Ranks

_RETRY_SECONDS = 0.05
_SHORTEST_HANDSHAKE_SECONDS = 5
# Each takes several file descriptors, and a writer may have thousands of ranks.
_MOST_LINKS = 64


class NewStep(NamedTuple):
    number: int
    """The writer's count, in which discarded steps leave gaps."""
    attributes: bytes
    manifests: list[bytes]


class End(NamedTuple):
    failure: str
    attributes: bytes


class Subscription:
    """Rank 0 talks to the writer's rank 0, so all ranks see the same steps. Each fetches alone."""

    def __init__(self, name: str, options: OpenOptions) -> None:
        self._name, self._settings = name, options.settings
        self._control: Link | None = None
        self._asked = False
        self._links: dict[int, Link] = {}
        self._lock = threading.Lock()
        self._closed = False
        self.ranks = Ranks(options.comm)
        try:
            self._keys = self.ranks.each(lambda: load_keys(self._settings))
            self._writers = self.ranks.first(self._subscribe)
        except BaseException:
            self.close()
            raise

    def next(self, timeout: float | None) -> NewStep | End | None:
        """Collective: give up the current step, and wait for another."""
        self._check_open()
        self.ranks.meet()
        return self.ranks.first(lambda: self._receive(timeout))

    def fetch(self, step: int, rank: int, buffer: int, offset: int, length: int) -> Bytes:
        """Memory grows with the bytes that really come, not with `length`."""
        with self._lock:
            self._check_open()
            link = self._links.pop(rank, None) or self._connect(self._writers[rank])
            self._links[rank] = link
            if len(self._links) > _MOST_LINKS:
                self._links.pop(next(iter(self._links))).close()
            if length <= _wire.LARGEST_FETCH:
                return link.fetch(step, buffer, offset, length)
            data = bytearray()
            while left := min(length - len(data), _wire.LARGEST_FETCH):
                data += link.fetch(step, buffer, offset + len(data), left)
            return data

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._links:
                self._links.popitem()[1].close()
        self._hang_up()
        self.ranks.release()

    def _hang_up(self) -> None:
        if self._control:
            self._control.send(_wire.BYE)
            self._control.close()
            self._control = None

    def _check_open(self) -> None:
        if self._closed:
            raise StateError(f"the stream {self._name} is closed")

    def _connect(self, contact: Contact) -> Link:
        return Link(contact, self._keys, self._settings["PeerTimeoutSecs"])

    def _locate(self) -> Contact:
        if not self._settings["Connect"]:
            contact = _contact.find(self._name)
            if bool(contact.token) == bool(self._keys):
                lacking = "writer" if self._keys else "reader"
                raise SecretError(f"{self._name}: the {lacking} needs CurveKeyFile too")
            return contact
        if not self._keys:
            raise ParameterError(f"staging: Connect needs CURVE keys: {HOW_TO_GET_KEYS}")
        try:
            return Contact(Endpoint.parse(self._settings["Connect"]), b"")
        except ValueError as error:
            raise ParameterError(f"staging: Connect={error}") from None

    def _subscribe(self) -> list[Contact]:
        seconds = self._settings["OpenTimeoutSecs"]
        deadline = time.monotonic() + seconds
        while True:
            try:
                return self._greet(self._locate(), deadline - time.monotonic())
            except (_contact.AbsentError, LostError) as reason:
                self._hang_up()
                if time.monotonic() >= deadline:
                    raise StorageError(
                        f"no writer of the stream {self._name} came in {seconds:g} s "
                        f"(OpenTimeoutSecs): {reason}"
                    ) from None
            time.sleep(_RETRY_SECONDS)

    def _greet(self, contact: Contact, seconds: float) -> list[Contact]:
        self._control = self._connect(contact)
        self._control.send(_wire.HELLO)
        reply = self._control.receive(max(seconds, _SHORTEST_HANDSHAKE_SECONDS))
        if reply is None:
            raise LostError(f"{contact.endpoint} does not answer")
        with distrusting("addresses"):
            verb, endpoints = map(bytes, reply)
            if verb != _wire.WELCOME:
                raise ValueError("it is no greeting")
            _, *others = map(Endpoint.parse, json.loads(endpoints))
        for endpoint in others:
            require_keys_beyond_loopback(endpoint.host, has_keys=self._keys is not None)
        # Rank 0 is reached as it just was, which may be through a tunnel.
        return [contact, *(Contact(endpoint, contact.token) for endpoint in others)]

    def _receive(self, timeout: float | None) -> NewStep | End | None:
        if self._control is None:
            raise StateError(f"the stream {self._name} is closed")
        if not self._asked:
            self._control.send(_wire.NEXT)
            self._asked = True
        try:
            reply = self._control.receive(timeout)
        except LostError:
            return End("its connection broke", b"")
        if reply is None:
            return None
        self._asked = False
        verb, *parts = map(bytes, reply)
        if verb == _wire.END and len(parts) == 2:
            return End(parts[0][:200].decode(errors="replace"), parts[1])
        if verb != _wire.STEP or len(parts) != 2 + len(self._writers) or len(parts[0]) != 8:
            raise CorruptError(f"the writer of {self._name} sent neither a step nor the end")
        return NewStep(_wire.NUMBER.unpack(parts[0])[0], parts[1], parts[2:])

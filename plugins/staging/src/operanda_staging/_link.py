"""A reader's connection to one rank of the writer."""

import math
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from operanda.plugin import CorruptError, ParameterError, SecretError, StorageError
from operanda_staging import _wire
from operanda_staging._addresses import Contact, require_keys_beyond_loopback
from operanda_staging._keys import Keys

_REJECTED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_BROKEN = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | zmq.EVENT_CONNECT_RETRIED
_CUT_OFF = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_EVENTS = _REJECTED | _CUT_OFF | _BROKEN
_LONGEST_POLL_SECONDS = 3600
_LAST_WORDS_MS = 50
_LINGER_MS = 200
# Not -1, with which ZeroMQ throws away the unread replies when the writer hangs up.
_NEVER_MS = 2**30


class LostError(StorageError):
    """The connection could not be made, or has broken."""


class Link:
    """Never reconnects: what listens there next is not the same writer."""

    def __init__(self, contact: Contact, keys: Keys | None, patience: float) -> None:
        require_keys_beyond_loopback(contact.endpoint.host, has_keys=keys is not None)
        if keys and len(keys.peers) != 1:
            raise ParameterError("staging: a reader's CurvePeers is the writer's one certificate")
        self._contact = contact
        self._verdict: Exception | None = None
        try:
            self._socket: _wire.Socket = zmq.Context.instance().socket(zmq.DEALER)
            self._monitor: _wire.Socket = self._socket.get_monitor_socket(_EVENTS)
        except zmq.ZMQError as error:
            raise StorageError(f"cannot make a socket for {contact.endpoint}: {error}") from error
        self._socket.set(zmq.LINGER, _LINGER_MS)
        self._socket.set(zmq.RECONNECT_IVL, _NEVER_MS)
        self._socket.set(zmq.CONNECT_TIMEOUT, int(patience * 1000))
        self._socket.set(zmq.MAXMSGSIZE, _wire.LARGEST_FRAME)
        # A full queue of pings would stop the heartbeats of a reader that is only busy.
        self._socket.set(zmq.RCVHWM, 0)
        _wire.watch_peer(self._socket, patience)
        if keys:
            self._socket.set(zmq.CURVE_PUBLICKEY, keys.public)
            self._socket.set(zmq.CURVE_SECRETKEY, keys.secret)
            self._socket.set(zmq.CURVE_SERVERKEY, keys.peers[0])
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._socket.connect(f"tcp://{contact.endpoint}")

    def send(self, verb: bytes, argument: bytes = b"") -> None:
        try:
            request = [_wire.PROTOCOL, self._contact.token, verb, argument]
            self._socket.send_multipart(request, zmq.NOBLOCK)
        except zmq.Again:
            pass  # The connection is gone, which `receive` reports.

    def receive(self, timeout: float | None) -> list[memoryview] | None:
        """The next reply; None if there is none in time."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            seconds = min(max(deadline - time.monotonic(), 0), _LONGEST_POLL_SECONDS)
            ready = dict(self._poller.poll(0 if self._verdict else math.ceil(seconds * 1000)))
            if self._socket in ready:
                reply = [frame.buffer for frame in self._socket.recv_multipart(copy=False)]
                if reply[0] == _wire.REFUSED:
                    reason = str(reply[-1][:200], errors="replace", encoding="ascii")
                    raise StorageError(f"the writer at {self._contact.endpoint} refused: {reason}")
                if reply[0] != _wire.PING:
                    return reply
            elif self._verdict:
                raise self._verdict
            elif ready:
                self._verdict = self._explain(recv_monitor_message(self._monitor)["event"])
                self._socket.poll(_LAST_WORDS_MS)  # The event can overtake the last reply.
            elif time.monotonic() >= deadline:
                return None

    def fetch(self, step: int, buffer: int, offset: int, length: int) -> memoryview:
        wanted = _wire.RANGE.pack(step, buffer, offset, length)
        self.send(_wire.FETCH, wanted)
        # An interrupted call may have left its reply behind.
        while not (reply := self.receive(None)) or reply[1:2] != [wanted]:
            if reply and reply[0] not in (_wire.DATA, _wire.GONE):
                raise CorruptError("the writer answered a request for data with something else")
        if reply[0] == _wire.GONE:
            raise StorageError("the writer no longer holds the step")
        if len(reply) != 3 or len(reply[2]) != length:
            raise CorruptError(f"the writer sent {len(reply[-1])} bytes where {length} were due")
        return reply[2]

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close()

    def _explain(self, event: int) -> Exception:
        place = self._contact.endpoint
        if event & _REJECTED or (event & _CUT_OFF and not self._contact.token):
            return SecretError(
                f"the handshake with {place} failed: writer and reader both need CurveKeyFile, "
                "and either the same key or each other's public one in CurvePeers"
            )
        return LostError(f"there is no connection to the writer at {place}")

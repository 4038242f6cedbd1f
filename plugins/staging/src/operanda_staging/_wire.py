"""The messages between a reader and a writer's rank. Each is a list of byte strings.

A request is `PROTOCOL`, the token, a verb and an argument. A reply starts with its verb.

    HELLO          -> WELCOME, the endpoints of all ranks as a JSON list
    NEXT           -> STEP, number, attributes, a manifest for each rank
                      or END, failure, attributes
    FETCH, range   -> DATA, range, bytes
                      or GONE, range
    BYE

HELLO, NEXT and BYE go to rank 0. NEXT also gives up the step before. The attributes are empty if
they have not changed. PING may come at any time, and REFUSED with a reason answers a bad request.
"""

import struct
import sys

import zmq

# Arrays travel as they lie in memory.
PROTOCOL = f"Operanda staging 1, {sys.byteorder}-endian".encode()

HELLO, NEXT, FETCH, BYE = b"hello", b"next", b"fetch", b"bye"
WELCOME, STEP, END, DATA, GONE = b"welcome", b"step", b"end", b"data", b"gone"
PING, REFUSED = b"ping", b"refused"

NUMBER = struct.Struct("<Q")
RANGE = struct.Struct("<4Q")
"""Step, buffer, offset and length."""

LARGEST_REQUEST = 2**12
LARGEST_FETCH = 2**24
LARGEST_FRAME = 2**28

Socket = zmq.Socket[bytes]


def watch_peer(socket: Socket, seconds: float) -> None:
    """Drop a silent connection. ZeroMQ's own thread answers, so a busy program is not silent."""
    socket.set(zmq.HEARTBEAT_IVL, int(seconds * 250))
    socket.set(zmq.HEARTBEAT_TIMEOUT, int(seconds * 1000))

"""Feed the decoder damaged payloads, with every array index in the kernels checked.

    python fuzz.py mutate COUNT           the inputs in damaged/, then seeded changes to valid ones
    python fuzz.py atheris FOLDER [FLAG]  a guided search; FOLDER keeps what it finds

Anything but an array or an `operanda.Error` ends the run.
"""

import math
import os
import struct
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np

import operanda
from operanda_mgard import _block

MOST_VALUES = 5000
EDGES = 0, 1, 63, 64, 2**31 - 1, 2**32, 2**63 - 1, 2**63, 2**64 - 1


def valid_payloads():
    """Each lossless stage; the unframed one, where changes reach the kernels, in several shapes."""
    cases = [((17, 30), stage) for stage in ("huffman_zstd", "huffman_lz4", "cpu_lossless")]
    cases += [(shape, "huffman") for shape in ((600,), (17, 30), (6, 9, 12))]
    for shape, stage in cases:
        values = np.random.default_rng(0).standard_normal(shape)
        values.flat[0] = 1e3  # gives outliers
        spec = f"mgard:tolerance=1,mode=ABS,s=inf,threshold=0,coarsen=false,lossless_type={stage}"
        yield operanda.get_operator(spec).stages[0].encode(values)


def with_checksum(payload):
    """Mend the header's CRC, or no change to the header would get past it."""
    at = payload.find(b"MGARD")
    if at < 0 or len(payload) < at + 17:
        return payload
    (size,) = struct.unpack_from("<Q", payload, at + 5)
    checksum = zlib.crc32(payload[at + 17 :][:size])
    return payload[: at + 13] + struct.pack("<I", checksum) + payload[at + 17 :]


def decodes(payload):
    """Decode as the variable that the envelope describes. The core would hide an IndexError."""
    rank = min(int.from_bytes(payload[:8], "little"), 5)
    count = math.prod(int.from_bytes(payload[8 * n :][:8], "little") for n in range(1, rank + 1))
    dtype = np.dtype("f4" if payload[8 + 8 * rank :][:1] == b"\x09" else "f8")
    count = min(max(count, 1), MOST_VALUES)
    try:
        result = _block.unpack(memoryview(with_checksum(payload)), (count,), dtype)
    except operanda.Error:
        return False
    assert result.nbytes == count * dtype.itemsize
    return True


def mutated(payload, rng):
    data = bytearray(payload)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(rng.choice([200, len(data)])))
        match rng.integers(4):
            case 0:
                data[at : at + 1] = rng.bytes(1)
            case 1:  # a field of the Huffman block, which is aligned to the end
                at += (len(data) - at) % 8
                data[at : at + 8] = struct.pack("<Q", EDGES[rng.integers(len(EDGES))])
            case 2:
                data[at : at + 16] = rng.bytes(16)
            case 3 if at:
                data[at:] = data[at + int(rng.choice([1, 8, len(data)])) :]
    return bytes(data)


def mutate(count):
    for path in sorted(Path(__file__).with_name("damaged").iterdir()):
        assert not decodes(path.read_bytes()), path.name
    payloads, rng = list(valid_payloads()), np.random.default_rng(0)
    assert all(map(decodes, payloads))
    decoded = sum(decodes(mutated(payloads[n % len(payloads)], rng)) for n in range(int(count)))
    print(decoded, "decoded")


def search(folder, *flags):
    import atheris

    # numba cannot compile instrumented code, so only the files without kernels guide the search.
    guides = "_block", "_cursor", "_decoder", "_header", "_huffman", "_lossless"
    for index, payload in enumerate(valid_payloads()):
        decodes(payload)
        Path(folder, f"valid-{index}").write_bytes(payload)
    for name in guides:
        module = sys.modules[f"operanda_mgard.{name}"]
        for item in list(vars(module).values()):
            if getattr(item, "__module__", None) == module.__name__:
                for function in vars(item).values() if isinstance(item, type) else [item]:
                    if hasattr(function, "__code__"):
                        atheris.instrument_func(function)
    atheris.Setup([sys.argv[0], folder, *flags], decodes)
    atheris.Fuzz()


if __name__ == "__main__":
    # numba's cache does not tell checked kernels from the usual ones.
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=cache)
        {"mutate": mutate, "atheris": search}[sys.argv[1]](*sys.argv[2:])

"""The bytes: what MGARD-X needs of our streams, its variants that we meet, and damage."""

import math
import struct
import subprocess
import sys
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import zstandard

import operanda
from operanda.plugin import block_operators
from operanda_mgard import _header, _huffman
from operanda_mgard._cursor import StreamCursor
from operanda_mgard._encoder import Encoder

FLOAT64 = np.dtype(np.float64)


def waves(shape):
    return np.sin(sum(np.indices(shape)) / 7) / 20


def encode(array, **pairs):
    defaults = {"tolerance": 0.01, "mode": "ABS", "s": "inf", "threshold": 0}
    return operanda.get_operator("mgard", **defaults | pairs).encode(array)


def split(data):
    """The header of the stream in `data`, and its records."""
    cursor = StreamCursor(data[data.index(b"MGARD") :])
    return _header.unpack(cursor), bytes(cursor.rest())


def block_of(shape, records, *, s=math.inf, compressor=5, fields=b"", version=(1, 6, 0)):
    """An ADIOS2 block of float64 at tolerance 0.01. `fields` override those of the header."""
    header = _header.Header(shape, FLOAT64, s, 0.01, compressor, 8192, 20480)
    message = _header.pack(header)[17:] + fields
    envelope = struct.pack(
        f"<4B{len(shape) + 1}Qi4B", 3, 1, 0, 0, len(shape), *shape, 10, *version, 1
    )
    preamble = b"MGARD" + struct.pack("<QI", len(message), zlib.crc32(message))
    return envelope + preamble + message + records


def records_of(array, tolerance=0.01, s=math.inf):
    """As MGARD-X writes them: with its one dictionary size, however many outliers that leaves."""
    with mock.patch.object(_huffman, "_DICTIONARY_SIZES", (8192,)):
        return split(Encoder(array, s).stream(tolerance, _header.HUFFMAN_ZSTD))[1]


def bit_by_bit(block):
    """The bins of a Huffman block, by the definition in docs/mgard.md and none of our kernels."""
    count, size, chunk_length = struct.unpack_from("<Qii", block)
    fields = iter(np.frombuffer(block[16:], "<u8").tolist())

    def take(length):
        return [next(fields) for _ in range(length)]

    chunks = take(next(fields))
    tables = take(next(fields) // 8)
    first, entry, keys = tables[:64], tables[64:128], tables[128:]
    bits = "".join(f"{word:064b}" for word in take(next(fields)))
    symbols, half = [], len(chunks) // 2
    for length, start in zip(chunks[:half], chunks[half:], strict=True):
        assert len(symbols) % chunk_length == 0
        value = n = 0
        for bit in bits[64 * start :][:length]:
            value, n = 2 * value + int(bit), n + 1
            if value >= first[n]:
                symbols.append(keys[entry[n] + value - first[n]])
                value = n = 0
    outliers = take(next(fields))
    for index, symbol in zip(outliers, take(len(outliers)), strict=True):
        symbols[index] = symbol - 2**64 * (symbol >> 63)
    assert len(symbols) == count and next(fields, None) is None
    return np.array(symbols) - size // 2


def some_bins(kind):
    rng = np.random.default_rng(0)
    if kind == "long codes":
        return rng.permutation(np.repeat(np.arange(22), (1.62 ** np.arange(22)).astype(int)))
    return {
        "one symbol": np.zeros(100, np.int64),
        "a few outliers": np.r_[rng.integers(-4096, 4096, 3000), -4097, 4096, 2**60, -(2**60)],
        "a large dictionary": rng.integers(-30000, 30000, 3000),
        "only outliers": rng.integers(2**30, 2**40, 300),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["one symbol", "long codes", "a few outliers", "a large dictionary", "only outliers"]
)
def test_huffman_block_follows_the_format(kind):
    bins = some_bins(kind)
    block, size = _huffman.encode(bins)
    np.testing.assert_array_equal(bit_by_bit(block), bins)
    np.testing.assert_array_equal(_huffman.decode(block, len(bins), size), bins)


def test_streams_avoid_all_that_ends_mgard_x():
    rng, coded = np.random.default_rng(0), 0
    for _ in range(200):
        shape = tuple(rng.choice([1, 2, 2, 3, 4, 9, 30], rng.integers(1, 5)).tolist())
        array = waves(shape) + 10.0 ** rng.integers(-9, 2) * rng.standard_normal(shape)
        block = encode(array, tolerance=10.0 ** rng.integers(-11, 0), s=rng.choice(["inf", "0"]))
        if block_operators(block) == ("null",):
            continue
        coded += 1
        header, record = split(block)
        body_length, block_length = struct.unpack_from("<QQ", record)
        assert len(header.shape) <= 3 and min(header.shape) >= 3 and header.subdomain is None
        assert body_length == len(record) - 8 < array.nbytes
        assert block_length == len(zstandard.decompress(record[16:])) <= 8 * array.size
    assert 20 < coded < 180


@pytest.mark.parametrize("shape", [(9, 8, 7, 10), (5, 6, 7, 5, 8)], ids=str)
def test_streams_of_four_and_five_axes_are_read(shape):
    array = waves(shape)
    back = operanda.decode(block_of(shape, records_of(array)), shape, FLOAT64)
    assert 0 < np.abs(back - array).max() <= 0.01


@pytest.mark.parametrize("s", [math.inf, 0.0])
@pytest.mark.parametrize("method", [1, 2])
def test_subdomains_are_read_whether_coded_or_plain(method, s):
    array = waves((70, 75))
    columns = [slice(None)] if method == 1 else [slice(40), slice(40, None)]
    plain, *others = [array[r, c] for r in (slice(40), slice(40, None)) for c in columns]
    each = 0.01 if s else 0.01 / math.sqrt(len(others) + 1)
    records = struct.pack("<Q", plain.nbytes) + plain.tobytes()
    records += b"".join(records_of(piece, each, s) for piece in others)
    cut = bytes([7 << 3 | 2, 4, 1 << 3, method, 3 << 3, 40])
    error = operanda.decode(block_of((70, 75), records, s=s, fields=cut), (70, 75), FLOAT64) - array
    assert not error[:40, :40].any()
    assert 0 < (np.abs(error).max() if s else np.sqrt(np.mean(error**2))) <= 0.01


def test_mgard_1_5_is_read_only_where_its_bins_are_the_same():
    array, old = waves((40, 50)), (1, 5, 2)
    back = operanda.decode(block_of((40, 50), records_of(array), version=old), (40, 50), FLOAT64)
    assert np.abs(back - array).max() <= 0.01
    block = block_of((40, 50), records_of(array, s=0.0), s=0.0, version=old)
    with pytest.raises(operanda.UnsupportedError, match=r"MGARD 1\.5 and has s=0"):
        operanda.decode(block, (40, 50), FLOAT64)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"compressor": 4}, "nvCOMP's LZ4 container"),
        ({"compressor": 2}, "cpu_lossless"),
        ({"fields": bytes.fromhex("12 02 0802")}, "format version"),
        ({"fields": bytes.fromhex("22 02 1801")}, "explicit node coordinates"),
        ({"fields": bytes.fromhex("3a 06 0801 1001 1820")}, "axis other than the first"),
        ({"fields": bytes.fromhex("3a 02 0803")}, "varying size"),
        ({"fields": bytes.fromhex("42 02 1002")}, "hierarchy"),
        ({"fields": bytes.fromhex("5a 04 0801 1005")}, "reordered"),
    ],
)
def test_other_variants_are_refused_by_name(change, named):
    block = block_of((40, 50), records_of(waves((40, 50))), **change)
    with pytest.raises(operanda.UnsupportedError, match=named):
        operanda.decode(block, (40, 50), FLOAT64)


@pytest.mark.parametrize("length", [0, 2**40])
def test_block_that_adios2_left_unfinished_is_an_error(length):
    # It ignores MGARD-X's failure on incompressible data, and stores a header and stale memory.
    block = block_of((40, 50), struct.pack("<Q", length) + bytes(15000))
    with pytest.raises(operanda.CorruptError):
        operanda.decode(block, (40, 50), FLOAT64)


@pytest.mark.parametrize("stage", ["huffman_zstd", "huffman_lz4", "cpu_lossless"])
def test_no_changed_byte_gives_other_values(stage):
    array = waves((30, 40))
    block = encode(array, lossless_type=stage)
    whole = operanda.decode(block, array.shape, FLOAT64)
    for at in range(len(block)):
        damaged = bytearray(block)
        damaged[at] ^= 1 << at % 8
        try:
            back = operanda.decode(damaged, array.shape, FLOAT64)
        except operanda.Error:
            continue
        np.testing.assert_array_equal(back, whole, f"byte {at}")


def test_no_kernel_leaves_its_arrays_on_damaged_input():
    command = [sys.executable, str(Path(__file__).with_name("fuzz.py")), "mutate", "6000"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 100 < int(done.stdout.split()[0]) < 5000, "changes should both pass and fail the checks"

import struct

import blosc2
import numpy as np
import pytest

import operanda
import operanda_blosc
from operanda.testing import OperatorSuite, smooth

CHUNK_START = 4 + 8 + 3 + 8


class TestBlosc(OperatorSuite):
    name = "blosc"
    settings = [
        {},
        {"compressor": "zstd", "doshuffle": "BLOSC_BITSHUFFLE", "threshold": 0, "nthreads": 2},
        {"compressor": "lz4", "doshuffle": "BLOSC_NOSHUFFLE", "blocksize": 1000},
        {"compressor": "lz4hc", "compression_level": 9},
        {"compressor": "zlib", "blocksize": 3},
        {"clevel": 0},
    ]
    libraries = ["blosc2"]


def encode(array, **pairs):
    return operanda.get_operator("blosc", **pairs).encode(array)


@pytest.mark.parametrize("compressor", ["blosclz", "lz4", "zlib", "zstd"])
def test_chunk_has_the_chosen_codec_and_type_size(compressor):
    array = smooth((64, 64), "i4")
    chunk = encode(array, compressor=compressor, clevel=5)[CHUNK_START:]
    assert blosc2.get_clib(chunk).lower() == compressor
    assert chunk[3] == 4
    assert blosc2.decompress2(chunk) == array.tobytes()


@pytest.mark.parametrize(("name", "code"), [("NOSHUFFLE", 0), ("SHUFFLE", 1), ("BITSHUFFLE", 2)])
def test_chunk_has_the_chosen_shuffle_and_block_size(name, code):
    pairs = {"doshuffle": f"blosc_{name}", "blocksize": "4KiB"}
    chunk = encode(smooth((64, 64), "u1"), **pairs)[CHUNK_START:]
    assert max(chunk[16:22]) == code
    assert blosc2.get_cbuffer_sizes(chunk)[2] == 4096


def test_block_under_the_threshold_is_only_copied():
    array = np.zeros(100)
    assert encode(array, threshold=801)[CHUNK_START - 8 :] == bytes(8) + array.tobytes()
    assert len(encode(array, threshold=800)) < 200


def test_snappy_is_refused_with_the_choices():
    with pytest.raises(operanda.ParameterError, match="zstd"):
        encode(np.zeros(4), compressor="snappy")


def test_one_thread_means_one_core():
    assert not operanda.get_operator("blosc:nthreads=1").parallel
    assert operanda.get_operator("blosc").parallel


def test_large_block_is_several_chunks_on_several_threads(monkeypatch):
    monkeypatch.setattr(operanda_blosc, "_CHUNK_BYTES", 4096)
    monkeypatch.setattr(operanda_blosc, "_UNTILED_BYTES", 4096)
    array = smooth((1300,))
    block = encode(array, nthreads=2)
    assert struct.unpack_from("<II", block, CHUNK_START - 8) == (0, 3)
    np.testing.assert_array_equal(operanda.decode(block, array.shape, "f8"), array)


def test_old_layout_of_one_blosc1_chunk():
    array = np.arange(50.0)
    only_copied = struct.pack("<4B3i", 2, 1, 0b10, 8, 400, 400, 416) + array.tobytes()
    block = bytes([0, 1, 0, 0]) + struct.pack("<Q3B", 400, 1, 21, 0) + only_copied
    np.testing.assert_array_equal(operanda.decode(block, (50,), "f8"), array)


@pytest.mark.parametrize(("offset", "value"), [(2, 0b11000101), (16, 200), (31, 0x08)])
def test_chunk_cannot_make_blosc_load_a_plugin(offset, value):
    block = bytearray(encode(np.arange(500.0)))
    block[CHUNK_START + offset] = value
    with pytest.raises(operanda.UnsupportedError, match="plugin"):
        operanda.decode(block, (500,), "f8")


def test_blosc_is_told_to_release_the_gil():
    encode(np.zeros(100))
    assert blosc2.set_releasegil(True)

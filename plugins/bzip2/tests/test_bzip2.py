import bz2
import struct

import numpy as np
import pytest

import operanda
import operanda_bzip2
from operanda.plugin import block_operators
from operanda.testing import OperatorSuite, smooth


class TestBzip2(OperatorSuite):
    name = "bzip2"
    settings = [{}, {"blockSize100k": 9, "verbosity": 0, "workFactor": 30}]

    def sample(self, dtype=None):
        return super().sample(dtype).round()


def test_block_size_reaches_the_stream():
    block = operanda.get_operator("bzip2:blocksize100k=7").encode(np.zeros(100))
    assert block[36:40] == b"BZh7"


def test_block_that_would_grow_is_stored_plain():
    block = operanda.get_operator("bzip2").encode(np.arange(3))
    assert block_operators(block) == ("null",)


@pytest.mark.parametrize(("nbytes", "lengths"), [(2500, [1000, 1000, 500]), (1000, [1000, 0])])
def test_batches(nbytes, lengths, monkeypatch):
    monkeypatch.setattr(operanda_bzip2, "_BATCH_BYTES", 1000)
    array = smooth((nbytes,), "u1") // 50
    block = operanda.get_operator("bzip2").encode(array)
    assert struct.unpack_from("<QQ", block, 4) == (nbytes, len(lengths))
    table = list(struct.iter_unpack("<4I", block[20 : 20 + 16 * len(lengths)]))
    assert [row[1] for row in table] == lengths
    for start, length, offset, stored in table:
        assert bz2.decompress(block[offset : offset + stored]) == array[start:][:length].tobytes()
    np.testing.assert_array_equal(operanda.decode(block, array.shape, "u1"), array)


def test_stream_larger_than_stated_is_not_unpacked():
    stream = bz2.compress(bytes(10**6))
    block = bytes([1, 1, 0, 0]) + struct.pack("<QQ4I", 8, 1, 0, 8, 36, len(stream)) + stream
    with pytest.raises(operanda.CorruptError, match="stated size"):
        operanda.decode(block, (1,), "f8")

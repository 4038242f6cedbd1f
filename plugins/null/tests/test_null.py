import struct

import numpy as np

import operanda
from operanda.plugin import Arrival, make_block, open_reader, open_writer
from operanda.testing import OperatorSuite


class TestNullOperator(OperatorSuite):
    name = "null"


def test_block_is_a_header_and_the_plain_bytes():
    array = np.arange(5, dtype="i2")
    expected = bytes([127, 1, 0, 0]) + struct.pack("<Q", 10) + array.tobytes()
    assert operanda.get_operator("null").encode(array) == expected


def test_engine_takes_any_parameter_and_stores_nothing(tmp_path):
    with open_writer(tmp_path / "run.bp", "NullCore", {"NumAggregators": 4}) as writer:
        writer.begin_step()
        writer.put(make_block("T", "f8", (3,)), np.zeros(3))
        writer.put_attribute("T/units", "K")
        writer.end_step()
    assert not list(tmp_path.iterdir())


def test_reader_has_no_steps(tmp_path):
    with open_reader(tmp_path / "run.bp", "null") as reader:
        assert reader.wait(0, None) is Arrival.ENDED
        assert (reader.names(), reader.attributes(-1)) == ([], {})

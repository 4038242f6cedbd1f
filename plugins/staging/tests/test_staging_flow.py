"""The queue, and what each side does when the other is late, slow or dead."""

import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import numpy as np
import pytest

import operanda
from operanda.plugin import (
    Arrival,
    Operator,
    as_attribute,
    make_block,
    open_reader,
    open_writer,
    registered,
)

LONG = 100

WRITER = """
import sys, numpy as np
from operanda.plugin import make_block, open_writer
with open_writer(sys.argv[1], "staging") as writer:
    for step, _ in enumerate(iter(sys.stdin.readline, "")):
        writer.begin_step()
        writer.put(make_block("a", "i8", (300_000,)), np.full(300_000, step))
        writer.end_step()
"""
STALLING_READER = """
import sys
from operanda.plugin import open_reader
reader = open_reader(sys.argv[1], "staging", streaming=True)
reader.wait(0, None)
print("reading", flush=True)
sys.stdin.read()
"""


@pytest.fixture
def name(tmp_path):
    return str(tmp_path / "run")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def pool(stack):
    return stack.enter_context(ThreadPoolExecutor(1))


@pytest.fixture
def writer_of(name, pool, stack):
    return lambda **pairs: stack.enter_context(open_writer(name, "staging", pairs))


@pytest.fixture
def reader_of(name, stack):
    return lambda **pairs: stack.enter_context(open_reader(name, "staging", pairs, streaming=True))


@pytest.fixture
def start(name, stack):
    def start(program):
        command = [sys.executable, "-c", textwrap.dedent(program), name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        process = stack.enter_context(subprocess.Popen(command, **pipes))
        stack.callback(process.kill)
        return process

    return start


def write(writer, *steps):
    for step in steps:
        writer.begin_step()
        writer.put(make_block("a", "i8", (4,)), np.full(4, step))
        writer.put_attribute(f"seen {step}", as_attribute(step))
        writer.end_step()


def take(reader):
    step = reader.step_count()
    assert reader.wait(step, LONG) is Arrival.READY
    return reader.read(reader.find(step, "a"))[-1]


def is_blocked(future):
    return not wait([future], 0.2).done


def test_a_full_queue_blocks_until_the_slowest_reader_moves_on(writer_of, reader_of, pool):
    writer = writer_of(QueueLimit=2, RendezvousReaderCount=2)
    quick, slow = reader_of(), reader_of()
    write(writer, 0, 1)
    third = pool.submit(write, writer, 2)
    assert [take(quick), take(quick), take(slow)] == [0, 1, 0]
    assert quick.wait(2, 0.01) is Arrival.NOT_READY
    assert is_blocked(third)
    assert [take(slow), take(slow), take(quick)] == [1, 2, 2]
    third.result(LONG)
    closing = pool.submit(writer.close)
    assert is_blocked(closing)
    assert [reader.wait(3, LONG) for reader in (quick, slow, slow)] == [Arrival.ENDED] * 3
    closing.result(LONG)


def test_discard_drops_the_oldest_unread_step_and_no_attribute(writer_of, reader_of):
    writer = writer_of(QueueLimit=3, QueueFullPolicy="discard")
    reader = reader_of()
    write(writer, 0)
    assert reader.wait(0, LONG) is Arrival.READY
    write(writer, *range(1, 9))
    assert reader.read(reader.find(0, "a"))[0] == 0
    assert [take(reader), take(reader)] == [7, 8]
    assert list(reader.attributes(2)) == [f"seen {step}" for step in range(9)]
    with pytest.raises(operanda.StateError, match="cannot go back"):
        reader.variables(1)


def test_discard_drops_the_new_step_if_all_others_are_being_read(writer_of, reader_of):
    writer = writer_of(QueueLimit=1, QueueFullPolicy="Discard")
    reader = reader_of()
    write(writer, 0)
    assert take(reader) == 0
    write(writer, 1)
    assert reader.wait(1, 0.1) is Arrival.NOT_READY


def test_a_late_reader_starts_with_the_queue(writer_of, reader_of):
    writer = writer_of(RendezvousReaderCount=0)
    write(writer, *range(5))
    reader = reader_of()
    assert [take(reader), take(reader)] == [3, 4]
    assert "seen 0" in reader.attributes(1)


def test_the_end_outlives_the_writer_and_brings_the_last_attributes(writer_of, reader_of, tmp_path):
    writer, reader = writer_of(), reader_of()
    assert reader.wait(0, 0) is Arrival.NOT_READY
    writer.put_attribute("last", "word")
    writer.close()
    assert list(tmp_path.iterdir()) == []
    assert reader.wait(0, None) is Arrival.ENDED
    assert reader.attributes(-1) == {"last": "word"}


def test_each_side_gives_up_on_an_absent_other(writer_of, reader_of, tmp_path):
    with pytest.raises(operanda.StorageError, match="no writer.*run.staging does not exist"):
        reader_of(OpenTimeoutSecs=0.1)
    with pytest.raises(operanda.StorageError, match="0 of 1.*RendezvousReaderCount=0"):
        write(writer_of(OpenTimeoutSecs=0.1), 0)
    assert list(tmp_path.iterdir()) == []


def test_close_can_give_up_on_a_reader(writer_of, reader_of):
    writer, _ = writer_of(CloseTimeoutSecs=0.1), reader_of()
    write(writer, 0)
    with pytest.warns(operanda.OperandaWarning, match="1 reader"):
        writer.close()


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_reader_does_not_hold_the_writer(writer_of, start, fate):
    writer = writer_of(QueueLimit=1, PeerTimeoutSecs=LONG if fate == signal.SIGKILL else 2)
    reader = start(STALLING_READER)
    write(writer, 0)
    assert reader.stdout.readline() == b"reading\n"
    reader.send_signal(fate)
    write(writer, 1, 2, 3)
    writer.close()


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_writer_ends_the_stream(start, reader_of, fate):
    writer = start(WRITER)
    reader = reader_of(PeerTimeoutSecs=LONG if fate == signal.SIGKILL else 2)
    writer.stdin.write(b"\n")
    assert take(reader) == 0
    writer.send_signal(fate)
    with pytest.warns(operanda.OperandaWarning, match="did not close"):
        assert reader.wait(1, None) is Arrival.ENDED


def test_a_dead_writers_data_and_name(start, reader_of, writer_of):
    writer = start(WRITER)
    reader = reader_of()
    writer.stdin.write(b"\n")
    assert reader.wait(0, LONG) is Arrival.READY
    with pytest.raises(operanda.StateError, match="another writer"):
        writer_of()
    writer.kill()
    writer.wait()
    with pytest.raises(operanda.StorageError, match="variable 'a'.*no connection"):
        reader.read(reader.find(0, "a"))
    with pytest.raises(operanda.StorageError, match="has died"):
        reader_of(OpenTimeoutSecs=0)
    successor, reader = writer_of(), reader_of()
    write(successor, 7)
    assert take(reader) == 7


class Narrow(Operator):
    """Keeps small whole numbers as bytes."""

    name = "narrow"
    tile_bytes = 2**20

    def encode(self, array):
        return array.astype("u1").tobytes()

    def decode(self, payload, shape, dtype):
        return np.frombuffer(payload, "u1").astype(dtype)


def test_operators_tiles_and_arrays_larger_than_a_request(writer_of, reader_of):
    field = (np.arange(2 * 2200 * 1000) % 251).astype("f8").reshape(2, 2200, 1000)
    writer, reader = writer_of(), reader_of()
    with registered(Narrow):
        writer.begin_step()
        writer.put(make_block("plain", "f8", field.shape), field)
        writer.put(make_block("tall", "f8", (4400, 1000)), field.reshape(4400, 1000))
        narrow = operanda.get_operator("narrow")
        writer.put(make_block("narrow", "f8", field.shape, operator=narrow), field)
        writer.end_step()
        assert reader.wait(0, LONG) is Arrival.READY
        for name in "plain", "narrow":
            stored = reader.find(0, name)
            box = reader.read(stored, (1, 5, 7), (1, 2000, 30))
            np.testing.assert_array_equal(box, field[1:, 5:2005, 7:37])
            assert (stored.block_count, stored.extremes()) == (1, (0, 250))
    assert np.array_equal(reader.read(reader.find(0, "tall")), field.reshape(4400, 1000))
    assert len(stored.counts) > 1 and stored.stored_bytes < field.nbytes / 7
    assert reader.operators_of(stored, 0) == ("narrow",)

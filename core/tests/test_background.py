import subprocess
import sys
import threading
import warnings
import weakref

import numpy as np
import pytest

import operanda
from operanda.plugin import BackgroundWriter, Scheduler, Writer, make_block

KIB = 2**10


class Recorder(Writer):
    """Notes each call. Puts wait for `go`, and that of the variable `bad` fails."""

    def __init__(self, log=None):
        self.log = [] if log is None else log
        self.go, self.ended = threading.Event(), threading.Event()
        self.go.set()
        self.data = []

    def put(self, block, data):
        assert self.go.wait(60)
        if block.name == "bad":
            raise operanda.StorageError("the disk is full")
        self.log.append(block.name)
        self.data.append(data)

    def put_attribute(self, name, value):
        self.log.append((name, value))

    def end_step(self):
        self.log.append("end")
        self.ended.set()

    def close(self):
        self.log.append("close")

    def abort(self, cause):
        self.log.append("abort")


def behind(inner, **options):
    return BackgroundWriter(lambda comm: inner, **options)


def step(writer, name, array=None):
    array = np.zeros(KIB, np.uint8) if array is None else array
    writer.begin_step()
    writer.put(make_block(name, array.dtype, array.shape), array)
    writer.end_step()


def test_the_program_goes_on_and_may_reuse_its_array():
    inner, array = Recorder(), np.arange(4.0)
    inner.go.clear()
    with behind(inner) as writer:
        writer.put_attribute("units", "K")
        step(writer, "a", array)
        array[:] = -1
        assert "end" not in inner.log
        inner.go.set()
        writer.drain()
        assert inner.log == [("units", "K"), "a", "end"]
    writer.close()
    assert inner.log[3:] == ["close"] and inner.data[0].tolist() == [0, 1, 2, 3]


def test_the_buffer_is_never_exceeded_and_overflow_is_reported_once():
    inner, scheduler, large = Recorder(), Scheduler(2 * KIB), np.zeros(3 * KIB, np.uint8)
    scheduler.end_calculation()
    with behind(inner, scheduler=scheduler) as writer:
        step(writer, "a")
        step(writer, "b")
        with pytest.warns(operanda.OperandaWarning, match="no room for 'c'"):
            step(writer, "c")
        with warnings.catch_warnings(action="error"):
            step(writer, "d")
            step(writer, "e", large)
    assert scheduler.peak == 2 * KIB and scheduler.held == 0
    assert inner.log[:-1:2] == list("abcde") and inner.data[-1] is large


def test_large_copies_reuse_memory_but_never_past_the_buffer():
    scheduler, array = Scheduler(3 * 2**20), np.zeros(2**21, np.uint8)
    first = scheduler.hold(array, array.dtype)
    assert scheduler.hold(array, array.dtype) is None
    scheduler.let_go(first)
    assert scheduler.hold(array + 1, array.dtype) is first and first.all()
    scheduler.let_go(first)
    first = weakref.ref(first)
    assert scheduler.hold(array[1:], array.dtype) is not None and first() is None


def test_data_moves_only_during_calculation_and_by_priority():
    log, scheduler = [], Scheduler()
    low, high = Recorder(log), Recorder(log)
    scheduler.end_calculation()
    with (
        behind(low, scheduler=scheduler, priority=1) as first,
        behind(high, scheduler=scheduler, priority=2) as second,
    ):
        step(first, "low")
        step(second, "high")
        step(second, "high")
        assert not low.ended.wait(0.05) and log == []
        scheduler.begin_calculation()
        assert low.ended.wait(60)
        assert log == ["high", "end", "high", "end", "low", "end"]


def test_a_step_is_finished_within_its_iterations():
    inner, scheduler = Recorder(), Scheduler()
    scheduler.end_calculation()
    with behind(inner, scheduler=scheduler, iterations=2) as writer:
        step(writer, "a")
        scheduler.end_iteration()
        scheduler.end_iteration()
        assert inner.log == []
        scheduler.end_iteration()
        assert inner.log == ["a", "end"]


@pytest.mark.parametrize("call", ["begin_step", "flush", "drain", "close"])
def test_an_error_is_raised_by_the_next_call(call):
    inner, scheduler = Recorder(), Scheduler()
    writer = behind(inner, scheduler=scheduler, iterations=0)
    inner.go.clear()
    for name in ("a", "bad", "later"):
        step(writer, name)
    inner.go.set()
    scheduler.end_iteration()
    with pytest.raises(operanda.StorageError, match="in the background: the disk is full"):
        getattr(writer, call)()
    assert inner.log == ["a", "end", "abort"] and scheduler.held == 0
    with pytest.raises(operanda.StateError):
        writer.begin_step()


def test_abort_keeps_ended_steps_and_drops_the_open_one():
    inner, scheduler = Recorder(), Scheduler()
    scheduler.end_calculation()
    writer = behind(inner, scheduler=scheduler)
    step(writer, "a")
    writer.begin_step()
    writer.abort(KeyboardInterrupt())
    assert inner.log == ["a", "end", "abort"]


def test_a_program_that_forgets_to_close_loses_no_ended_step():
    program = """if True:
        from operanda.plugin import BackgroundWriter, Scheduler, Writer
        class Loud(Writer):
            put = put_attribute = close = None
            def end_step(self): print("committed")
        scheduler = Scheduler()
        scheduler.end_calculation()
        BackgroundWriter(lambda comm: Loud(), scheduler=scheduler).end_step()
    """
    assert subprocess.check_output([sys.executable, "-c", program], timeout=60) == b"committed\n"

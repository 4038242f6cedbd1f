"""Stops a writer at every point in turn: `crash_points.py kill|full|interrupt FOLDER`.

Prints the number of points. Each run is a forked child that overwrites a data set, and then
appends to it in place of its last step.
"""

import errno
import itertools
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

from simulation import whole_steps, write_step

import operanda

_UNTOUCHED, _STOPPED = 0, 3


def session(path, mode, steps, note=lambda _: None, **pairs):
    io = operanda.Adios().declare_io("run")
    io.set_parameters(pairs)
    with operanda.Stream(io, path, mode) as stream:
        for _ in range(steps):
            note(write_step(stream) + 1)


def at_a_file_call(point, calls, stop):
    """Call `stop` in place of the file call numbered `point`. A write is then half done."""

    def guarded(call):
        def run(*arguments):
            if next(calls) == point:
                if call.__name__ == "pwrite":
                    call(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
                stop()
            return call(*arguments)

        return run

    for name in ("open", "pwrite", "ftruncate", "unlink", "rename"):
        setattr(os, name, guarded(getattr(os, name)))


def at_a_line(point, lines):
    """Raise `KeyboardInterrupt` at a line of the code that commits."""

    def trace(frame, event, _):
        if event == "line" and next(lines) == point:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_name in ("end_step", "commit", "close") else None

    sys.settrace(trace)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def disk_full():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def victim(how, point, path, pipe):
    def note(steps):
        os.write(pipe, bytes([steps]))

    passed = itertools.count()
    if how == "interrupt":
        session(path, "w", 2, note)
        at_a_line(point, passed)
    else:
        at_a_file_call(point, passed, die if how == "kill" else disk_full)
    expected = KeyboardInterrupt if how == "interrupt" else operanda.StorageError
    try:
        if how != "interrupt":
            session(path, "w", 2, note)
        note(1)
        session(path, "a", 1, note, AppendAfterSteps=1)
    except expected:
        return _STOPPED
    return _STOPPED if next(passed) > point else _UNTOUCHED


def try_point(how, point, path):
    """Whether the writer got through untouched."""
    shutil.rmtree(path, ignore_errors=True)
    session(path, "w", 1)
    source, sink = os.pipe()
    if not (child := os.fork()):
        try:
            os._exit(victim(how, point, path, sink))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    os.close(sink)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    finished = (b"\0" + os.read(source, 99))[-1]
    os.close(source)
    assert status in (_UNTOUCHED, -signal.SIGKILL if how == "kill" else _STOPPED), (point, status)
    has_index = (path / "md.idx").exists() and (path / "md.idx").stat().st_size >= 64
    steps = whole_steps(operanda, path) if finished or has_index else 0
    assert finished <= steps <= finished + 1, (point, finished, steps)
    session(path, "a", 1)
    assert whole_steps(operanda, path) == steps + 1, point
    return status == _UNTOUCHED


if __name__ == "__main__":
    target = Path(sys.argv[2]) / "run.bp"
    print(next(point for point in itertools.count() if try_point(sys.argv[1], point, target)))

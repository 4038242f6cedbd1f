"""Programs for mpiexec: `ranks.py NAME PATH [KEY=VALUE...]` runs the function of that name."""

import sys

import numpy as np
from mpi4py import MPI

import operanda as adios2

comm = MPI.COMM_WORLD
rank, size = comm.rank, comm.size
ROWS, COLUMNS = 48, 64


def field(step):
    return np.sin(np.arange(ROWS * COLUMNS) / 40 + step).reshape(ROWS, COLUMNS)


def share():
    first, end = ROWS * rank // size, ROWS * (rank + 1) // size
    return [first, 0], [end - first, COLUMNS], slice(first, end)


def every_shape(path, parameters, mode="w"):
    io = adios2.Adios(comm).declare_io("io")
    io.set_parameters(parameters)
    local = io.define_variable("rank", np.int32(0), [adios2.LocalValueDim])
    joined = io.define_variable("joined", 0.0, [adios2.JoinedDim, 2], [], [rank + 1, 2])
    start, count, rows = share()
    with adios2.Stream(io, path, mode) as out:
        for _ in out.steps(2):
            step = out.current_step()
            for name, spec in ("field", None), ("null", "null"), ("zfp", "zfp:accuracy=1e-4"):
                out.write(name, field(step)[rows], [ROWS, COLUMNS], start, count, spec and [spec])
            out.write(local, 10 * step + rank)
            out.write(joined, np.full((rank + 1, 2), float(rank)))
            if rank % 2:
                out.write("local", np.full(rank + step, rank), count=[rank + step])
            if rank == size - 1:
                out.write("label", f"step {step}")
                out.write("ranks", size)
            out.write_attribute(f"from {rank}", rank)


def append(path, parameters):
    every_shape(path, parameters, "a")


def read_in_parallel(path, parameters):
    start, count, rows = share()
    with adios2.Stream(path, "r", comm) as stream:
        for step, _ in enumerate(stream.steps()):
            assert np.array_equal(stream.read("field", start, count), field(step)[rows])
            assert np.abs(stream.read("zfp", start, count) - field(step)[rows]).max() <= 1e-4
    assert step == 3
    with adios2.FileReader(path, comm) as reader:
        assert reader.read("ranks", step_selection=[0, 4]).tolist() == [4, 4, 3, 3]
        writers = [block["WriterID"] for block in reader.engine.blocks_info("local", 0)]
        assert writers == ["1", "3"]


def idle_ranks(path, parameters):
    """No steps are named, and only one rank has anything to write."""
    for mode, busy in ("w", size - 1), ("a", 0):
        with adios2.Stream(path, mode, comm) as out:
            if rank == busy:
                out.write("v", np.full(2, busy))


def failures(path, parameters):
    """One rank fails in each phase. Prints what every rank then raised."""

    def fail(phase):
        if phase == "open":
            adios2.Stream(f"{sys.argv[0]}/inside-a-file.bp", "w", comm)
        if phase == "read":
            adios2.FileReader(f"{path}/absent.bp", comm)
        with adios2.Stream(f"{path}/{phase}.bp", "w", comm) as out:
            for step, _ in enumerate(out.steps(2)):
                out.write("v", np.full(2, step), [2 * size], [2 * rank], [2])
                if (phase, rank, step) == ("in a step", 1, 1):
                    raise ZeroDivisionError("the solver diverged")
                if (phase, rank, step) == ("bad data", 0, 1):
                    out.write("v", np.full(2, 0.5))
            if (phase, rank) == ("before close", size - 1):
                raise ZeroDivisionError("the solver diverged")

    for phase in ("open", "read", "in a step", "bad data", "before close"):
        try:
            fail(phase)
            outcome = "nothing"
        except adios2.Error:
            outcome = "Error"
        except ZeroDivisionError:
            outcome = "own"
        outcomes = comm.gather(outcome)
        if rank == 0:
            print(f"{phase}:", *outcomes)


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2], dict(pair.split("=") for pair in sys.argv[3:]))

"""What goes wrong on one rank is raised on all, and MPI's own rules are kept."""

import textwrap

import pytest

import operanda

PRELUDE = """
import errno, os, resource, sys
import numpy as np, operanda
from mpi4py import MPI
comm = MPI.COMM_WORLD

def opened(engine="bp", name=sys.argv[1], **pairs):
    io = operanda.Adios(comm=comm).declare_io("run")
    io.set_engine(engine)
    io.set_parameters(pairs)
    return operanda.Stream(io, name, "w")

def step(stream):
    stream.begin_step()
    row = np.full((1, 50_000), float(stream.current_step()))
    stream.write("x", row, [comm.size, 50_000], [comm.rank, 0], [1, 50_000])
    stream.end_step()

def failure(job):
    try:
        job()
    except (operanda.Error, KeyboardInterrupt) as error:
        return error
    raise AssertionError("it did not fail")
"""


@pytest.fixture
def on_ranks(mpiexec, path):
    def run(program, *args, **options):
        return mpiexec(2, PRELUDE + textwrap.dedent(program), path, *args, timeout=90, **options)

    return run


def assert_steps(path, count):
    with operanda.open(path) as data:
        assert data.steps == count
        assert all((data["x"][step] == step).all() for step in range(count))


def test_a_full_disk_on_one_rank(on_ranks, path):
    on_ranks(
        """
        for name, pairs in enumerate([{}, {"NumAggregators": 1}, {"MpiIO": "independent"},
                                      {"NumAggregators": 1, "MpiIO": "collective"}]):
            stream = opened(name=f"{sys.argv[1]}{name}", **pairs)
            step(stream)
            if comm.rank or name == 3:  # A collective write may fall to either rank.
                resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, resource.RLIM_INFINITY))

            def more():
                with stream:
                    step(stream)

            assert isinstance(failure(more), operanda.StorageError)
            resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        """
    )
    for name in range(4):
        assert_steps(f"{path}{name}", 1)


def test_an_interrupt_on_the_rank_that_commits(on_ranks, path):
    on_ranks(
        """
        def interrupted(*arguments, write=os.pwrite):
            if arguments[1][:1] == b"s":  # A step's record in the index.
                raise KeyboardInterrupt
            return write(*arguments)

        stream = opened()
        step(stream)
        os.pwrite = interrupted
        assert "KeyboardInterrupt" in repr(failure(lambda: step(stream)))
        """
    )
    assert_steps(path, 1)


def test_ranks_that_disagree_on_the_axes_commit_nothing(on_ranks, path):
    on_ranks(
        """
        stream = opened()
        step(stream)
        stream.write("y", np.ones([2] * (1 + comm.rank)))
        assert "axes" in str(failure(stream.end_step))
        """
    )
    assert_steps(path, 1)


def test_writers_that_outlive_mpi(on_ranks, path):
    on_ranks(
        """
        kinds = [("bp", {}), ("bp", {"MpiIO": "collective"}), ("hdf5", {})]
        streams = [opened(e, f"{sys.argv[1]}{n}", **p) for n, (e, p) in enumerate(2 * kinds)]
        for stream in streams:
            step(stream)
        MPI.Finalize()
        for stream in streams[:3]:
            assert "MPI.Finalize" in str(failure(stream.close))
        """
    )
    for name in (0, 1, 3, 4):
        assert_steps(f"{path}{name}", 1)


def test_without_threads_in_mpi_output_is_written_at_once(on_ranks, path):
    done = on_ranks(
        """
        with opened(AsyncWrite=True) as stream:
            step(stream)
        """,
        env={"MPI4PY_RC_THREAD_LEVEL": "single"},
    )
    assert "MPI_THREAD_MULTIPLE" in done.stderr
    assert_steps(path, 1)


def test_mpi_io_takes_any_path(on_ranks, path):
    on_ranks(
        r"""
        for end in (b"12:00", b"\xc3\xa9"):
            name = sys.argv[1] + os.fsdecode(end)
            with opened(name=name, NumAggregators=1, MpiIO="collective") as stream:
                step(stream)
        """,
        env={"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
    )
    for end in ("12:00", "é"):
        assert_steps(f"{path}{end}", 1)

"""`Adios(comm)` and `Stream(…, comm)` under a real mpiexec."""

from pathlib import Path

import numpy as np

import operanda

RANKS = Path(__file__).with_name("ranks.py")

# The wheel has no ZFP, so it reads the operated variable whose operator it has.
CHECK = """
import sys, numpy as np, adios2
with adios2.Stream(sys.argv[1], "r") as stream:
    for step, size in zip(range(4), (4, 4, 3, 3)):
        assert stream.begin_step() == adios2.StepStatus.OK
        field = np.sin(np.arange(48 * 64) / 40 + step).reshape(48, 64)
        assert np.array_equal(stream.read("field"), field)
        assert np.array_equal(stream.read("null"), field)
        assert stream.inquire_variable("zfp").shape() == [48, 64]
        assert stream.read("rank").tolist() == [10 * step + rank for rank in range(size)]
        rows = [[rank, rank] for rank in range(size) for _ in range(rank + 1)]
        assert stream.read("joined", [0, 0], [len(rows), 2]).tolist() == rows
        for block, rank in enumerate(range(1, size, 2)):
            assert stream.read("local", block_id=block).tolist() == [rank] * (rank + step)
        assert (stream.read("label"), stream.read("ranks")) == (f"step {step}", size)
        assert [stream.read_attribute(f"from {rank}") for rank in range(4)] == [0, 1, 2, 3]
        stream.end_step()
    assert stream.begin_step() == adios2.StepStatus.EndOfStream
"""


def test_four_ranks_write_three_append_and_any_number_read(mpiexec, run_python, tmp_path):
    path = tmp_path / "run.bp"
    mpiexec(4, RANKS, "every_shape", path, "NumAggregators=2")
    assert sorted(file.name for file in path.glob("data.*")) == ["data.0", "data.1"]
    mpiexec(3, RANKS, "append", path)
    run_python(CHECK, path)
    run_python(CHECK.replace("numpy as np, adios2", "numpy as np, operanda as adios2"), path)
    mpiexec(2, RANKS, "read_in_parallel", path)


def test_ranks_that_write_nothing(mpiexec, run_python, tmp_path):
    mpiexec(3, RANKS, "idle_ranks", tmp_path / "run.bp", timeout=120)
    program = """
        import sys, adios2
        with adios2.FileReader(sys.argv[1]) as reader:
            print(reader.num_steps(), reader.read("v", step_selection=[0, 2]))
    """
    assert run_python(program, tmp_path / "run.bp").stdout.strip() == "2 [2 2 0 0]"


def test_an_error_on_one_rank_is_raised_on_all(mpiexec, tmp_path):
    assert mpiexec(3, RANKS, "failures", tmp_path, timeout=120).stdout.splitlines() == [
        "open: Error Error Error",
        "read: Error Error Error",
        "in a step: Error own Error",
        "bad data: Error Error Error",
        "before close: Error Error own",
    ]
    for phase, steps in ("in a step", 1), ("bad data", 1), ("before close", 2):
        with operanda.open(tmp_path / f"{phase}.bp") as run:
            assert np.array_equal(run["v"][:], [[step] * 6 for step in range(steps)])


def test_a_rank_that_dies_outside_a_with_block_hangs_nobody(mpiexec, tmp_path):
    program = """
        import sys, operanda
        from mpi4py import MPI
        out = operanda.Stream(sys.argv[1], "w", MPI.COMM_WORLD)
        for step, _ in enumerate(out.steps(3)):
            out.write("n", 1 / (1 - step * MPI.COMM_WORLD.rank))
        out.close()
    """
    done = mpiexec(2, program, tmp_path / "run.bp", check=False, timeout=120)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr
    with operanda.open(tmp_path / "run.bp") as run:
        assert run.steps == 1

import os
import shutil
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


@pytest.fixture(scope="session")
def run_here(run_python):
    """`run_python` for a program that imports this folder's modules."""

    def run(program, *args, env=None, **options):
        # Each BLAS thread reserves memory, which would count against a cap.
        own = {"PYTHONPATH": str(HERE), "OPENBLAS_NUM_THREADS": "1", "OPERANDA_THREADS": "2"}
        return run_python(program, *args, env=own | (env or {}), **options)

    return run


@pytest.fixture(scope="session")
def _sample(tmp_path_factory, mpiexec, run_here):
    path = tmp_path_factory.mktemp("sample") / "run.bp"
    mpiexec(2, HERE / "sample.py", "operanda", path, "w", "mpi")
    run_here(HERE / "sample.py", "operanda", path, "a")
    assert {"data.0", "data.1", "operanda.checks"} < set(os.listdir(path))
    return path


@pytest.fixture
def sample(_sample, path):
    """A data set with some of everything: two ranks write three steps, and one appends three."""
    return shutil.copytree(_sample, path)

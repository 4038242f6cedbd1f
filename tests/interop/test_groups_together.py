"""Groups where one part goes its own way: a rank that reads alone, and a method that fails."""

import numpy as np
import pytest

import operanda
import operanda_groups as adios


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(*methods):
        lines = [f'<method group="g" method="{name}">{text}</method>' for name, text in methods]
        (tmp_path / "c.xml").write_text(
            '<adios-config><adios-group name="g"><var name="n" type="long" write="no"/>'
            '<global-bounds dimensions="n" offsets="0"><var name="T" type="double" dimensions="n"/>'
            f"</global-bounds></adios-group>{''.join(lines)}</adios-config>"
        )

    return write


@pytest.mark.parametrize("behind", [False, True], ids=["sync", "paused"])
@pytest.mark.parametrize("method", ["POSIX", "MPI", "HDF5", "NC4"])
def test_any_rank_reads_alone(mpiexec, config, method, behind):
    config((method, f"AsyncWrite={behind}"))
    program = """
        import operanda_groups as adios
        from mpi4py import MPI
        comm = MPI.COMM_WORLD
        with adios.init("c.xml", comm):
            adios.end_calculation()
            for value, readers in enumerate([[0], [1], [0, 1], [1], [0]]):
                with adios.open("g", "out.bp", "a") as step:
                    step.write("n", 2)
                    step.write("T", [value, value])
                if comm.rank in readers:
                    own = MPI.COMM_SELF if value > 2 else None
                    with adios.open("g", "out.bp", "r", own) as step:
                        step.write("n", 2)
                        assert step.read("T").tolist() == [value, value]
                comm.Barrier()
    """
    mpiexec(2, program, timeout=90)


def test_a_reader_is_told_that_the_latest_step_was_lost(mpiexec, config):
    config(("NC4", "AsyncWrite=true"))
    program = """
        import pytest, operanda, operanda_groups as adios
        from mpi4py import MPI
        comm = MPI.COMM_WORLD
        adios.init("c.xml", comm)
        for n in (2, 3):
            with adios.open("g", "out.nc", "a") as step:
                step.write("n", n)
                step.write("T", [n] * n)
        if comm.rank:
            with pytest.raises(operanda.StateError, match="was lost"):
                adios.open("g", "out.nc", "r")
        with pytest.raises(operanda.Error, match="in the background"):
            adios.finalize()
    """
    mpiexec(2, program, timeout=90)


def write(n):
    with adios.open("g", "out.bp", "a") as step:
        step.write("n", n)
        step.write("T", np.zeros(n))


@pytest.mark.parametrize("text", ["", "AsyncWrite=true"])
def test_the_error_names_the_methods_that_keep_the_step(config, text):
    config(("POSIX", text), ("NULL", ""), ("NC4", ""), ("HDF5", ""))
    named = r"method NC4: .*; the step was already committed by POSIX \([^,]*out\.bp\)$"
    session = adios.init("c.xml")
    write(4)
    with pytest.raises(operanda.Error, match=named), session:
        write(6)
    for name, steps in {"out.bp": 2, "out.nc": 1, "out.h5": 1}.items():
        with operanda.open(name) as data:
            assert data.steps == steps


def test_the_strictest_method_first_keeps_the_outputs_alike(config):
    config(("NC4", ""), ("POSIX", ""))
    with adios.init("c.xml"):
        write(4)
        with pytest.raises(operanda.Error) as caught:
            write(6)
        write(4)
    assert "committed" not in str(caught.value)
    for name in ("out.bp", "out.nc"):
        with operanda.open(name) as data:
            assert data.steps == 2

"""`operanda convert` on what ADIOS2 wrote, and on what several ranks wrote."""

import numpy as np
import pytest

import operanda
from operanda_cli import main


@pytest.mark.parametrize("name", ["bp3-shapes", "bp4-shapes", "bp5-shapes", "zfp", "blosc"])
def test_a_copy_reads_as_the_original(reference, tmp_path, name):
    source, copy = str(reference / f"{name}.bp"), str(tmp_path / "copy.bp")
    assert main(["verify", source]) == main(["convert", source, copy]) == 0
    assert main(["compare", source, copy, "--tolerance", "0"]) == 0
    with operanda.open(source) as wanted, operanda.open(copy) as found:
        np.testing.assert_equal(found.attrs, wanted.attrs)
        for variable in wanted:
            assert list(found[variable].steps) == list(wanted[variable].steps)
            np.testing.assert_equal(found[variable][-1], wanted[variable][-1])


def test_no_ranks_local_value_is_lost(mpiexec, tmp_path):
    program = """
        import numpy as np
        from mpi4py import MPI
        from operanda.plugin import Kind, make_block, open_writer

        rank = MPI.COMM_WORLD.rank
        with open_writer("ranks.bp", comm=MPI.COMM_WORLD) as writer:
            writer.begin_step()
            for name, value in {"n": np.array(rank + 7), "host": np.array(f"node{rank}")}.items():
                writer.put(make_block(name, value.dtype, kind=Kind.LOCAL_VALUE), value)
            writer.end_step()
    """
    mpiexec(2, program, cwd=tmp_path)
    assert main(["convert", str(tmp_path / "ranks.bp"), str(tmp_path / "copy.bp")]) == 0
    with operanda.open(tmp_path / "copy.bp") as copy:
        assert copy["n"][0].tolist() == [7, 8]
        assert [copy[f"host/{rank}"][0] for rank in range(2)] == ["node0", "node1"]

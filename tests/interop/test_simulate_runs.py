"""The simulate plugin under MPI, and on real data."""

import json

import pytest

from operanda_simulate import calibrate


def test_ranks_report_once_and_fail_together(mpiexec, tmp_path):
    program = """
        import numpy as np, operanda
        from mpi4py import MPI
        comm = MPI.COMM_WORLD
        io = operanda.Adios(comm).declare_io("out")
        io.set_engine("simulate")
        io.set_parameters({"compression_ratio": "4", "Speed": "100", "Report": "report.jsonl"})
        start, count = [(0, 100), (100, 300)][comm.rank]
        try:
            with operanda.Stream(io, "run.bp", "w", comm) as out:
                for step in out.steps(2):
                    out.write("T", np.zeros(count), [400], [start], [count])
                    if step.current_step() and comm.rank:
                        out.write_attribute("simulate", "stride=2,2", "T")
        except operanda.ParameterError:
            print("refused")
    """
    assert mpiexec(2, program, cwd=tmp_path, timeout=60).stdout.count("refused") == 2
    step = json.loads((tmp_path / "report.jsonl").read_text())
    assert (step["raw_bytes"], step["stored_bytes"], step["reduce_seconds"]) == (3200, 800, 3)


def test_calibration_on_the_winds_is_close_where_the_formulas_are_not(ferret):
    checks = calibrate(ferret / "monthly_navy_winds.cdf").checks
    assert len(checks) == 12
    for check in checks:
        assert check.calibrated.ratio == pytest.approx(check.real.ratio, rel=0.15)
        assert check.formula_ratio != pytest.approx(check.real.ratio, rel=0.3)

import json
from pathlib import Path

import numpy as np
import pytest

import operanda
import operanda_cli
from operanda.testing import smooth
from operanda_simulate import Calibration

FIELD = smooth((128, 160), np.dtype("f8")) + np.random.default_rng(0).normal(0, 0.01, (128, 160))


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with operanda.Stream("run.bp", "w") as out:
        for step in out.steps(2):
            out.write("T", FIELD + step.current_step())
            out.write("ids", np.arange(10))


@pytest.fixture
def simulate(capsys):
    def run(line):
        assert operanda_cli.main(["simulate", *line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_a_described_workload_with_an_update(simulate):
    found = simulate("--array 1000x1000 --steps 3 --model compressor=sz --model 2:accuracy=1e-6")
    assert [step["stored_bytes"] for step in found["steps"]] == [1_144_723, 1_144_723, 3_996_688]
    assert found["total"]["break_even"] == pytest.approx((24e6 - 6_286_134) / 3e-3)


def test_a_hundred_thousand_ranks(capsys):
    line = "simulate --array T=4000x5000x5000:float32 --model compression_ratio=4 --ranks 100000"
    assert operanda_cli.main([*line.split(), "--speed", "1e6"]) == 0
    assert "stops paying above 279.4 GiB/s" in capsys.readouterr().out


def test_a_file_keeps_its_integers_whole(simulate):
    assert simulate("run.bp --op zfp:rate=16")["total"]["stored_bytes"] == 2 * (40_960 + 80)
    assert simulate("run.bp T --read-model stride=2,4")["total"]["read_bytes"] == 2 * 20_480


@pytest.mark.parametrize(
    "operator", ["zfp:accuracy=0.002", "sz3:mode=REL,rel=0.001", "zfp:precision=12"]
)
def test_a_calibration_predicts_a_real_file(simulate, operator):
    with operanda.Stream("real.bp", "w") as out:
        out.write("T", FIELD, operations=[operator])
    with operanda.plugin.open_reader("real.bp") as reader:
        real = reader.find(0, "T").stored_bytes
    fitted = simulate(f"--calibrate run.bp --op {operator} --save fit.json")
    assert fitted["steps"][0]["stored_bytes"] - 80 == pytest.approx(real, rel=0.1)
    assert simulate(f"run.bp --op {operator} --calibration fit.json")["steps"] == fitted["steps"]
    pairs = {"Calibration": "fit.json", "Report": "r.json"}
    io = operanda.Adios().declare_io("out")
    io.set_engine("simulate")
    io.set_parameters(pairs)
    with operanda.Stream(io, "none.bp", "w") as out:
        out.write("T", FIELD, operations=[operator])
    engine = json.loads(Path("r.json").read_text())
    assert engine["stored_bytes"] == fitted["steps"][0]["stored_bytes"] - 80
    assert engine["reduce_seconds"] == pytest.approx(fitted["steps"][0]["reduce_seconds"])


def test_errors_are_against_real_runs_that_were_not_fitted(simulate):
    found = simulate("--calibrate run.bp --save fit.json")
    curves = Calibration.load("fit.json").curves["T"]
    assert "steps" not in found and len(found["checks"]) == 6
    for check in found["checks"]:
        assert check["accuracy"] not in curves[check["operator"]].accuracies
        block = operanda.get_operator(check["operator"], accuracy=check["accuracy"]).encode(
            FIELD + 1
        )
        assert check["real"]["ratio"] == FIELD.nbytes / len(block)
    mean = found["mean_absolute"]
    assert mean["calibrated_ratio_error"] < min(0.1, mean["formula_ratio_error"])


@pytest.mark.parametrize(
    "line",
    [
        "",
        "run.bp --array 10",
        "run.bp --steps 2",
        "run.bp --ranks 100001",
        "run.bp --bandwidth fast",
        "run.bp --model ratio=2",
        "run.bp --model stride=2",
        "run.bp --save fit.json",
        "run.bp --op zfp:rate=8 --read-model stride=2,2",
        "run.bp ids --calibrate run.bp",
        "--array 10xten",
        "--array 0",
        "--array 10:text",
        "--array 10 --op zfp:relative=0.1",
        "--calibrate run.bp --save run.bp",
    ],
)
def test_mistakes_are_one_line(line, capsys):
    assert operanda_cli.main(["simulate", *line.split()]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize(
    "curve", ["3", "[[], []]", "[[1], [[1, 1]]]", "[[1], [[NaN, 1, 1]]]", "[[0], [[1, 1, 1]]]", "["]
)
def test_a_damaged_calibration_is_refused(curve):
    Path("fit.json").write_text(f'{{"version": 1, "curves": {{"T": {{"zfp": {curve}}}}}}}')
    with pytest.raises(operanda.CorruptError):
        Calibration.load("fit.json")

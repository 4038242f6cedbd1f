import json
import os
from pathlib import Path

import numpy as np
import pytest

import operanda

FIELD = np.linspace(0, 10, 10**6).reshape(1000, 1000)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stream(**parameters):
    io = operanda.Adios().declare_io("out")
    io.set_engine("simulate")
    io.set_parameters({key: str(v) for key, v in ({"Report": "r.jsonl"} | parameters).items()})
    return operanda.Stream(io, "run.bp", "w")


def report():
    return [json.loads(line) for line in Path("r.jsonl").read_text().splitlines()]


def one_step(operations=None, **parameters):
    with stream(**parameters) as out:
        out.write("T", FIELD, operations=operations)
    (step,) = report()
    return step


def test_a_program_switched_in_its_config_writes_nothing(capsys):
    Path("config.xml").write_text(
        """<adios-config><io name="out">
          <engine type="simulate"><parameter key="Bandwidth" value="1MiB/s"/></engine>
          <variable name="T"><operation type="zfp">
            <parameter key="accuracy" value="1e-3"/>
          </operation></variable>
        </io></adios-config>"""
    )
    with operanda.Stream(operanda.Adios("config.xml").declare_io("out"), "run.bp", "w") as out:
        for _ in out.steps(2):
            out.write("T", FIELD)
    assert os.listdir() == ["config.xml"]
    first, _, last = capsys.readouterr().err.splitlines()
    assert "step 0: 7.6 MiB as 1.3 MiB, 0.001 s to reduce and 1.31 s to write" in first
    assert last.endswith("reduction stops paying above 6.2 GiB/s")


@pytest.mark.parametrize(
    ("operations", "parameters", "nbytes"),
    [
        (None, {}, 8_000_000),
        (None, {"accuracy": 0.1}, 8_000_000),
        (None, {"compression_ratio": 10}, 800_000),
        (None, {"stride": "2,2"}, 2_000_000),
        (None, {"stride": "2,2,2"}, 8_000_000),
        (["sz3:abs=1e-3"], {}, 1_144_723),
        (["sz3:rel=1e-2"], {}, 497_394),
        (["sz3:abs=1e-3"], {"data_smoothness": 0.9}, 817_659),
        (["zfp:rate=8"], {}, 1_000_000),
        (["decimate:stride=4"], {"compression_cost_per_element": 2}, 500_000),
    ],
)
def test_operators_and_keys_choose_the_reduction(operations, parameters, nbytes):
    assert one_step(operations, **parameters)["stored_bytes"] == nbytes


def test_an_operator_with_no_formula_is_named():
    with pytest.warns(operanda.OperandaWarning, match="no formula for zfp:precision=9"):
        assert one_step(["zfp:precision=9"])["ratio"] == 1


def test_ranks_divide_or_repeat_the_data():
    machine = {"compression_ratio": 10, "Ranks": 100, "Subscribers": 4, "Speed": 1e6}
    strong, weak = one_step(**machine), one_step(**machine, Scaling="weak")
    keys = ("stored_bytes", "reduce_seconds", "restore_seconds")
    assert [strong[key] for key in keys] == [800_000, 0.01, 0.25]
    assert [weak[key] for key in keys] == [80_000_000, 1, 25]


def test_an_attribute_updates_one_variable_between_steps():
    with stream(compressor="sz") as out:
        for keys in ("compression_cost_per_element=5", "accuracy=1e-6"):
            out.begin_step()
            out.write("T", FIELD)
            out.write_attribute("simulate", keys, "T", allow_modification=True)
            out.end_step()
    found = [(step["stored_bytes"], step["reduce_seconds"]) for step in report()]
    assert found == [(1_144_723, 0.005), (3_996_688, 0.005)]


def test_values_local_arrays_and_several_blocks_count():
    with stream(compression_ratio=4) as out:
        out.write("time", 1.5)
        out.write("phase", "warm")
        for start in (0, 10):
            out.write("local", np.zeros(100), [], [], [100])
            out.write("part", np.zeros(10), [1000], [start], [10])
    assert [(s["raw_bytes"], s["stored_bytes"]) for s in report()] == [(12 + 1760, 12 + 440)]


@pytest.mark.parametrize(
    "parameters",
    [
        {"Ranks": 100_001},
        {"Bandwidth": 0},
        {"stride": 2, "accuracy": 1},
        {"Report": "no/such/folder"},
        {"Calibration": "none.json"},
    ],
)
def test_bad_parameters_fail_at_open(parameters):
    with pytest.raises(operanda.Error):
        stream(**parameters)

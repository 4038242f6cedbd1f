"""A finished step is safe, whenever its writer stops. OPERANDA_KILLS sets how many are killed."""

import importlib.util
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import operanda
from operanda.plugin import Arrival, open_reader

HERE = Path(__file__).parent
WRITERS = {
    "alone": (0, {}),
    "tiled, synced": (0, {"TileSize": 4096, "Fsync": True}),
    "own files": (2, {}),
    "shared file": (3, {"NumAggregators": 2}),
    "MPI-IO": (2, {"NumAggregators": 1, "MpiIO": "collective"}),
}
KILLS = max(1, int(os.environ.get("OPERANDA_KILLS", 10)) // len(WRITERS))
KILLS_A_FILE = 4
WHEEL = "import adios2, simulation, sys; print(simulation.whole_steps(adios2, sys.argv[1]))"


@pytest.fixture(scope="module")
def simulation():
    spec = importlib.util.spec_from_file_location("simulation", HERE / "simulation.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def noted(log, what):
    return [line.split()[1] for line in log.read_text().splitlines() if line.startswith(what)]


def kill_one(command, log, ranks, chance):
    """Start a writer and kill it: under MPI all ranks, or one, whereupon mpiexec ends the rest."""
    log.write_text("")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as writer:
        try:
            while len(processes := noted(log, "process")) < max(1, ranks) or not noted(log, "fin"):
                assert writer.poll() is None
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.08))
            assert writer.poll() is None
            for process in chance.sample(processes, chance.choice([1, len(processes)])):
                with suppress(ProcessLookupError):
                    os.kill(int(process), signal.SIGKILL)
            writer.wait(60)
        finally:
            writer.terminate()


@pytest.mark.parametrize("kind", WRITERS)
def test_a_kill_at_a_random_moment(kind, tmp_path, request, run_here, simulation):
    ranks, pairs = WRITERS[kind]
    launcher = [request.getfixturevalue("mpiexec").launcher, "-n", str(ranks)] if ranks else []
    chance, log, phases = random.Random(kind), tmp_path / "log", []
    for kill in range(KILLS):
        path = tmp_path / f"run{kill // KILLS_A_FILE}.bp"
        arguments = [HERE / "simulation.py", path, log, json.dumps(pairs), *["mpi"] * bool(ranks)]
        kill_one([*launcher, sys.executable, *arguments], log, ranks, chance)
        phases.append(noted(log, "phase")[-1])
        finished = max(map(int, noted(log, "finished"))) + 1

        steps = simulation.whole_steps(operanda, path)
        assert finished <= steps <= finished + 1
        assert int(run_here(WHEEL, path).stdout) == steps
        with open_reader(path, streaming=True) as reader:
            assert reader.wait(steps - 1, 0) is Arrival.READY
            assert reader.wait(steps, 10) is Arrival.ENDED
            assert reader.verify() == []
        if kill % 2:  # Else the next writer to be killed is the one that appends.
            with operanda.Stream(path, "a") as stream:
                assert simulation.write_step(stream) == steps
            assert simulation.whole_steps(operanda, path) == steps + 1
    print(kind, {phase: phases.count(phase) for phase in sorted(set(phases))})


@pytest.mark.parametrize(("how", "fewest"), [("kill", 30), ("full", 30), ("interrupt", 50)])
def test_a_stop_at_every_point(how, fewest, tmp_path, run_here):
    assert int(run_here(HERE / "crash_points.py", how, tmp_path).stdout) >= fewest

"""Many variables and many steps, where the cost is in the metadata; and starting up."""

import importlib
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import race
from measuring import apart, best_in_turns, milliseconds, seconds, table

WORKLOADS = {"1,000 variables, 20 steps": (1000, 20), "2 variables, 10,000 steps": (2, 10_000)}


def measure(module, path, variables, steps):
    runs = [race.small(importlib.import_module(module), path, variables, steps) for _ in range(2)]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def command_seconds(command):
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def starting(scratch):
    import operanda

    with operanda.Stream(scratch / "listed.bp", "w") as out:
        for _ in out.steps(10):
            out.write("T", np.random.default_rng(0).random((64, 64)), operations=["zfp:rate=8"])
    commands = {
        "import numpy": [sys.executable, "-c", "import numpy"],
        "import operanda": [sys.executable, "-c", "import operanda"],
        "operanda ls": [Path(sys.executable).with_name("operanda"), "ls", scratch / "listed.bp"],
    }
    jobs = {name: partial(command_seconds, command) for name, command in commands.items()}
    return best_in_turns(jobs, rounds=15)


def run(scratch):
    results, rows = {"start": starting(scratch)}, []
    for name, sizes in WORKLOADS.items():
        for module in ("operanda", "adios2"):
            found = results[sizes, module] = apart(measure, module, scratch / "small.bp", *sizes)
            rows.append([name * (module == "operanda"), module, *map(milliseconds, found.values())])
    header = ["workload", "by", "write, ms", "read, ms", "open and read the last step, ms"]
    return results, table(header, rows)

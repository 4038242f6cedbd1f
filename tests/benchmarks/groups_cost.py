#!/usr/bin/env python3
"""The cost of output through operanda_groups: a run's time minus that of the same run with NULL.

    groups_cost.py [--mib 64] [--steps 8] [--repeats 3] [--transform SPEC] [--folder DIR]

Every run is a new process, and the best of the repeats counts. The compressed runs give the
operator one thread and compute on another, so they need two idle cores. Prints JSON.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

XML = """<adios-config>
  <adios-group name="fields">
    <global-bounds dimensions="{planes},256,512" offsets="0,0,0">
      <var name="T" type="double" dimensions="{planes},256,512" transform="{transform}"/>
    </global-bounds>
  </adios-group>
  <method group="fields" method="{method}">AsyncWrite={behind}</method>
  <buffer size-MB="{buffer}"/>
</adios-config>"""


def compute(rounds):
    """Fixed work for one core."""
    values, out = np.linspace(0, 1, 2**17), np.empty(2**17)
    for _ in range(rounds):
        np.sin(values, out=out)


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def simulate(planes, steps, rounds, method, **settings):
    import operanda
    import operanda_groups as adios

    y, x = np.ogrid[0:9:256j, 0:17:512j]
    field = np.empty((planes, 256, 512))
    for plane in range(planes):
        field[plane] = np.sin(x + plane / 9) * np.cos(y * x / 20)
    Path("run.xml").write_text(XML.format(planes=planes, method=method, **settings))
    # Imports are a cost of starting, not of output.
    operanda.plugin.open_writer("warm.bp").close()
    if settings["transform"] != "none":
        operanda.get_operator(settings["transform"]).encode(field[0])
    before, start = peak_mib(), time.perf_counter()
    if method == "plain":
        with open("out.raw", "wb", buffering=0) as file:
            for _ in range(steps):
                file.write(field)
    else:
        with adios.init("run.xml"):
            for step in range(steps):
                with adios.open("fields", "out.bp", "a" if step else "w") as handle:
                    handle.write("T", field)
                adios.begin_calculation()
                compute(rounds)
                adios.end_calculation()
                adios.end_iteration()
    return {"seconds": time.perf_counter() - start, "added_mib": peak_mib() - before}


def measure(options, method, *, threads=None, repeats=None, **changes):
    job = {"planes": options.mib, "steps": options.steps, "rounds": 0, "method": method}
    job |= {"transform": "none", "behind": False, "buffer": 4 * options.mib} | changes
    env = os.environ | ({"OPERANDA_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-W", "ignore", os.path.abspath(__file__), "--job", json.dumps(job)]
    runs = []
    for _ in range(repeats or options.repeats):
        folder = tempfile.mkdtemp(dir=options.folder)
        try:
            runs.append(json.loads(subprocess.check_output(command, cwd=folder, env=env)))
        finally:
            shutil.rmtree(folder)
    return min(run["seconds"] for run in runs), max(run["added_mib"] for run in runs)


def plain_output(options):
    null, plain, posix = (measure(options, method)[0] for method in ("NULL", "plain", "POSIX"))
    mib = options.mib * options.steps
    return {
        "null_run_s": null,
        "cost_s": posix - null,
        "mib_per_s": mib / (posix - null),
        "plain_write_mib_per_s": mib / plain,
        "share_of_plain_write": plain / (posix - null),
    }


def compressed_output(options):
    compressed = {"transform": options.transform, "threads": 1}
    output_seconds = measure(options, "POSIX", repeats=1, **compressed)[0]
    start = time.perf_counter()
    compute(100)
    # Half as much computation again as there is output to hide behind it.
    rounds = round(1.5 * output_seconds / options.steps / ((time.perf_counter() - start) / 100))
    null, direct, behind = (
        measure(options, method, rounds=rounds, behind=behind, **compressed)[0]
        for method, behind in (("NULL", False), ("POSIX", False), ("POSIX", True))
    )
    return {
        "null_run_s": null,
        "sync_cost_s": direct - null,
        "async_cost_s": behind - null,
        "share_hidden": 1 - (behind - null) / (direct - null),
    }


def memory(options):
    """With no computation the program outruns the operator, and so fills the buffer."""
    buffer = 3 * options.mib
    added = measure(options, "POSIX", transform=options.transform, behind=True, buffer=buffer)[1]
    return {"buffer_mib": buffer, "peak_added_mib": added, "within_buffer": added <= buffer}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mib", type=int, default=64, help="the size of a step")
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--transform", default="zfp:accuracy=1e-3")
    parser.add_argument("--folder", help="where to write; by default the temporary folder")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(simulate(**options.job)))
        return
    parts = plain_output, compressed_output, memory
    print(json.dumps({part.__name__: part(options) for part in parts}, indent=2))


if __name__ == "__main__":
    main()

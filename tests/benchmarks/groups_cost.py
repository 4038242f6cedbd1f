"""The cost of output through operanda_groups: a run's time minus that of the same run with NULL."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from measuring import apart, memory_mib, milliseconds, remove, reset_peak, seconds, table

MIB, STEPS = 64, 8
ZFP = "zfp:accuracy=1e-3"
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


def simulate(scratch, method, transform, behind, rounds, buffer):
    if transform != "none":
        os.environ["OPERANDA_THREADS"] = "1"  # The other core is the program's.
    import operanda
    import operanda_groups as adios

    os.chdir(scratch)
    warnings.filterwarnings("ignore", "the buffer of")
    y, x = np.ogrid[0:9:256j, 0:17:512j]
    field = np.empty((MIB, 256, 512))
    for plane in range(MIB):
        field[plane] = np.sin(x + plane / 9) * np.cos(y * x / 20)
    settings = {"method": method, "transform": transform, "behind": behind, "buffer": buffer}
    Path("run.xml").write_text(XML.format(planes=MIB, **settings))
    # Imports are a cost of starting, not of output.
    operanda.plugin.open_writer("warm.bp").close()
    if transform != "none":
        operanda.get_operator(transform).encode(field[0])
    before, start = reset_peak(), time.perf_counter()
    if method == "write":
        with open("out.bp", "wb", buffering=0) as file:
            for _ in range(STEPS):
                file.write(field)
    else:
        with adios.init("run.xml"):
            for step in range(STEPS):
                with adios.open("fields", "out.bp", "a" if step else "w") as handle:
                    handle.write("T", field)
                adios.begin_calculation()
                compute(rounds)
                adios.end_calculation()
                adios.end_iteration()
    result = time.perf_counter() - start, memory_mib("VmHWM") - before
    remove("out.bp")
    return result


def run(scratch):
    def measure(method, transform="none", behind=False, rounds=0, buffer=4 * MIB):
        job = scratch, method, transform, behind, rounds, buffer
        times, peaks = zip(*(apart(simulate, *job) for _ in range(3)), strict=True)
        return min(times), max(peaks)

    idle = measure("NULL")[0]
    limit, plain = measure("write")[0], measure("POSIX")[0] - idle
    # Half as much computation again as there is output to hide behind it.
    rounds = round(1.5 * measure("POSIX", ZFP)[0] / STEPS / (seconds(lambda: compute(100)) / 100))
    busy = measure("NULL", ZFP, rounds=rounds)[0]
    direct, behind = (measure("POSIX", ZFP, flag, rounds)[0] - busy for flag in (False, True))
    # With no computation the program outruns the operator, and so fills the buffer.
    peak = measure("POSIX", ZFP, behind=True, buffer=3 * MIB)[1]
    costs = {"one `write` a step": limit, "plain": plain, "ZFP": direct, "ZFP, async": behind}
    shares = {"plain share": limit / plain, "hidden": 1 - behind / direct}
    shares["buffer share"] = peak / (3 * MIB)
    return shares, table(["", *costs], [["cost, ms", *map(milliseconds, costs.values())]])

"""Writes three steps with some of everything: `sample.py operanda|adios2 PATH w|a [mpi]`."""

import importlib
import sys

import numpy as np


def write(library, path, mode, comm=None):
    rank, ranks = (comm.rank, comm.size) if comm else (0, 1)
    io = library.Adios(*[comm] * bool(comm)).declare_io("sample")
    ours = library.__name__ == "operanda"
    if ours:
        io.set_parameters({"TileSize": "2048"})
    with library.Stream(io, str(path), mode) as out:
        for _ in out.steps(3):
            step = out.current_step()
            random = np.random.default_rng([step, rank])

            def block(name, rows, columns, dtype, operations=None, random=random):
                data = random.integers(1, 100, (rows, columns)).astype(dtype)
                box = [ranks * rows, columns], [rank * rows, 0], [rows, columns]
                out.write(name, data, *box, operations)

            out.write("step", np.array(step, "i4"))
            out.write("label", f"step {step}")
            block("small", 2, 3, "f8")
            block("complex", 1, 2, "c8")
            out.write("local", np.arange(1, 3 + step + rank, dtype="u2"), [], [], [2 + step + rank])
            if step % 3 == 1:
                block("large", 70, 250, "f4")
            if ours and step != 2:
                block("tiled", 24, 32, "f8", ["bzip2"])
            if step == 3 or (ours and step % 3 != 2):
                out.write_attribute("stage", np.array([step, 7.5]), "", "/", *[True] * ours)
            if step == 0:
                out.write_attribute("units", "m/s", "small")
                out.write_attribute("names", ["a", "", "b"])
            if step == 5:
                block("late", 1, 4, "i8")


if __name__ == "__main__":
    name, target, how, *parallel = sys.argv[1:]
    world = importlib.import_module("mpi4py.MPI").COMM_WORLD if parallel else None
    write(importlib.import_module(name), target, how, world)

"""Heat spreads through a plate. The XML file alone decides where the output goes.

mpiexec -n 2 python heat.py heat.xml [--resume]
"""

import sys

import numpy as np
from mpi4py import MPI

import operanda_groups as adios

ROWS, COLUMNS, ITERATIONS = 32, 48, 6

comm = MPI.COMM_WORLD
first, end = (ROWS * rank // comm.size for rank in (comm.rank, comm.rank + 1))
layout = {"rows": ROWS, "columns": COLUMNS, "first_row": first, "own_rows": end - first}

# This rank's rows, inside a frame of cold edges and copies of its neighbours' rows.
framed = np.zeros((end - first + 2, COLUMNS + 2))
temperature = framed[1:-1, 1:-1]


def exchange_edges():
    above = comm.rank - 1 if comm.rank else MPI.PROC_NULL
    below = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
    comm.Sendrecv(framed[1], above, recvbuf=framed[-1], source=below)
    comm.Sendrecv(framed[-2], below, recvbuf=framed[0], source=above)


def diffuse():
    around = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
    temperature[...] += 0.2 * (around - 4 * temperature)


def write(group, mode, **values):
    with adios.open(group, f"{group}.bp", mode) as step:
        for name, value in values.items():
            step.write(name, value)


with adios.init(sys.argv[1], comm):
    if "--resume" in sys.argv:
        with adios.open("restart", "restart.bp", "r") as step:
            for name, value in layout.items():
                step.write(name, value)
            step.read("T", temperature)
            done = int(step.read("iteration"))
    else:
        row, column = np.ogrid[first:end, :COLUMNS]
        temperature[...] = 100 * np.exp(-((row - 14) ** 2 + (column - 20) ** 2) / 30)
        done = 0

    for iteration in range(done + 1, done + ITERATIONS + 1):
        exchange_edges()
        adios.begin_calculation()
        diffuse()
        adios.end_calculation()

        profile = comm.allreduce(temperature.sum(axis=0)) / ROWS
        summary = {"iteration": iteration, "columns": COLUMNS, "profile": profile}
        write("diagnostic", "a" if iteration > 1 else "w", **(summary if comm.rank == 0 else {}))
        if iteration % 2 == 0:
            mode = "a" if iteration > 2 else "w"
            write("analysis", mode, T=temperature, iteration=iteration, **layout)
        if iteration % 3 == 0:
            write("restart", "w", T=temperature, iteration=iteration, **layout)
        adios.end_iteration()

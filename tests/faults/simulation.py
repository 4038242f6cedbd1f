"""A program that appends until it is killed, and the check of what it leaves.

`simulation.py PATH LOG PAIRS [mpi]` notes in LOG its process, each phase, and each finished step.
"""

import itertools
import json
import os
import sys

import numpy as np


def contents(step, ranks):
    """The variables of a step. Some come and go, so that new descriptions keep being written."""

    def array(columns):
        return np.arange(ranks * columns, dtype="f4").reshape(ranks, columns) + step

    found = {"small": array(3), "packed": array(5000), f"new{step // 4}": array(1)}
    return found | ({"large": array(40_000)} if step % 2 else {})


def write_step(stream, rank=0, ranks=1):
    stream.begin_step()
    step = stream.current_step()
    stream.write("step", np.array(step))
    stream.write("ranks", np.array(ranks))
    stream.write_attribute("last", np.array([step]), allow_modification=True)
    for name, whole in contents(step, ranks).items():
        box = whole.shape, [rank, 0], [1, whole.shape[1]]
        stream.write(name, whole[rank : rank + 1], *box, ["blosc"] if name == "packed" else None)
    stream.end_step()
    return step


def whole_steps(library, path):
    """Check every step in random access, and count them. The adios2 wheel has no Blosc."""
    with library.FileReader(str(path)) as reader:
        steps, positions = reader.num_steps(), {}
        for step in range(steps):
            assert reader.read("step", step_selection=[step, 1]) == step
            ranks = reader.read("ranks", step_selection=[step, 1]).item()
            for name, whole in contents(step, ranks).items():
                position = positions[name] = positions.get(name, -1) + 1
                if name != "packed" or library.__name__ == "operanda":
                    found = reader.read(name, [0, 0], list(whole.shape), None, [position, 1])
                    assert np.array_equal(found, whole), (name, step)
        listed = {n: int(v["AvailableStepsCount"]) for n, v in reader.available_variables().items()}
        expected = {name: last + 1 for name, last in positions.items()}
        assert listed == (expected | {"step": steps, "ranks": steps} if steps else {})
        assert not steps or np.ravel(reader.read_attribute("last")).tolist() == [steps - 1]
    return steps


def run(path, log, pairs, comm):
    import operanda

    def note(*words):
        os.write(log, f"{' '.join(map(str, words))}\n".encode())

    rank, ranks = (comm.rank, comm.size) if comm else (0, 1)
    operanda.get_operator("blosc").encode(np.zeros(9999))  # Kills would mostly hit this import.
    note("process", os.getpid())
    for session in itertools.count():
        io = operanda.Adios(comm=comm).declare_io("run")
        io.set_parameters(pairs)
        note("phase", "open")
        with operanda.Stream(io, path, "a") as stream:
            for _ in range(1 + session % 3):
                note("phase", "step")
                note("finished", write_step(stream, rank, ranks))
            note("phase", "close")


if __name__ == "__main__":
    world = None
    if sys.argv[4:]:
        from mpi4py import MPI

        world = MPI.COMM_WORLD
    run(
        sys.argv[1], os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND), json.loads(sys.argv[3]), world
    )

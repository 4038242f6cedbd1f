"""One program, unedited, through every method. Someone else's reader checks each output."""

import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import operanda

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
GROUPS = "restart", "analysis", "diagnostic"


def plates(iterations=12):
    """The temperature after each iteration, worked out on the whole plate."""
    row, column = np.ogrid[:32, :48]
    plate = 100 * np.exp(-((row - 14) ** 2 + (column - 20) ** 2) / 30)
    for _ in range(iterations):
        p = np.pad(plate, 1)
        plate = plate + 0.2 * (p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * plate)
        yield plate


def expected(iterations=6):
    steps = np.array(list(plates(iterations)))
    return {"restart": steps[-1:], "analysis": steps[1::2], "diagnostic": steps.mean(axis=1)}


def check(read, iterations=6, bound=1e-5):
    """`read(group, variable)` gives all steps."""
    for group, steps in expected(iterations).items():
        found = np.array(read(group, "profile" if group == "diagnostic" else "T"))
        assert found.shape == steps.shape
        assert np.abs(found - steps).max() <= (bound if group == "analysis" else 1e-12)


@pytest.fixture
def run(mpiexec, tmp_path):
    def run(*methods, transform="none", arguments=(), ranks=2, env=None):
        """Each method is its name, and perhaps its parameters."""
        xml = (EXAMPLES / "heat.xml").read_text().replace('"none"', f'"{transform}"')
        if methods:
            lines = [
                f'<method group="{group}" method="{name}">{"".join(text)}</method>'
                for group in GROUPS
                for name, *text in methods
            ]
            xml = re.sub(r"<method.*\n", "", xml).replace("<buffer", "\n".join(lines) + "<buffer")
        (tmp_path / "heat.xml").write_text(xml)
        env = {"PYTHONWARNINGS": "error::UserWarning", **(env or {})}
        mpiexec(ranks, EXAMPLES / "heat.py", "heat.xml", *arguments, cwd=tmp_path, env=env)

    return run


def with_adios2(folder):
    import adios2

    def read(group, name):
        with adios2.Stream(str(folder / f"{group}.bp"), "r") as stream:
            return [stream.read(name) for _ in stream.steps()]

    return read


def with_h5py(folder):
    import h5py
    import hdf5plugin  # noqa: F401 - registers the filters

    def read(group, name):
        with h5py.File(folder / f"{group}.h5") as file:
            return [file[f"Step{step}/{name}"][...] for step in range(file.attrs["NumSteps"])]

    return read


def test_the_example_as_it_is_and_resumed_by_three_ranks(run, tmp_path):
    run()
    check(with_adios2(tmp_path))
    run(arguments=["--resume"], ranks=3)
    check(with_adios2(tmp_path), iterations=12)


@pytest.mark.parametrize(
    ("method", "subfiles"),
    [
        (("POSIX",), 2),
        (("MPI",), 1),
        (("MPI_AGGREGATE", "num_aggregators=2;num_ost=1"), 2),
        (("MPI_CIO",), 1),
        (("MPI_CIO", "AsyncWrite=true"), 1),
    ],
    ids=str,
)
def test_bp_methods(run, tmp_path, method, subfiles):
    run(method)
    check(with_adios2(tmp_path))
    assert len(list(tmp_path.glob("analysis.bp/data.*"))) == subfiles


def test_null(run, tmp_path):
    run(("NULL",))
    assert [path.name for path in tmp_path.iterdir()] == ["heat.xml"]


def test_hdf5_with_a_transform(run, tmp_path):
    run(("PHDF5",), transform="zfp:accuracy=0.01")
    check(with_h5py(tmp_path), bound=0.01001)
    run(("HDF5",), transform="zfp:accuracy=0.01", arguments=["--resume"])
    check(with_h5py(tmp_path), iterations=12, bound=0.01001)


def test_netcdf(run, tmp_path):
    import xarray

    run(("NC4",))
    data = {group: xarray.load_dataset(tmp_path / f"{group}.nc") for group in GROUPS}
    check(lambda group, name: data[group][name].values)
    assert data["analysis"]["T"].attrs["units"] == "K"


def test_vtk(run, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    def images(group):
        for entry in ElementTree.parse(tmp_path / f"{group}.pvd").iter("DataSet"):
            reader = vtkXMLImageDataReader()
            reader.SetFileName(str(tmp_path / entry.get("file")))
            reader.Update()
            yield float(entry.get("timestep")), reader.GetOutput()

    def read(group, name):
        for _, image in images(group):
            values = vtk_to_numpy(image.GetPointData().GetArray(name))
            yield values.reshape(image.GetDimensions()[::-1]).squeeze()

    run(("vtk",))
    check(lambda group, name: list(read(group, name)))
    found = [(time, image.GetSpacing()[:2]) for time, image in images("analysis")]
    assert found == [(time, (0.5, 0.5)) for time in (2, 4, 6)]


@pytest.mark.parametrize("method", ["staging", "DATATAP"])
def test_staging(run, tmp_path, method):
    def receive(group):
        name = "profile" if group == "diagnostic" else "T"
        with operanda.open(tmp_path / f"{group}.bp", engine="staging", OpenTimeoutSecs=120) as data:
            return data[name][:]

    with ThreadPoolExecutor(len(GROUPS)) as pool:
        readers = {group: pool.submit(receive, group) for group in GROUPS}
        run((method,))
        found = {group: reader.result() for group, reader in readers.items()}
    assert len(found["restart"]) == 2  # Mode "w" does not start a stream afresh.
    check(lambda group, _: found[group][-1:] if group == "restart" else found[group])
    assert [path.name for path in tmp_path.iterdir()] == ["heat.xml"]


def test_a_trigger_fires_once_an_async_method_has_finished_the_step(run, tmp_path):
    # A BP5 index has one record of the type "s" for each finished step.
    (tmp_path / "note.py").write_text(
        "import json, struct, sys\n"
        "path, step = sys.argv[1:]\n"
        "index, at, steps = open(path + '/md.idx', 'rb').read(), 64, 0\n"
        "while at + 9 <= len(index):\n"
        "    kind, size = struct.unpack_from('<cQ', index, at)\n"
        "    at, steps = at + 9 + size, steps + (kind == b's')\n"
        "print(json.dumps([path, int(step), steps]), file=open('log', 'a'))\n"
    )
    command = f"Command={sys.executable} -S note.py {{path}} {{step}};ExitWaitSecs=100"
    run(("POSIX", "AsyncWrite=true"), ("trigger", command), env={"OPERANDA_ALLOW_COMMANDS": "1"})
    check(with_adios2(tmp_path))
    notes = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    for group, count in (("analysis", 3), ("diagnostic", 6)):
        seen = [(step, steps) for path, step, steps in notes if path == f"{tmp_path}/{group}.bp"]
        assert [step for step, _ in seen] == list(range(count))
        assert all(steps > step for step, steps in seen)

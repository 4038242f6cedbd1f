"""Exchange with openpmd-api, whose wheel holds a C++ ADIOS2 that has ZFP and Blosc."""

import json

import numpy as np
import pytest

import operanda
from operanda.plugin import open_reader
from operanda.testing import smooth

MESHES = "/data/0/meshes/"
SERIES_ATTRIBUTES = {
    "/openPMD": "1.1.0",
    "/openPMDextension": np.uint32(0),
    "/basePath": "/data/%T/",
    "/meshesPath": "meshes/",
    "/iterationEncoding": "groupBased",
    "/iterationFormat": "/data/%T/",
    "/data/0/time": 0.0,
    "/data/0/dt": 1.0,
    "/data/0/timeUnitSI": 1.0,
}
READ = """
    import sys, numpy as np, openpmd_api as io
    series, found = io.Series(sys.argv[1], io.Access.read_only), {}
    for name, mesh in series.iterations[0].meshes.items():
        found[name] = mesh.load_chunk()
        start, count = [n // 3 for n in mesh.shape], [min(n, 2) for n in mesh.shape]
        found[name + " box"] = mesh.load_chunk(start, count)
    series.flush()
    np.savez(sys.argv[2], **found)
"""
WRITE = """
    import json, sys, numpy as np, openpmd_api as io
    series, arrays = io.Series(sys.argv[1], io.Access.create), np.load(sys.argv[2])
    for name, operator in json.loads(sys.argv[3]).items():
        array, mesh = arrays[name], series.iterations[0].meshes[name]
        options = json.dumps({"adios2": {"dataset": {"operators": [operator]}}})
        mesh.reset_dataset(io.Dataset(array.dtype, array.shape, options))
        mesh[:8], mesh[8:] = array[:8], array[8:]
        series.flush()
    series.close()
"""


def mesh_attributes(rank):
    return {
        "geometry": "cartesian",
        "dataOrder": "C",
        "axisLabels": list("vwxyz"[:rank]),
        "gridSpacing": np.ones(rank),
        "gridGlobalOffset": np.zeros(rank),
        "gridUnitSI": 1.0,
        "unitDimension": np.zeros(7),
        "timeOffset": 0.0,
        "position": np.zeros(rank),
        "unitSI": 1.0,
    }


def read_by_both(arrays, tmp_path, run_python):
    """Write `{name: (array, spec)}` in tiles; what openpmd-api then reads, and what we read."""
    path = tmp_path / "ours.bp"
    io = operanda.Adios().declare_io("out")
    io.set_parameters({"TileSize": "16KiB"})
    with operanda.Stream(io, str(path), "w") as out:
        for name, value in SERIES_ATTRIBUTES.items():
            out.write_attribute(name, value)
        for name, (array, spec) in arrays.items():
            out.write(MESHES + name, array, operations=[spec])
            for key, value in mesh_attributes(array.ndim).items():
                out.write_attribute(f"{MESHES}{name}/{key}", value)
    run_python(READ, path, tmp_path / "found.npz")
    with open_reader(path) as reader:
        stored = {name: reader.find(0, MESHES + name) for name in arrays}
        assert all(len(variable.counts) > 1 for variable in stored.values())
        return np.load(tmp_path / "found.npz"), {n: reader.read(s) for n, s in stored.items()}


def test_it_reads_our_tiles(tmp_path, run_python):
    cube = smooth((21, 30, 43))
    holed = cube.copy()
    holed[0, 0, 0] = np.nan
    shapes = [(9001,), (70, 131), (70, 1, 131), cube.shape, (7, 9, 11, 14), (3, 5, 9, 10, 7)]
    zfp = "zfp:accuracy=1e-3"
    arrays = {f"zfp{index}": (smooth(shape), zfp) for index, shape in enumerate(shapes)}
    arrays |= {f"zfp_{t}": (smooth(cube.shape, t), zfp) for t in ("f4", "c8", "c16")}
    arrays |= {
        "rate": (cube, "zfp:rate=5.3"),
        "low_rate": (smooth((9001,)), "zfp:rate=1"),
        "precision": (cube.astype("i4"), "zfp:precision=30"),
        "fallback": (holed, zfp),
        "null": (cube, "null"),
        "copied": (cube, "blosc:threshold=1GiB"),
        "bits": (cube.astype("i2"), "blosc:doshuffle=BLOSC_BITSHUFFLE"),
    }
    arrays |= {c: (cube, f"blosc:compressor={c}") for c in ("blosclz", "lz4", "zlib", "zstd")}
    with pytest.warns(operanda.OperandaWarning, match="fallback.*NaN"):
        theirs, ours = read_by_both(arrays, tmp_path, run_python)
    for name, (array, spec) in arrays.items():
        box = tuple(slice(n // 3, n // 3 + 2) for n in array.shape)
        np.testing.assert_array_equal(theirs[name], ours[name], name)
        np.testing.assert_array_equal(theirs[name + " box"], ours[name][box], name)
        if spec == zfp or not spec.startswith("zfp"):
            error = (theirs[name] - array).view(array.real.dtype)
            assert np.nanmax(np.abs(error)) <= 1e-3 * (spec == zfp), name


def test_we_read_what_it_writes(tmp_path, run_python):
    zfp = {"type": "zfp", "parameters": {"accuracy": "1e-3"}}
    operators = {
        "double": zfp,
        "complex": zfp,
        "rate": {"type": "zfp", "parameters": {"rate": "0.1"}},
        "blosc": {"type": "blosc", "parameters": {"compressor": "zstd", "clevel": "3"}},
    }
    arrays = dict.fromkeys(operators, smooth((21, 30, 43))) | {"complex": smooth((21, 30), "c8")}
    path, inputs, found = (tmp_path / name for name in ("theirs.bp", "in.npz", "found.npz"))
    np.savez(inputs, **arrays)
    run_python(WRITE, path, inputs, json.dumps(operators))
    run_python(READ, path, found)
    with open_reader(path) as reader:
        for name, operator in operators.items():
            stored = reader.find(0, MESHES + name)
            assert reader.operators_of(stored, 0) == (operator["type"],)
            np.testing.assert_array_equal(reader.read(stored), np.load(found)[name])
        np.testing.assert_array_equal(reader.read(stored), arrays["blosc"])

"""MGARD against a file that ADIOS2 wrote with MGARD-X 1.6, and on real data."""

import json
import struct

import numpy as np
import pytest

import operanda
from operanda_mgard import _header, _lossless
from operanda_mgard._cursor import StreamCursor


@pytest.fixture(scope="module")
def cases(reference):
    """For each variable: its parameters, its input, what ADIOS2 reads, and ADIOS2's block."""
    data = (reference / "mgard.bp" / "data.0").read_bytes()
    inputs, outputs = np.load(reference / "mgard.input.npz"), np.load(reference / "mgard.npz")
    found, end = {}, 0
    for name, operation in json.loads((reference / "mgard.json").read_text()).items():
        start = data.index(b"\x03\x01\0\0", end)
        payload = start + 20 + 8 * struct.unpack_from("<Q", data, start + 4)[0]
        if data[payload - 1]:
            record = payload + 17 + struct.unpack_from("<Q", data, payload + 5)[0]
            end = record + 8 + struct.unpack_from("<Q", data, record)[0]
        else:
            end = payload + inputs[name].nbytes
        found[name] = operation["parameters"], inputs[name], outputs[f"{name}@0"], data[start:end]
    assert len(found) == 14
    return found


def parse(block):
    """The header's bytes, the header, and the bins."""
    stream = block[block.index(b"MGARD") :]
    cursor = StreamCursor(stream)
    header = _header.unpack(cursor)
    packed, count = stream[: cursor.position], int(np.prod(header.shape))
    body = cursor.take(cursor.u64())
    return packed, header, _lossless.decode(body, header.compressor, count, header.dictionary_size)


def test_snapshot(reference, snapshot):
    paths = str(reference / "mgard.bp"), str(reference / "mgard.npz")
    assert snapshot.main("check", "operanda", *paths) == 0


def test_blocks_decode_to_the_same_bits(cases):
    for name, (_, _, expected, block) in cases.items():
        back = operanda.decode(block, expected.shape, expected.dtype)
        np.testing.assert_array_equal(back, expected, name)


def test_our_blocks_are_at_most_5_percent_larger(cases):
    for name, (parameters, array, _, block) in cases.items():
        ours = operanda.get_operator("mgard", **parameters, coarsen=False).encode(array)
        assert len(ours) <= 1.05 * len(block), name


def test_we_write_the_same_headers_and_bins(cases):
    for name, (parameters, array, _, block) in cases.items():
        if name == "mgard_below_threshold":
            continue
        packed, header, bins = parse(block)
        assert _header.pack(header) == packed, name
        ours = operanda.get_operator("mgard", **parameters, coarsen=False).encode(array)
        _, our_header, our_bins = parse(ours)
        assert (our_header.shape, our_header.s) == (header.shape, header.s), name
        if header.norm is None:
            np.testing.assert_array_equal(our_bins, bins, name)
        else:  # MGARD-X sums the norm less carefully, which moves a few values across a bin's edge
            assert np.mean(our_bins != bins) < 0.01, name
            assert np.abs(our_bins - bins).max() <= 1, name


def test_etopo5_at_20_metres_is_six_times_smaller(ferret, tmp_path):
    import netCDF4

    with netCDF4.Dataset(ferret / "etopo5.cdf") as source:
        heights = np.asarray(source["ROSE"][:])
    path = tmp_path / "etopo5.bp"
    with operanda.Stream(str(path), "w") as out:
        out.write("ROSE", heights, operations=["mgard:tolerance=20,mode=ABS,s=inf"])
    with operanda.FileReader(str(path)) as reader:
        assert np.abs(reader.read("ROSE").astype(np.float64) - heights).max() <= 20
    assert heights.nbytes >= 6 * sum(part.stat().st_size for part in path.iterdir())


@pytest.mark.parametrize("threshold", [0, 100_000])
def test_empty_block_between_two_others(tmp_path, threshold):
    path, values = str(tmp_path / "gap.bp"), np.arange(8.0)
    operation = "mgard", {"accuracy": "1e-3", "mode": "ABS", "s": "inf", "threshold": threshold}
    with operanda.Stream(path, "w") as out:
        for start, count in ((0, 4), (4, 0), (4, 4)):
            block = values[start : start + count]
            out.write("v", block, [8], [start], [count], operations=[operation])
    with operanda.FileReader(path) as reader:
        assert np.abs(reader.read("v") - values).max() <= 1e-3

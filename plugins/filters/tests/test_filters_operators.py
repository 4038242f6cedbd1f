import zlib

import numpy as np
import pytest

import operanda
from operanda.plugin import block_is_portable, block_operators, pack_dims
from operanda.testing import OperatorSuite, smooth

FIELD = smooth((20, 30, 45), np.dtype("f8"))
SPAN = np.ptp(FIELD)


class TestSz(OperatorSuite):
    name = "sz"
    settings = [{"accuracy": 1e-2}, {"rel": 1e-3}, {"pw": 1e-2}]
    libraries = ["h5py", "hdf5plugin"]
    cases = 6


class TestSperr(OperatorSuite):
    name = "sperr"
    settings = [{"accuracy": 1e-2}, {"rel": 1e-3}, {"rate": 4}]
    libraries = ["h5py", "hdf5plugin"]
    cases = 6


def through(spec, array=FIELD):
    block = operanda.get_operator(spec).encode(array)
    assert block_operators(block) == (spec.partition(":")[0],)
    assert not block_is_portable(block)
    return operanda.decode(block, array.shape, array.dtype), array.nbytes / len(block)


@pytest.mark.parametrize(
    ("spec", "limit"),
    [
        ("sz", 1e-4),
        *((f"sz:{key}=0.01", 0.01) for key in ("accuracy", "abs", "absolute", "absErrBound")),
        *((f"sz:{key}=1e-3", 1e-3 * SPAN) for key in ("rel", "relative", "relBoundRatio")),
        ("sz:abs=1e-3,rel=0.1", 1e-3),
        ("sz:errorBoundMode=ABS_OR_REL,abs=1e-9,rel=1e-3", 1e-3 * SPAN),
        ("sz:mode=ABS,abs=0.01,rel=1e-9", 0.01),
        ("sperr:abs=0.01", 0.01),
        ("sperr:rel=1e-3", 1e-3 * SPAN),
    ],
)
def test_each_key_sets_the_limit(spec, limit):
    assert 0.5 * limit < np.abs(through(spec)[0] - FIELD).max() <= limit


@pytest.mark.parametrize("key", ["pw", "pwr", "pwrel", "pwrelative", "pw_relBoundRatio"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_pointwise_bound_holds_for_small_values_and_zeros(key, dtype):
    array = (FIELD * np.logspace(-8, 8, 20)[:, None, None]).astype(dtype)
    array[3, 4:9] = 0
    back, ratio = through(f"sz:{key}=0.01", array)
    assert (np.abs(back - array) <= 0.01 * np.abs(array)).all() and ratio > 2


@pytest.mark.parametrize("spec", ["sperr", "sperr:rate=4,abs=1", "sz:abs=1,pw=0.1", "sz:mode=REL"])
def test_an_unclear_bound_is_refused(spec):
    with pytest.raises(operanda.ParameterError):
        operanda.get_operator(spec)


def test_rate_sets_the_size():
    assert 15 < through("sperr:rate=4")[1] <= 16


@pytest.mark.parametrize("name", ["sz", "sperr"])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("shape", [(5003,), (2, 3000), (3000, 2), (40, 3, 50), (3, 4, 5, 6, 20)])
def test_every_shape_is_really_compressed(name, shape, dtype):
    array = smooth(shape, np.dtype(dtype)) / 100
    back, ratio = through(f"{name}:abs=0.01", array)
    assert np.abs((back - array).view(array.real.dtype)).max() <= 0.01 and ratio > 1.5


@pytest.mark.parametrize("name", ["sz", "sperr"])
@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e30), ("f8", 1e200), ("f8", 1e-200)])
def test_the_unit_of_the_data_makes_no_difference(name, dtype, scale):
    array = (FIELD * scale).astype(dtype)
    back, ratio = through(f"{name}:abs={0.01 * scale}", array)
    assert np.abs(back - array).max() <= 0.01 * scale
    assert ratio == pytest.approx(through(f"{name}:abs=0.01", FIELD.astype(dtype))[1], rel=0.1)


def test_sperr_sees_the_axes_in_their_true_order():
    z, y, x = np.ogrid[:20, :33, :70]
    assert through("sperr:abs=1e-3", np.sin(x / 9) * np.cos(y / 7) * np.sin(z / 8))[1] > 30


@pytest.mark.parametrize("name", ["sz", "sperr"])
def test_damage_is_found_by_the_checksum(name):
    block = bytearray(operanda.get_operator(name, abs=0.01).encode(FIELD))
    block[len(block) // 2] ^= 1
    with pytest.raises(operanda.CorruptError, match="checksum"):
        operanda.decode(block, FIELD.shape, FIELD.dtype)


@pytest.mark.parametrize("name", ["sz", "sperr"])
def test_nonsense_with_a_right_checksum_is_an_error(name):
    operator = operanda.get_operator(name, abs=0.01)
    block = operator.encode(FIELD)
    head = block[: -len(operator.stages[0].encode(FIELD))]
    nonsense = bytes(2) + b"\xff" * 200
    checksum = zlib.crc32(pack_dims(FIELD.shape) + nonsense).to_bytes(4, "little")
    with pytest.raises(operanda.CorruptError) as caught:
        operanda.decode(head + checksum + nonsense, FIELD.shape, FIELD.dtype)
    assert "checksum" not in str(caught.value)
    assert np.abs(operanda.decode(block, FIELD.shape, FIELD.dtype) - FIELD).max() <= 0.01


def test_the_sz2_block_of_adios2_is_refused_by_name():
    with pytest.raises(operanda.UnsupportedError, match="ADIOS2's own sz blocks"):
        operanda.decode(bytes([6, 2, 0, 0]) + bytes(100), (4,), "f8")

import array_api_strict as xp
import numpy as np
import pytest

import operanda
from operanda.testing import OperatorSuite, smooth


class TestDecimate(OperatorSuite):
    name = "decimate"
    settings = [{"stride": 2}, {"stride": (3, 5), "interpolation": "nearest"}, {"stride": 100}]


def through(array, spec):
    block = operanda.get_operator(spec).encode(array)
    return block, operanda.decode(block, array.shape, array.dtype)


def test_kept_elements_are_exact_and_the_last_is_kept():
    array = np.random.default_rng(0).random((7, 10, 13))
    block, back = through(array, "decimate:stride=1,2,4")
    kept = np.ix_(range(7), [0, 2, 4, 6, 8, 9], [0, 4, 8, 12])
    assert block.endswith(array[kept].tobytes())
    np.testing.assert_array_equal(back[kept], array[kept])


@pytest.mark.parametrize("stride", [2, 3, 7, 50])
def test_a_plane_is_rebuilt(stride):
    plane = np.add.outer(3.0 * np.arange(11), -2.0 * np.arange(20))
    np.testing.assert_allclose(through(plane, f"decimate:stride={stride}")[1], plane, atol=1e-12)


def test_integers_take_the_nearest_element():
    _, back = through(2**62 + np.arange(8), "decimate:stride=3")
    assert list(back - 2**62) == [0, 0, 3, 3, 3, 6, 6, 7]


def test_it_promises_nothing():
    (stage,) = operanda.get_operator("decimate:stride=2").stages
    assert stage.bound() is None
    assert not stage.promising("abs", 1.0)


def test_strides_must_match_the_axes():
    with pytest.raises(operanda.UsageError, match="2 strides"):
        through(np.zeros((4, 4, 4)), "decimate:stride=2,2")


@pytest.mark.parametrize("dtype", ["f4", "i4", "c8"])
def test_only_the_kept_elements_leave_the_device(dtype, monkeypatch):
    array = smooth((9, 12), dtype)
    on_device = xp.asarray(array, device=xp.Device("device1"))
    copied, export = [], type(on_device).__dlpack__
    monkeypatch.setattr(
        type(on_device), "__dlpack__", lambda a, **k: copied.append(a.shape) or export(a, **k)
    )
    decimate = operanda.get_operator("decimate:stride=4")
    assert decimate.encode(on_device) == decimate.encode(array)
    assert copied == [(3, 4)]

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import operanda
from operanda.plugin import NUMBERS, STEP_DIMENSION, CorruptError, UnsupportedError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "T.npy"


@pytest.mark.parametrize("dtype", [*NUMBERS, ">f8", "f2", "?"], ids=str)
def test_types(path, dtype):
    array = np.arange(6).reshape(2, 3).astype(dtype)
    np.save(path, array)
    with operanda.open(path) as run:
        assert_array_equal(run["T"][0], array)


@pytest.mark.parametrize("order", "CF")
def test_boxes_and_steps(path, order):
    array = np.arange(5 * 70 * 3000.0).reshape(5, 70, 3000).copy(order)
    np.save(path, array)
    with operanda.open(path) as run:
        for box in (np.s_[:, :, :], np.s_[1:3, 5:60, 7:9], np.s_[4, :, 2999]):
            assert_array_equal(run["T"][0, *box], array[box])
    with operanda.open(path, Name="u", StepDimension="time") as run:
        assert (run.steps, run["u"].attrs) == (5, {STEP_DIMENSION: "time"})
        assert_array_equal(run["u"][3], array[3])


@pytest.mark.parametrize("array", [np.array(2.5), np.zeros((0, 3))])
def test_scalar_and_empty(path, array):
    np.save(path, array)
    with operanda.open(path) as run:
        assert_array_equal(run["T"][0], array, strict=True)


@pytest.mark.parametrize("array", [np.array([{}]), np.zeros(2, "i4,f8")])
def test_pickles_and_records_are_refused(path, array):
    np.save(path, array)
    with pytest.raises(UnsupportedError, match="numbers"):
        operanda.open(path)


def test_cut_file_is_named_even_once_open(path):
    np.save(path, np.arange(10**5))
    data = path.read_bytes()
    with operanda.open(path) as run:
        for length in (3, 9, 50, 500):
            path.write_bytes(data[:length])
            with pytest.raises(CorruptError, match="T.npy"):
                operanda.open(path)
        with pytest.raises(CorruptError, match="cut short"):
            run["T"][0]

"""The transform against its definition, with dense matrices and no part of the stream format."""

import functools
import math

import numpy as np
import pytest

from operanda_mgard import _quantiser
from operanda_mgard._hierarchy import hierarchy_of
from operanda_mgard._norms import norm
from operanda_mgard._transform import decompose, recompose

SHAPES = [
    (3,),
    (4,),
    (1000,),
    (3, 50),
    (34, 21),
    (17, 17),
    (10, 11, 18),
    (6, 5, 8, 7),
    (5, 4, 3, 6, 7),
]
FLOAT64 = np.dtype(np.float64)


def noise(shape, dtype=FLOAT64):
    return np.random.default_rng(0).standard_normal(shape).astype(dtype)


def mass_matrix(nodes):
    """Integrals of products of the hat functions on a uniform grid over [0, 1]."""
    matrix = np.zeros((nodes, nodes))
    for i in range(nodes - 1):
        matrix[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) / (6 * (nodes - 1))
    return matrix


def hat_functions(fine, coarse):
    """Each coarse hat function, as a column of its values on the fine grid."""
    x, knots = np.linspace(0, 1, fine), np.linspace(0, 1, coarse)
    return np.stack([np.interp(x, knots, unit) for unit in np.eye(coarse)], axis=1)


def projection(values, shape):
    mass = functools.reduce(np.kron, map(mass_matrix, values.shape))
    hats = functools.reduce(np.kron, map(hat_functions, values.shape, shape))
    return np.linalg.solve(hats.T @ mass @ hats, hats.T @ mass @ values.ravel()).reshape(shape)


def test_coarsening_stops_when_any_axis_has_two_nodes():
    assert hierarchy_of((3, 4, 2000), FLOAT64).shapes == ((2, 3, 1001), (3, 4, 2000))
    extents = [shape[0] for shape in hierarchy_of((34, 41, 46), FLOAT64).shapes]
    assert extents == [2, 3, 4, 6, 10, 18, 34]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_recomposition_inverts_decomposition(shape, dtype):
    values = noise(shape, dtype)
    hierarchy = hierarchy_of(shape, values.dtype)
    back = recompose(decompose(values, hierarchy), hierarchy)
    assert np.abs(back - values).max() <= 16 * np.finfo(dtype).eps * np.abs(values).max()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_multilinear_field_has_no_details(shape):
    axes = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    values = math.prod(1 + (k + 1) * x for k, x in enumerate(axes)) - 3 * axes[0]
    coarsest, *details = decompose(values, hierarchy_of(shape, FLOAT64))
    assert np.abs(coarsest).max() >= 1
    assert max(np.abs(level).max() for level in details) <= 1e-14 * np.abs(values).max()


@pytest.mark.parametrize(
    "shape", [(3,), (65,), (9, 33), (17, 9), (5, 9, 17), (3, 5, 3, 9)], ids=str
)
def test_every_coarse_level_is_the_l2_projection(shape):
    values = noise(shape)
    hierarchy = hierarchy_of(shape, FLOAT64)
    for level, coarse in enumerate(hierarchy.shapes[:-1]):
        lower = decompose(values, hierarchy)[: level + 1]
        found = recompose(lower, hierarchy_of(coarse, FLOAT64)) if level else lower[0]
        np.testing.assert_allclose(found, projection(values, coarse), rtol=0, atol=1e-12)


@pytest.mark.parametrize("s", [math.inf, 0, 1.5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_trial_rounding_is_what_a_decoder_gets(shape, dtype, s):
    hierarchy = hierarchy_of(shape, np.dtype(dtype))
    levels = decompose(noise(shape, dtype), hierarchy)
    widths = _quantiser.bin_widths(hierarchy, 1e-3, s)
    bins = _quantiser.quantise(levels, widths, hierarchy)
    decoded = _quantiser.dequantise(bins, widths, hierarchy)
    for trial, level in zip(_quantiser.rounded(levels, widths), decoded, strict=True):
        np.testing.assert_array_equal(trial, level)


@pytest.mark.parametrize("s", [-1, 0.5, 2])
def test_sobolev_norm_weights_a_level_by_its_volume_and_by_s(s):
    hierarchy = hierarchy_of((9, 17), FLOAT64)
    levels = [np.zeros(shape) for shape in hierarchy.shapes]
    levels[2][1, 3], levels[3][2, 5] = 3.0, -5.0
    expected = math.sqrt(4 ** (2 * s) * 9 / (4 * 8) + 4 ** (3 * s) * 25 / (8 * 16))
    assert norm(recompose(levels, hierarchy), s) == pytest.approx(expected)

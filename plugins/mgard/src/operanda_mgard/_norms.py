"""The norms in which a tolerance is stated. docs/mgard.md defines them."""

import math

import numpy as np

from operanda.plugin import Array

from ._hierarchy import hierarchy_of
from ._transform import decompose


def norm(error: Array, s: float, parts: int = 1) -> float:
    """The size of an array; NaN if it holds one. For finite s it must be float64, and is used up.

    `parts` is 2 if real and imaginary parts alternate. For s = 0 the worse of the two counts.
    """
    if s == math.inf:
        return float(np.maximum(error.max(), -error.min()))
    scale = norm(error, math.inf)
    if not 0 < scale < math.inf:
        return scale
    error /= scale  # so that squares neither overflow nor vanish
    if s == 0:
        columns = error.reshape(-1, parts).T
        return scale * math.sqrt(max(map(_sum_of_squares, columns)) / columns.shape[1])
    levels = decompose(error, hierarchy_of(error.shape, error.dtype))
    energies = [_sum_of_squares(level) / math.prod(n - 1 for n in level.shape) for level in levels]
    return scale * math.hypot(*np.exp2(s * np.arange(len(levels))) * np.sqrt(energies))


def _sum_of_squares(values: Array) -> float:
    flat = values.reshape(-1)
    return float(np.einsum("i,i->", flat, flat))  # not BLAS, which would start threads of its own

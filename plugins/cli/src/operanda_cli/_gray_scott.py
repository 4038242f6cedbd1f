"""The Gray-Scott reaction on a periodic square: the demo's data."""

import numpy as np

from operanda.plugin import Array

_FEED, _KILL = 0.037, 0.06
_DIFFUSION_U, _DIFFUSION_V = 0.2, 0.1
_TRACE = 1e-12  # Keeps the far field clear of denormal numbers, which are slow.


def simulate(side: int, steps: int, iterations: int) -> list[Array]:
    """The concentration V after each of `steps` runs of `iterations`, from a few seeded spots."""
    u, v = np.ones((side, side), np.float32), np.zeros((side, side), np.float32)
    for row, column in np.random.default_rng(7).integers(0, side - 10, (side // 12, 2)):
        spot = slice(row, row + 10), slice(column, column + 10)
        u[spot], v[spot] = 0.5, 0.25
    fields = []
    for _ in range(steps):
        for _ in range(iterations):
            reaction = u * v * v
            u += _DIFFUSION_U * _laplacian(u) - reaction + _FEED * (1 - u)
            v += _DIFFUSION_V * _laplacian(v) + reaction - (_FEED + _KILL) * v + _TRACE
        fields.append(v.copy())
    return fields


def _laplacian(field: Array) -> Array:
    ring = np.pad(field, 1, mode="wrap")
    result: Array = ring[2:, 1:-1] + ring[:-2, 1:-1] + ring[1:-1, 2:] + ring[1:-1, :-2] - 4 * field
    return result

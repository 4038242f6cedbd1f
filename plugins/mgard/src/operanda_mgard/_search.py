"""Finding the tolerance to state in a stream, by measuring the error that it leads to.

A decoder derives its bin widths from the tolerance in the header and from nothing else. The
header may therefore state any tolerance whose measured error is within the user's.
"""

import math
from collections.abc import Callable

# What each next trial aims at, as a share of the bound: lower the longer none has passed.
_AIMS = 0.97, 0.92, 0.85, 0.7, 0.5, 0.25
_TRIALS = 4  # after this many, the best that passed is taken
_CLOSE_ENOUGH = 0.92  # what is left is worth an eighth of a bit a value
_GREATEST_FACTOR = 4.0


def coarsest(error_at: Callable[[float], float], bound: float, start: float) -> float | None:
    """A tolerance whose error is just within `bound`, or None if none was found.

    The error grows about in proportion to the tolerance, but is the maximum of many roundings:
    it jitters, so only a tolerance that was itself tried is ever returned.
    """
    passed, failed, tolerance = None, math.inf, start
    for trial, aim in enumerate(_AIMS, start=1):
        share = error_at(tolerance) / bound
        if share <= 1:
            passed = tolerance
        elif share < math.inf:
            failed = tolerance
        else:  # overflow, which finer bins do not mend
            break
        if passed is None:
            tolerance *= aim / min(share, _GREATEST_FACTOR)
        elif trial >= _TRIALS or _CLOSE_ENOUGH <= share <= 1:
            break
        else:
            tolerance *= _AIMS[0] / max(share, 1 / _GREATEST_FACTOR)
            if not passed < tolerance < failed:
                tolerance = (passed + failed) / 2
    return passed


def first_to_pass(error_at: Callable[[float], float], bound: float) -> float | None:
    """`bound` itself, as MGARD-X would state it, unless rounding calls for a little less."""
    return next((bound / n for n in (1, 2, 8) if error_at(bound / n) <= bound), None)

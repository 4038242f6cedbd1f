"""SZ3's six modes: their keys, and the limit that each comes to for a given array."""

import math

from operanda.plugin import (
    Bound,
    MaxError,
    Parameter,
    ParameterError,
    RmsError,
    Settings,
    Summary,
)

_KEYS_OF_MODE = {
    "ABS": ("accuracy",),
    "REL": ("relative",),
    "PSNR": ("psnr",),
    "L2NORM": ("l2norm",),
    "ABS_AND_REL": ("accuracy", "relative"),
    "ABS_OR_REL": ("accuracy", "relative"),
}
_SPELLINGS = {
    **{mode: mode for mode in _KEYS_OF_MODE},
    "NORM": "L2NORM",
    **{f"EB_{mode}": mode for mode in _KEYS_OF_MODE},
    "EB_NORM": "L2NORM",
}
# Leaves room for the rounding in a user's own sum of squares.
_SLACK = 1 - 1e-9

PARAMETERS = (
    Parameter(
        "accuracy",
        float,
        "The largest absolute error of an element.",
        default=1e-4,
        aliases=("absolute", "abs", "abserrbound"),
        positive=True,
        bound="abs",
    ),
    Parameter(
        "relative",
        float,
        "The largest error of an element, as a share of the array's range.",
        aliases=("rel", "relerrbound"),
        positive=True,
        bound="rel",
    ),
    Parameter(
        "psnr",
        float,
        "The lowest peak signal-to-noise ratio of the array, in dB.",
        aliases=("psnrerrbound",),
        positive=True,
        bound="other",
    ),
    Parameter(
        "l2norm",
        float,
        "The largest L2 norm of the array's error.",
        aliases=("norm", "l2normerrbound"),
        positive=True,
        bound="other",
    ),
    Parameter(
        "mode",
        str,
        "Which bound applies. By default, the one that is given.",
        aliases=("errorboundmode",),
        choices=_SPELLINGS,
    ),
)


def chosen_mode(settings: Settings) -> str:
    given = tuple(p.name for p in PARAMETERS if p.bound and p.name in settings.given)
    implied = (mode for mode, keys in _KEYS_OF_MODE.items() if keys == (given or ("accuracy",)))
    mode: str | None = settings["mode"] or next(implied, None)
    if mode is None:
        raise ParameterError(f"sz3 cannot keep {' and '.join(given)} at once: give one, or a mode")
    for key in _KEYS_OF_MODE[mode]:
        # The default accuracy stands in only where the user has stated no bound that goes unused.
        if settings[key] is None or (given and not set(given) & set(_KEYS_OF_MODE[mode])):
            raise ParameterError(f"sz3 needs {key}=… in mode {mode}")
    return mode


def bound_over(summary: Summary, mode: str, settings: Settings) -> Bound:
    """The bound on each tile that gives the bound of `mode` on the summarised array."""
    if mode == "L2NORM":
        return RmsError(_SLACK * settings["l2norm"] / math.sqrt(summary.count or 1))
    if mode == "PSNR":
        return RmsError(_share_of_range(_SLACK * 10 ** (-settings["psnr"] / 20), summary))
    limit = _share_of_range(settings["relative"], summary)
    if mode != "REL":
        limit = (min if mode == "ABS_AND_REL" else max)(limit, settings["accuracy"])
    return MaxError(limit)


def _share_of_range(share: float, summary: Summary) -> float:
    if math.isinf(summary.range):
        return share * summary.high - share * summary.low
    return share * summary.range

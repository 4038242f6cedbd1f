"""The keys of the model and of the engine."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from operanda.plugin import (
    Parameter,
    ParameterError,
    integers,
    number,
    parse_spec,
    size,
    suggestion,
)

MAX_RANKS = 100_000


def rate(value: object) -> int:
    """Bytes a second, such as `200MiB/s`."""
    return size(str(value).strip().removesuffix("/s"))


def finite_number(value: object) -> float:
    if not math.isfinite(parsed := number(value)):
        raise ValueError("it is not finite")
    return parsed


COMPRESSION = (
    Parameter(
        "compressor",
        str,
        "The formula for the ratio; `fixed` by default.",
        choices=("fixed", "sz", "zfp"),
    ),
    Parameter(
        "compression_ratio",
        finite_number,
        "The ratio. `fixed` needs it, and it wins over any formula.",
        minimum=1,
    ),
    Parameter("accuracy", float, "The absolute error bound; 0.001 by default.", positive=True),
    Parameter(
        "data_smoothness", float, "For `sz`; 0.5 by default. 1 is smoothest.", minimum=0, maximum=1
    ),
    Parameter(
        "sz_formula",
        str,
        "Which of DTLMod's two formulas `sz` uses; `current` by default.",
        choices=("current", "older"),
    ),
    Parameter(
        "ratio_variability",
        finite_number,
        "The share by which the ratio varies from step to step; 0 by default.",
        minimum=0,
    ),
    Parameter(
        "compression_cost_per_element",
        finite_number,
        "Flops, paid by the publisher; 1 by default.",
        minimum=0,
    ),
    Parameter(
        "decompression_cost_per_element",
        finite_number,
        "Flops, paid by the subscriber; 1 by default.",
        minimum=0,
    ),
)

DECIMATION = (
    Parameter("stride", integers, "Decimate, with one stride for each axis.", minimum=1),
    Parameter(
        "interpolation",
        str,
        "Multiplies the cost of decimation by 1, 2, 4 or 8; `none` by default.",
        choices=("none", "linear", "quadratic", "cubic"),
    ),
    Parameter("cost_per_element", finite_number, "Flops of decimation; 1 by default.", minimum=0),
)

MODEL = (*COMPRESSION, *DECIMATION)

MACHINE = (
    Parameter(
        "Bandwidth",
        rate,
        "Bytes a second for all ranks together, such as `10GiB/s`.",
        default=2**30,
        minimum=1,
    ),
    Parameter("Speed", float, "The flops a second of one rank.", default=1e9, positive=True),
    Parameter(
        "Ranks",
        int,
        "The ranks that publish; by default those of the program.",
        minimum=1,
        maximum=MAX_RANKS,
    ),
    Parameter(
        "Subscribers",
        int,
        "The ranks that read; by default as many as publish.",
        minimum=1,
        maximum=MAX_RANKS,
    ),
    Parameter(
        "Scaling",
        str,
        "With `Ranks`: `strong` divides the program's data among them, "
        "and `weak` gives each as much as a rank of the program has.",
        default="strong",
        choices=("strong", "weak"),
    ),
)

ENGINE = (
    *MACHINE,
    Parameter("Calibration", str, "A file saved by `operanda simulate --calibrate … --save`."),
    Parameter("Report", str, "A file for the report, a line of JSON a step, instead of stderr."),
    *MODEL,
)


def parsed(pairs: Mapping[str, object], parameters: Sequence[Parameter] = MODEL) -> dict[str, Any]:
    """The values of `pairs`, by their declared names. A value of None is left out."""
    known = {parameter.name.lower(): parameter for parameter in parameters}
    values = {}
    for key, value in pairs.items():
        parameter = known.get(key.lower())
        if parameter is None:
            raise ParameterError(f"the model has no parameter {key!r}{suggestion(key, known)}")
        try:
            if value is not None:
                values[parameter.name] = parameter.parse(value)
        except (TypeError, ValueError, OverflowError) as error:
            raise ParameterError(f"{key}={str(value)[:80]!r} is not valid: {error}") from None
    return values


def parsed_text(text: str) -> dict[str, Any]:
    """The model's values in `key=value,key=value`."""
    return parsed(parse_spec(f"simulate:{text}")[1])

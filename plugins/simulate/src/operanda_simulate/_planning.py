"""From a variable's real operators and the user's keys to its reduction in the model."""

from collections.abc import Callable, Mapping
from typing import Any

from operanda.plugin import Chain, Error, MaxError, Shape, Summary, warn
from operanda_simulate._calibration import FORMULAS, Calibration, Curve
from operanda_simulate._model import Compression, Variable, is_decimation

_CHOOSING = {"compressor", "compression_ratio", "stride"}


def accuracy_of(chain: Chain, summary: Callable[[], Summary]) -> float | None:
    """The absolute bound of `chain`, if it has one. `summary` is called for a relative bound."""
    stage = next((stage for stage in chain.stages if stage.lossy), None)
    bound = stage and (stage.prepare(summary()) if stage.relative else stage).bound()
    return bound.limit if isinstance(bound, MaxError) and bound.limit > 0 else None


class Planner:
    """Later sources win: the operators, a calibration, the keys for all, a variable's own keys."""

    def __init__(self, calibration: Calibration | None, speed: float) -> None:
        self._calibration, self._speed = calibration, speed
        self._told: set[str] = set()

    def variable(
        self,
        name: str,
        shape: Shape,
        itemsize: int,
        chain: Chain | None,
        accuracy: float | None,
        common: Mapping[str, Any],
        own: Mapping[str, Any],
    ) -> Variable:
        variable = Variable(name, shape, itemsize)
        try:
            values = _implied(chain, accuracy, shape, itemsize)
            if len(common.get("stride", shape)) == len(shape):
                values = updated(values, common)
            values = updated(values, own)
            if chain or own or values.keys() & _CHOOSING:
                variable.reduce(**self._completed(name, chain, values))
        except Error as error:
            raise error.within(f"variable {name!r}") from None
        return variable

    def _completed(self, name: str, chain: Chain | None, values: dict[str, Any]) -> dict[str, Any]:
        if is_decimation(values):
            return values
        if curve := self._curve(name, chain, values.get("compressor")):
            ratio, encoding, decoding = curve.at(values.get("accuracy", Compression.accuracy))
            return {
                "compression_ratio": max(1.0, ratio),
                "compression_cost_per_element": encoding * self._speed,
                "decompression_cost_per_element": decoding * self._speed,
            } | values
        if chain and not values.keys() & _CHOOSING:
            self._tell(
                f"the model has no formula for {' + '.join(chain.specs)}, so its ratio is taken "
                "as 1: give a compression_ratio, or calibrate it"
            )
            return {"compression_ratio": 1.0} | values
        return values

    def _curve(self, name: str, chain: Chain | None, compressor: str | None) -> Curve | None:
        if self._calibration is None or compressor == "fixed":
            return None
        curves = self._calibration.curves.get(name, {})
        if chain and compressor in (None, FORMULAS.get(chain.stages[0].name)):
            curve = curves.get(chain.name)
        else:
            curve = next(
                (c for key, c in curves.items() if FORMULAS.get(key, 0) == compressor), None
            )
        if curve is None and (chain or compressor):
            self._tell(f"the calibration has no {chain.name if chain else compressor} for {name!r}")
        return curve

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)


def updated(values: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with the keys of `update`. A key that chooses the other method starts afresh."""
    if values and update and is_decimation(values) != is_decimation(update):
        return dict(update if update.keys() & _CHOOSING else values)
    return {**values, **update}


def _implied(
    chain: Chain | None, accuracy: float | None, shape: Shape, itemsize: int
) -> dict[str, Any]:
    if chain is None:
        return {}
    stage = next((stage for stage in chain.stages if stage.lossy), chain.stages[0])
    if stage.name == "decimate":
        stride = tuple(stage.settings["stride"])
        return {"stride": stride * len(shape) if len(stride) == 1 else stride}
    if stage.name == "zfp" and stage.settings["rate"]:
        return {"compression_ratio": max(1.0, 8 * itemsize / stage.settings["rate"])}
    if all(stage.conceals or stage.name == "null" for stage in chain.stages):
        return {"compression_ratio": 1.0}
    if accuracy is None:
        return {}
    formula = FORMULAS.get(stage.name)
    return {"accuracy": accuracy} | ({"compressor": formula} if formula else {})

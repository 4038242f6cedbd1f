"""Predicts the bytes and time of reduced output, without compressing or writing anything."""

from operanda_simulate._calibration import Calibration, Check, Curve, calibrate
from operanda_simulate._machine import Machine, StepCost
from operanda_simulate._model import Compression, Cost, Decimation, Variable

__all__ = [
    "Calibration",
    "Check",
    "Compression",
    "Cost",
    "Curve",
    "Decimation",
    "Machine",
    "StepCost",
    "Variable",
    "calibrate",
]

"""Finds the operator that suits a data set, by trying each installed one on samples."""

from operanda_advise._advice import Advice, Point, Trial
from operanda_advise._search import advise

__all__ = ["Advice", "Point", "Trial", "advise"]

"""Choosing `lr`, `delta` and the skew from a warm-up."""

from ._report import Report
from ._tune import tune

__all__ = ["Report", "tune"]

"""Skew-symmetric operators J(x), which speed up mixing and leave the target as it is."""

from ._banded import Block, Circulant, Tridiagonal
from ._base import Skew
from ._check import check
from ._cross import RadialCross, TanhCross
from ._dense import Dense

__all__ = ["Block", "Circulant", "Dense", "RadialCross", "Skew", "TanhCross", "Tridiagonal", "check"]

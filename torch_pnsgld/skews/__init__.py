"""Skew-symmetric operators J(x), which speed up mixing and leave the target as it is."""

# ruff: noqa: F401
from ._banded import Block, Circulant, Tridiagonal
from ._base import BuiltinSkew, Skew, SkewForm, Template
from ._check import check
from ._cross import RadialCross, TanhCross
from ._dense import Dense
from ._paired import Paired
from ._paired_design import equalizer, planes

__all__ = [
    "Block",
    "Circulant",
    "Dense",
    "Paired",
    "RadialCross",
    "Skew",
    "TanhCross",
    "Tridiagonal",
    "check",
]

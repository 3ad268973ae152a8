"""Skew-symmetric operators J(x), which speed up mixing and leave the target as it is."""

from ._banded import Block, Circulant, Tridiagonal
from ._base import BuiltinSkew as BuiltinSkew
from ._base import Skew
from ._base import SkewForm as SkewForm
from ._base import Template as Template
from ._check import check
from ._cross import RadialCross, TanhCross
from ._dense import Dense
from ._paired import Paired
from ._paired_design import equalizer as equalizer
from ._paired_design import planes as planes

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

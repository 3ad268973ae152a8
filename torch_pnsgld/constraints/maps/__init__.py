"""Smooth maps from free coordinates onto the inside of a set."""

# ruff: noqa: F401
from ._base import SmoothMap
from ._composite import ProductMap, RowsMap
from ._interval import IntervalMap, clamp
from ._order import OrderMap
from ._radial import L1RadialMap, RadialMap
from ._simplex import SimplexMap

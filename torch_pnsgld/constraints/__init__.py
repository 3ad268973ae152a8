"""Convex sets, each with its Euclidean projection."""

from ._base import Constraint
from ._box import Box
from ._l2_ball import L2Ball
from ._simplex import L1Ball, Simplex
from ._sublevel import Sublevel

__all__ = ["Box", "Constraint", "L1Ball", "L2Ball", "Simplex", "Sublevel"]

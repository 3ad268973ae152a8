"""Convex sets, each with its Euclidean projection."""

from ._base import Constraint
from ._box import Box
from ._l2_ball import L2Ball

__all__ = ["Box", "Constraint", "L2Ball"]

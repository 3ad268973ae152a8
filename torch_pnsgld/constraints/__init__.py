"""Convex sets, each with its Euclidean projection."""

# ruff: noqa: F401
from ._base import Constraint
from ._box import Box
from ._composite import Product, Rows
from ._describe import describe, rebuild
from ._ellipsoid import Ellipsoid
from ._forms import BallForm, BoxForm, padded_radius
from ._intersection import Intersection
from ._l2_ball import L2Ball
from ._linear import Affine, Halfspace
from ._matrices import NuclearBall, PositiveSemidefinite, SpectralBall
from ._monotone import Monotone
from ._polytope import Polytope
from ._probing import geometry_of, host_projection
from ._simplex import L1Ball, Simplex
from ._sublevel import Sublevel
from .geometry import on_host
from .maps import SmoothMap

__all__ = [
    "Affine",
    "BallForm",
    "Box",
    "BoxForm",
    "Constraint",
    "Ellipsoid",
    "Halfspace",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "Monotone",
    "NuclearBall",
    "Polytope",
    "PositiveSemidefinite",
    "Product",
    "Rows",
    "Simplex",
    "SmoothMap",
    "SpectralBall",
    "Sublevel",
]

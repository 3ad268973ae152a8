"""Networks that are monotone, convex or Lipschitz for every weight in their sets.

Give a sampler `layer_groups(model)`, which collects those sets.
"""

# ruff: noqa: F401
from ._arguments import hidden_widths
from ._convex import ConvexMLP
from ._linear import ScaledLinear, initialize
from ._lipschitz import LipschitzMLP
from ._monotone import MonotoneMLP

__all__ = ["ConvexMLP", "LipschitzMLP", "MonotoneMLP"]

"""How one parameter group takes a step. Only the error is public."""

from ._divergence import DivergenceError

__all__ = ["DivergenceError"]

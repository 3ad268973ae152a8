"""How one parameter group takes a step. Only the error is public."""

from ._divergence import DivergenceError
from ._group import is_plain as is_plain
from ._noise import Stream as Stream
from ._shards import is_dtensor as is_dtensor

__all__ = ["DivergenceError"]

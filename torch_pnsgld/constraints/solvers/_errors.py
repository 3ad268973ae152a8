"""What a solver raises."""

from typing import Any


class EmptySetError(ValueError):
    """A linear program has shown that the conditions have no common point. `nearest` misses them least."""

    def __init__(self, message: str, nearest: Any = None) -> None:
        super().__init__(message)
        self.nearest = nearest

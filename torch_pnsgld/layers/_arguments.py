"""The checks that the networks share."""

import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from .._checks import integer


def hidden_widths(hidden: Any) -> tuple[int, ...]:
    """Return the hidden layers' widths. One number stands for one layer."""
    if isinstance(hidden, numbers.Integral):
        return (integer("hidden", hidden, at_least=1),)
    if isinstance(hidden, str) or not isinstance(hidden, Iterable):
        got = reprlib.repr(hidden)
        raise TypeError(f"hidden must be the widths of the hidden layers, such as (32, 32), got {got}.")
    return tuple(integer("Each width in hidden", width, at_least=1) for width in hidden)


def check_input(x: Tensor, in_features: int) -> None:
    if x.ndim == 0 or x.shape[-1] != in_features:
        raise ValueError(
            f"x must have its {in_features} features on the last axis, got shape {list(x.shape)}. Pass "
            f"[batch, {in_features}]."
        )

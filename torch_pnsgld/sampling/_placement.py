"""Where the chains live. What a warm-up fits is kept in float64 on the CPU, and copied there."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._norms import wide_dtype
from ..constraints.geometry import Geometry, Halfspaces, Quadric

T = TypeVar("T")
HOST = torch.zeros((), dtype=torch.float64, device="cpu")


def home_of_chains(start: Tensor, geometry: Geometry) -> Tensor:
    """Return a scalar with the chains' device and dtype.

    In a box, a step's rounding is that of the points which the potential sees anyway. Other walls and
    equalities need float64, and those that hold a function, such as a user's projection, need the CPU.
    """
    if geometry.is_box:
        return start.new_zeros((), dtype=torch.promote_types(start.dtype, torch.float32))
    is_data = all(isinstance(copies.wall, Halfspaces | Quadric) for copies in geometry.walls)
    return HOST.to(start.device) if is_data and wide_dtype(start.device) == HOST.dtype else HOST


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """Return a tensor on the device and in the dtype of `like`, by a route that MPS allows."""
    return tensor.to(like.dtype).to(like.device) if tensor.is_cpu else tensor.to(like.device).to(like.dtype)


def moved(value: T, like: Tensor) -> T:
    """Return a copy of nested lists, tuples and plain objects, with their tensors where `like` is."""
    return value if like.is_cpu and like.dtype == HOST.dtype else _move(value, like)


def _move(item: Any, like: Tensor) -> Any:
    # As a closure it would refer to itself, and keep a large `like` alive until the next collection.
    if isinstance(item, Tensor):
        return cast(item, like) if item.is_floating_point() else item.to(like.device)
    if isinstance(item, list | tuple):
        make = getattr(item, "_make", type(item))  # a named tuple has the former
        return make(_move(value, like) for value in item)
    if hasattr(item, "__dict__"):
        item = copy.copy(item)
        vars(item).update({name: _move(value, like) for name, value in vars(item).items()})
    return item

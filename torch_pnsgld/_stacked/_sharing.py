"""Tensors that all chains have alike. Each keeps its axis of chains, with a stride of 0."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class SharedParameter(nn.Parameter):
    """A frozen parameter that is stored once. Unfreezing it gives each chain a copy of its own."""

    @property  # type: ignore[override]
    def requires_grad(self) -> bool:
        return False

    @requires_grad.setter
    def requires_grad(self, value: bool) -> None:
        if value:
            unshare(self)
            self.requires_grad_()

    def requires_grad_(self, requires_grad: bool = True) -> "SharedParameter":
        self.requires_grad = requires_grad
        return self

    def copy_(self, other: Tensor, non_blocking: bool = False) -> "SharedParameter":
        write(self, other)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> nn.Parameter:
        return parameter(keeping_shared(Tensor.clone)(self.detach()), requires_grad=False)


def is_shared(tensor: Tensor) -> bool:
    is_expanded = tensor.layout is torch.strided and tensor.stride()[:1] == (0,)
    return is_expanded and tensor.shape[0] > 1 and not tensor.requires_grad


def are_equal(first: Tensor, second: Tensor) -> bool:
    """Say whether one tensor can stand for the other. One whose values cannot be read never can."""
    if type(first) is not Tensor or first.is_meta or first.layout is not torch.strided:
        return False
    return first.device == second.device and torch.equal(first, second)


def has_equal_rows(stack: Tensor) -> bool:
    stack = stack.detach()
    return is_shared(stack) or all(are_equal(stack[0], stack[row]) for row in range(1, len(stack)))


def parameter(value: Tensor, requires_grad: bool) -> nn.Parameter:
    kind = SharedParameter if is_shared(value) and not requires_grad else nn.Parameter
    return kind(value, requires_grad)


def share(stack: Tensor) -> None:
    """Store a stack of equal rows once, in place."""
    if not is_shared(stack):
        stack.data = stack.data[:1].clone().expand_as(stack)
    if type(stack) is nn.Parameter and is_shared(stack):
        stack.__class__ = SharedParameter


def unshare(stack: Tensor) -> None:
    """Give each row its own memory, in place."""
    if is_shared(stack):
        with torch.inference_mode(False):
            stack.data = stack.data.clone(memory_format=torch.contiguous_format)
    if type(stack) is SharedParameter:
        stack.__class__ = nn.Parameter  # type: ignore[assignment]


def write(stack: Tensor, value: Tensor) -> None:
    """Copy `value` into a stack, which stays shared if it can."""
    value = value.detach().expand_as(stack)
    if is_shared(stack) and has_equal_rows(value):
        stack.detach()[0].copy_(value[0])
    else:
        unshare(stack)
        stack.detach().copy_(value)


def keeping_shared(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return a cast or a move that handles a shared tensor once."""
    return lambda tensor: function(tensor[:1]).expand(tensor.shape) if is_shared(tensor) else function(tensor)

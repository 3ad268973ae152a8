"""A faster vmap for small networks, from functorch's internals.

If torch changes them, these functions raise, and the `Runner` goes on with `torch.func.vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap

_LONG_BATCH = 32  # below it, the transposed product gains nothing


def lean_vmap(function: Callable[..., Any], randomness: str) -> Callable[..., Any]:
    """Like `vmap`, less its checks of each argument. `function` returns a tuple of tensors."""

    def mapped(*stacks: Tensor) -> Any:
        functorch, members = torch._C._functorch, len(stacks[0])
        if any(stack.shape[0] != members for stack in stacks):
            raise ValueError("The stacks differ in length.")
        _load_batching_rules()
        level = functorch._vmap_increment_nesting(members, randomness)
        try:
            result = function(*[functorch._add_batch_dim(stack, 0, level) for stack in stacks])
            return [functorch._remove_batch_dim(tensor, level, members, 0) for tensor in result]
        finally:
            functorch._vmap_decrement_nesting()

    return mapped


@functools.cache
def _load_batching_rules() -> None:
    """torch registers some of them at the first call of the real `vmap`."""
    vmap(torch.neg)(torch.zeros(1, device="cpu"))


def transposed_linear(linear: nn.Linear, input: Tensor) -> Tensor:
    """Compute (W x' + b)' for all members as one operation, where vmap's own rule would record a dozen."""
    weight, bias, functorch = linear.weight, linear.bias, torch._C._functorch
    if input.ndim != 2 or len(input) < _LONG_BATCH or not functorch.is_batchedtensor(weight):
        return nn.functional.linear(input, weight, bias)
    level = functorch.maybe_get_level(weight)

    def stack_of(tensor: Tensor) -> Tensor:
        stack, axis = functorch._unwrap_batched(tensor, level)
        return stack if axis in (0, None) else stack.movedim(axis, 0)

    weights, columns = stack_of(weight), stack_of(input).mT
    if columns.ndim == 2:  # the members share it
        columns = columns.contiguous().expand(len(weights), -1, -1)
    product = weights.bmm(columns) if bias is None else stack_of(bias).unsqueeze(-1).baddbmm(weights, columns)
    return functorch._add_batch_dim(product.mT, 0, level)

"""Attention under vmap, as one call of torch's own kernel, with the members folded into its batch.

On a CPU vmap would loop over the members, and on a GPU its rules do not take every mask.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.nn import functional as F

_KERNEL_NDIM = 4  # batch, heads, length and width


def replacement(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """Return what to call under vmap in place of one of torch's functions of attention, and else None."""
    if function is F.scaled_dot_product_attention:
        return _attention
    return _multi_head_attention() if function is F.multi_head_attention_forward else None


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    **options: Any,
) -> Tensor:
    attend = functools.partial(
        F.scaled_dot_product_attention, dropout_p=dropout_p, is_causal=is_causal, **options
    )
    # vmap gives each member its own random number, so that equal inputs still get different dropout.
    random = torch.rand((), device=query.device) if dropout_p else None
    tensors = (random, query, key, value, attn_mask)
    if any(tensor is not None and is_batchedtensor(tensor) for tensor in tensors):
        return _Folded.apply(attend, *tensors)
    return attend(query, key, value, attn_mask)


@functools.cache
def _multi_head_attention() -> Callable[..., Any]:
    """Return torch's function with `_attention` inside it. A function mode does not see that inner call."""
    original: Any = F.multi_head_attention_forward
    names = {**original.__globals__, "scaled_dot_product_attention": _attention}
    names[original.__name__] = FunctionType(original.__code__, names, None, original.__defaults__)
    return names[original.__name__]


class _Folded(torch.autograd.Function):
    """Only its rule for vmap runs, and autograd differentiates what that calls."""

    @staticmethod
    def forward(attend: Callable[..., Tensor], _random: Tensor | None, *tensors: Tensor | None) -> Tensor:
        return attend(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(  # type: ignore[override]
        info: Any, axes: tuple[int | None, ...], attend: Callable[..., Tensor], _random: Any, *tensors: Any
    ) -> tuple[Tensor, int]:
        given = [(tensor, axis) for tensor, axis in zip(tensors, axes[2:], strict=True) if tensor is not None]
        stacks = [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in given]
        result_ndim = max(stack.ndim for stack in stacks)
        ndim = max(result_ndim, 1 + _KERNEL_NDIM)
        stacks = [stack.unflatten(0, (len(stack), *[1] * (ndim - stack.ndim))) for stack in stacks]
        leading = (info.batch_size, max(stack.shape[1] for stack in stacks))
        is_common_mask = len(stacks) == 4 and stacks[3].shape[:2] == (1, 1)
        folded = [stack.expand(*leading, *stack.shape[2:]).flatten(0, 1) for stack in stacks[:3]]
        folded += [
            s[0] if is_common_mask else s.expand(*leading, *s.shape[2:]).flatten(0, 1) for s in stacks[3:]
        ]
        result = attend(*folded).unflatten(0, leading)
        return result.flatten(0, ndim - result_ndim), 0

"""Attention under vmap, as one call of torch's own kernel, with the members folded into its batch.

On a CPU vmap would loop over the members, and on a GPU its rules do not take every mask.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

from torch import Tensor
from torch._C._functorch import _add_batch_dim, _unwrap_batched, is_batchedtensor
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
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
    tensors = [query, key, value] if attn_mask is None else [query, key, value, attn_mask]
    attend = functools.partial(
        F.scaled_dot_product_attention, dropout_p=dropout_p, is_causal=is_causal, **options
    )
    if not (dropout_p or any(map(is_batchedtensor, tensors))):  # else equal inputs give different results
        return attend(*tensors)
    vmap: Any = retrieve_current_functorch_interpreter()
    unwrapped = [_unwrap_batched(tensor, vmap.level()) for tensor in tensors]
    with vmap.lower():
        stacks = [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in unwrapped]
        result = _folded(attend, stacks, vmap.batch_size())
    return _add_batch_dim(result, 0, vmap.level())


def _folded(attend: Callable[..., Tensor], stacks: list[Tensor], members: int) -> Tensor:
    """`stacks` are the query, the key, the value and any mask, with a row for each member or for all."""
    result_ndim = max(stack.ndim for stack in stacks)
    ndim = max(result_ndim, 1 + _KERNEL_NDIM)
    stacks = [stack[(slice(None), *[None] * (ndim - stack.ndim))] for stack in stacks]
    leading = (members, max(stack.shape[1] for stack in stacks))

    def fold(stack: Tensor) -> Tensor:
        return stack.expand(*leading, *stack.shape[2:]).flatten(0, 1)

    masks = [mask[0] if mask.shape[:2] == (1, 1) else fold(mask) for mask in stacks[3:]]
    result = attend(*map(fold, stacks[:3]), *masks)
    return result.unflatten(0, leading).flatten(0, ndim - result_ndim)


def _projections(
    query: Tensor, key: Tensor, value: Tensor, weight: Tensor, bias: Tensor | None = None
) -> list[Tensor]:
    """Of an input that is not one matrix in memory, vmap would give each row its own copy of the weight."""
    inputs = (query, key, value)
    matrices = {id(x): x.flatten(0, -2) for x in {id(x): x for x in inputs}.values()}
    projections = zip(inputs, weight.chunk(3), [None] * 3 if bias is None else bias.chunk(3), strict=True)
    return [F.linear(matrices[id(x)], w, b).unflatten(0, x.shape[:-1]) for x, w, b in projections]


@functools.cache
def _multi_head_attention() -> Callable[..., Any]:
    """Return torch's function with these two inside it. A function mode does not see its inner calls."""
    original: Any = F.multi_head_attention_forward
    inner = {"scaled_dot_product_attention": _attention, "_in_projection_packed": _projections}
    names = original.__globals__ | inner
    names[original.__name__] = FunctionType(original.__code__, names, None, original.__defaults__)
    return names[original.__name__]

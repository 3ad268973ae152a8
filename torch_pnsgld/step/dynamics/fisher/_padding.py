"""Rows that must stay at 0, as an embedding's padding does. An optimizer sees them only by their values."""

import torch
from torch import Tensor

from ..._group import Group, is_plain
from ._state import FREE_ROWS, row_slot, side_lengths


def hold_zero_rows(group: Group) -> None:
    """Before the first step, mark the rows of zeros in each matrix that is not all zeros."""
    chains = group.options["chains"]
    for param, local, entry in zip(group.params, group.local(group.params), group.states, strict=True):
        entry.pop(FREE_ROWS, None)
        is_matrix = min(side_lengths(param.shape[chains is not None :])) > 1
        if not is_matrix or local.is_meta or not is_plain(local):
            continue
        is_free = local.detach().flatten(1 + (chains is not None)).any(-1, keepdim=True)
        has_free, has_held = torch.stack([is_free.any(), ~is_free.all()]).tolist()
        if group.shards:
            has_free = group.shards.any(has_free, local.device)
            has_held = group.shards.any(has_held, local.device)
        if has_free and has_held:
            entry[FREE_ROWS] = group.new_state(param, row_slot(param, chains))
            group.local([entry[FREE_ROWS]])[0].copy_(is_free)


def release_rows(free_rows: Tensor, gradient: Tensor, out: Tensor | None) -> None:
    """A row that gets a gradient is no padding."""
    torch.maximum(free_rows, gradient.any(2, keepdim=True).to(free_rows.dtype), out=out)

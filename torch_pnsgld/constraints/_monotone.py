"""Sequences that never fall."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._builtin import BuiltinConstraint, has_values
from .geometry import Copies, Geometry, Halfspaces, all_entries, on_host
from .maps import OrderMap, SmoothMap

# The most entries of an [n, d, d] table. A traced graph cannot loop on values, so it allows more.
_TABLE = 2**14
_TABLE_IN_A_GRAPH = 2**25


class Monotone(BuiltinConstraint):
    """The set x_1 <= ... <= x_d. P(x) is isotonic regression, and typically costs O(d log d).

    P(x)_i = max over j <= i of min over k >= i of mean(x_j, ..., x_k). Its order holds exactly. For a falling
    curve, negate or flip x in the model.

    Examples:
        >>> Monotone().project(torch.tensor([1.0, 4.0, 2.0, 5.0]))
        tensor([1., 3., 3., 5.])
    """

    _costly = True

    def project_tangent(self, vectors: Tensor) -> Tensor:
        return vectors

    def smooth_map(self, scale: Tensor) -> SmoothMap:
        return OrderMap(scale)

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return (x[:, 1:] >= x[:, :-1]).all(-1)

    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        limit = _TABLE if has_values(x) else _TABLE_IN_A_GRAPH
        return _by_table(x) if x.numel() * x.shape[-1] <= limit else _by_splitting(x)

    def _geometry(self, near: Tensor) -> Geometry:
        x = on_host(near)
        position = all_entries(len(near))[0]
        rise = (1e-3 * x.abs().max()).clamp(min=1)  # which separates the entries that are equal
        ramp = x.sort().values + rise * (position + 0.5 - len(x) / 2) / len(x)
        order = Halfspaces(x.new_tensor([[1.0, -1.0]]), x.new_zeros(1))
        walls = [Copies(order, torch.stack([position[:-1], position[1:]], 1))] if len(x) > 1 else []
        return dataclasses.replace(Geometry.of(ramp), walls=walls)


def _by_table(x: Tensor) -> Tensor:
    """Evaluate the max-min formula on a table of the means of all runs."""
    position = torch.arange(x.shape[-1], device=x.device)
    counts = position - position.unsqueeze(-1) + 1
    is_run = counts > 0
    means = x.unsqueeze(1).where(is_run, 0.0).cumsum(-1) / counts.clamp(min=1)
    return _lowest_from_here(means).where(is_run, -math.inf).amax(1)


def _by_splitting(x: Tensor) -> Tensor:
    """Split each run where its partial sums fall furthest below its mean's, until none does."""
    d = x.shape[-1]
    position = torch.arange(d, device=x.device)
    # No run crosses a place where all that comes before is below all that comes after.
    highest_before = x.cummax(-1).values
    lowest_after = _lowest_from_here(x)
    ends = pad(highest_before[:, :-1] <= lowest_after[:, 1:], (0, 1), value=True)
    while True:  # each pass but the last adds an end
        first = (pad(ends[:, :-1], (1, 0)) * position).cummax(-1).values
        last = _lowest_from_here(position.where(ends, d))
        means = x.gather(1, first)
        for _ in range(2):  # the second pass has only small sums, so it wins back the digits of the first
            means = means + _partial_sums(x - means, first).gather(1, last) / (last - first + 1)
        shortfall = _partial_sums(x - means, first).masked_fill(ends, 0.0)
        deepest = torch.zeros_like(x).scatter_reduce(1, first, shortfall, "amin").gather(1, first)
        splits = (shortfall == deepest) & (shortfall < 0)
        if not splits.any():
            return means.cummax(-1).values
        ends = ends | splits


def _lowest_from_here(values: Tensor) -> Tensor:
    """Return the least of each entry and those after it."""
    return values.flip(-1).cummin(-1).values.flip(-1)


def _partial_sums(values: Tensor, first: Tensor) -> Tensor:
    """Return the sum from the start of each entry's run up to that entry."""
    sums = pad(values.cumsum(-1), (1, 0))
    return sums[:, 1:] - sums.gather(1, first)

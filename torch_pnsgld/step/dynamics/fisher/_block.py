"""Like-shaped tensors as one stack of matrices, with the Kronecker-factored eigenbasis of their gradients."""

import copy
import math
from collections.abc import Container, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._group import PRIOR_MEAN, Group, Slot
from ..._shards import is_dtensor
from ._schedule import WEAK_PRIOR_SD

MEAN, SQUARE = "gradient_mean", "gradient_square"  # m and v, in the eigenbasis
# A number for each chain: the running mean square of the loss's gradient, s, and what multiplies lr.
SIZE, PRIOR_SD, GAIN = "gradient_size", "prior_sd", "lr_gain"
REACH = "wall_reach"  # for each chain, the share of the stride that the mirrors can follow
FACTORS, BASES = ("row_factor", "column_factor"), ("row_basis", "column_basis")

_LARGEST_STACK = 2**18  # entries. More would leave a CPU's cache, and gain nothing from batching
_FEW_ROWS = 32
_JITTER = 1e-6  # of a factor's mean eigenvalue


def slots(param: Any, chains: int | None, max_side: int) -> dict[str, Slot]:
    """Return a tensor's state. A side that is too long or is sharded has no factor."""
    each = (chains or 1,)
    numbers = {SIZE: Slot(each), PRIOR_SD: Slot(each, WEAK_PRIOR_SD), GAIN: Slot(each, 1.0)}
    state = {MEAN: Slot(), SQUARE: Slot(), **numbers, REACH: Slot(each, 1.0)}
    placements = param.placements if is_dtensor(param) else ()
    sharded = {min(placement.dim, 1) for placement in placements if not placement.is_replicate()}
    for side, length in enumerate(_sides(param.shape[chains is not None :])):
        if 1 < length <= max_side and side not in sharded and param.numel():
            state[FACTORS[side]] = state[BASES[side]] = Slot((chains or 1, length, length))
    return state


def drop_bases(entry: dict[str, Any], kept: Container[str]) -> None:
    """Remove the bases that a tensor no longer has. m and v were in them, so they start again, evenly."""
    if dropped := [key for key in (*FACTORS, *BASES) if key in entry and key not in kept]:
        for key in dropped:
            del entry[key]
        entry[MEAN].zero_()
        entry[SQUARE].fill_(entry[SIZE].max().item())


def _sides(shape: Sequence[int]) -> tuple[int, int]:
    return math.prod(shape[:1]), math.prod(shape[1:])


def blocks_of(group: Group, keys: Sequence[Sequence[str]]) -> list["Block"]:
    """Gather the group's tensors into stacks, given the keys of each one's state."""
    stacks: dict[Any, list[list[int]]] = {}
    for index, param in enumerate(group.params):
        if param.numel():
            alike = stacks.setdefault((param.shape, getattr(param, "placements", None)), [])
            if not alike or (len(alike[-1]) + 1) * param.numel() > _LARGEST_STACK:
                alike.append([])
            alike[-1].append(index)
    return [Block(group, indices, keys[indices[0]]) for alike in stacks.values() for indices in alike]


class Block:
    """Some tensors as `[tensors * chains, rows, columns]`. Their state becomes views of the block's."""

    def __init__(self, group: Group, indices: list[int], keys: Sequence[str]) -> None:
        self.indices, self.dtype, self.shards = indices, group.flat.dtype, group.shards
        self.tensor_shape = group.flat.shapes[indices[0]]
        self.size = group.params[indices[0]].numel() // group.flat.chains  # of one matrix, over all shards
        count = len(indices) * group.flat.chains
        self.shape = (count, *_sides(self.tensor_shape[group.options["chains"] is not None :]))
        self.state: dict[str, Tensor] = {}
        for key in keys:
            stacked = _share_memory([group.states[index] for index in indices], key)
            if key in (MEAN, SQUARE, PRIOR_MEAN):
                self.state[key] = stacked.view(self.shape)
            else:
                self.state[key] = stacked.view(count, 1, 1) if stacked.ndim == 2 else stacked.flatten(0, 1)
            if key in BASES:  # a new one is 0, and starts as the identity
                basis = self.state[key]
                basis.diagonal(dim1=1, dim2=2).add_(basis[:, 0].abs().amax(1, keepdim=True) == 0)

    def copy(self) -> "Block":
        twin = copy.copy(self)
        twin.state = {key: value.clone() for key, value in self.state.items()}
        return twin

    def empty(self) -> Tensor:
        return self.state[SQUARE].new_empty(self.shape)

    def stack(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Return the block's part of a list like the group's tensors. It may be a view, so leave it alone."""
        parts = [tensors[index] for index in self.indices]
        present = [self.state[MEAN].new_zeros(self.tensor_shape) if part is None else part for part in parts]
        return (torch.stack(present) if len(present) > 1 else present[0]).reshape(self.shape).to(self.dtype)

    def unstack(self, stacked: Tensor) -> tuple[Tensor, ...]:
        return stacked.reshape(len(self.indices), *self.tensor_shape).unbind()

    def total(self, local: Tensor) -> Tensor:
        """Add up a sum over the shards."""
        return self.shards.reduce(local.contiguous()) if self.shards else local

    def rms(self, x: Tensor) -> Tensor:
        return (self.total(x.square().sum((1, 2), keepdim=True)) / self.size).sqrt()

    def concentration(self) -> Tensor:
        """Return the sum of sqrt(v) without the rotation over that with it, as the factors estimate it."""
        ratio = torch.ones_like(self.state[GAIN])
        for keys in zip(FACTORS, BASES, strict=True):
            if keys[0] in self.state:
                factor, basis = (self.state[key] for key in keys)
                variances = torch.stack([factor.diagonal(dim1=1, dim2=2), (factor @ basis * basis).sum(1)])
                plain, rotated = variances.clamp_(min=0).sqrt_().sum(2).view(2, -1, 1, 1)
                ratio *= (plain / rotated).nan_to_num_(1, 1)
        return ratio

    def rotate(self, x: Tensor, back: bool = False) -> Tensor:
        """Return Q_rows' x Q_columns, or with `back` its inverse."""
        rows, columns = (self.state.get(key) for key in BASES)
        if rows is not None:
            x = torch.bmm(rows if back else rows.mT, x)
        return x if columns is None else torch.bmm(x, columns.mT if back else columns)

    def observe(self, gradient: Tensor, averaging: float, is_due: bool) -> None:
        """Add a gradient to the running means of G G' and G' G.

        That is dear where one gradient has many rows, and there a few gradients say enough.
        """
        for key, rows in zip(FACTORS, (gradient, gradient.mT), strict=True):
            if key not in self.state or not (is_due or self.size < _FEW_ROWS * rows.shape[1]):
                continue
            if self.shards:
                self.state[key].lerp_(self.total(rows @ rows.mT), averaging)
            else:
                self.state[key].baddbmm_(rows, rows.mT, beta=1 - averaging, alpha=averaging)

    def refresh(self, gradients: int) -> None:
        """Turn the bases to the factors' eigenvectors. m follows exactly, and v as if it were a variance."""
        mean, square = self.state[MEAN], self.state[SQUARE]
        for side, (factor, key) in enumerate(zip(FACTORS, BASES, strict=True)):
            # A factor that cannot have full rank yet has eigenvectors that only rounding decides.
            if key not in self.state or gradients * self.size < self.state[key].shape[1] ** 2:
                continue
            basis = self.state[key]
            new = _eigenvectors(self.state[factor], fallback=basis)
            turn = new.mT @ basis
            basis.copy_(new)
            for value, weights in ((mean, turn), (square, turn.square())):
                value.copy_(value @ weights.mT if side else weights @ value)


def _eigenvectors(factor: Tensor, fallback: Tensor) -> Tensor:
    """Any orthogonal basis samples the same posterior, so where the solver fails the old one serves."""
    scale = factor.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1)
    unit = (factor / scale).nan_to_num_(0, 0, 0)
    unit.diagonal(dim1=1, dim2=2).add_(_JITTER)
    try:
        vectors = torch.linalg.eigh(unit).eigenvectors
    except RuntimeError:  # it did not converge, or the device has no solver
        try:
            vectors = torch.linalg.eigh(unit.cpu().double()).eigenvectors.to(unit.dtype).to(unit.device)
        except RuntimeError:
            return fallback.clone()
    return vectors.where(vectors.sum((1, 2), keepdim=True).isfinite(), fallback)


def _share_memory(entries: list[dict[str, Any]], key: str) -> Tensor:
    """Stack one entry of several tensors' state, and put views of the result in their places."""
    values = [entry[key] for entry in entries]
    stacked = torch.stack([value.to_local() if is_dtensor(value) else value for value in values])
    for entry, value, part in zip(entries, values, stacked, strict=True):
        if is_dtensor(value):
            layout = {"shape": value.shape, "stride": value.stride()}
            part = type(value).from_local(part, value.device_mesh, value.placements, **layout)
        entry[key] = part
    return stacked

"""Grafting (Agarwal et al., 2020): giving the fit the step length of Adam, so that `lr` means the same.

An eigenbasis gathers a gradient of low rank into a few entries, and each moves by lr. Adam would move all
entries by lr. A step lowers the loss by about lr sum(sqrt(v)), so Adam is faster by the *concentration*

    sum(sqrt(v)) along the axes / sum(sqrt(v)) in the metric's coordinates

Each refresh of the fit estimates that for each matrix, and lr is multiplied by it until the next.
"""

import torch
from torch import Tensor

from ._coefficients import SMALLEST_SQUARE
from ._schedule import MEAN_LR_SHARE
from ._sides import Eigenbasis, run
from ._workspace import Workspace

# Grafting takes lr no higher than this share of a tensor's root mean square. The value is a choice: it leaves
# the large lr of a run from scratch about as it is, and gives a fine-tuning's small one its whole gain.
_LARGEST_GRAFTED_LR = 0.05


def gain(concentration: Tensor, weight_rms: Tensor, lr: Tensor) -> Tensor:
    """Return the factor on lr. It is never below 1."""
    largest = _LARGEST_GRAFTED_LR * weight_rms / lr.clamp(min=SMALLEST_SQUARE)
    return concentration.minimum(largest).clamp_(min=1)


def is_fine_tuning(weight_rms: Tensor, lr: Tensor, fit_steps: int) -> Tensor:
    """Return whether all steps of the fit, end to end, are shorter than the weights.

    Such a fit makes a change of low rank, which Adam does well, and which a frame would slow down.
    """
    return lr * (MEAN_LR_SHARE * fit_steps) < weight_rms


def concentration(work: Workspace) -> Tensor:
    """Return that of each matrix of a stack, `[matrices]`. v is kept only in the metric's coordinates.

    Whole factors tell what v would be along the axes. A frame knows only the top of its factor's spectrum, so
    there the noisier |m| has to stand for sqrt(v).
    """
    has_frame = work.stack.rows.rank or work.stack.columns.rank
    return _from_momentum(work) if has_frame else _from_factors(work)


def _from_factors(work: Workspace) -> Tensor:
    """If the gradient's covariance is a Kronecker product, the ratio is the product of the sides' own."""
    stack = work.stack
    ratio = work.gradient.new_ones(stack.shape[0])
    for side in (stack.rows, stack.columns):
        if isinstance(side, Eigenbasis):
            along_axes = side.factor.diagonal(dim1=1, dim2=2)
            eigenvalues = (side.factor @ side.basis * side.basis).sum(1).clamp_(min=0)
            ratio *= (along_axes.sqrt().sum(1) / eigenvalues.sqrt_().sum(1)).nan_to_num_(1, 1)
    return ratio


def _from_momentum(work: Workspace) -> Tensor:
    """Return sum |F' m| / sum |m|. It overwrites the work space."""
    stack = work.stack
    m = stack.statistics.m
    sizes = torch.abs(m, out=work.preconditioner)
    if stack.is_sharded:
        sizes = sizes * stack.counted_once()
    in_metric = sizes.sum((1, 2))
    work.rotated.copy_(m)
    run(work.backward)
    along_axes = work.gradient.abs_().sum((1, 2))
    return (stack.all_reduce(along_axes) / stack.all_reduce(in_metric)).nan_to_num_(1, 1)

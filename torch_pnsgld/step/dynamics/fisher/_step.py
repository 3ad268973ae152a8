"""`FisherPNSGLD`'s formulas, for one block. They change its state in place."""

import math

import torch
from torch import Tensor

from ..._group import PRIOR_MEAN
from ._block import GAIN, MEAN, PRIOR_SD, REACH, SIZE, SQUARE, Block
from ._schedule import COUNTED, HEAT, STRIDE, WEAK_PRIOR_SD, Coefficients

_LARGEST_GAINED_LR = 0.05  # of a tensor's root mean square
_NARROWEST_PRIOR_SD = 1e-6  # of a tensor that the fit has not moved
# Data determine n entries whatever their prior if n^2 is small beside N (Bernstein-von Mises). So a tensor of
# up to this many sqrt(N) entries needs no narrow prior, and would get too narrow a one if it started right.
_DETERMINED, _UNIT_PRIOR_SD = 4.0, 1.0
_LARGEST_SQUARE = 1e24  # of a first gradient, so that v fits float32
_SMALLEST_SQUARE = 1e-24


def _centre_local_prior(block: Block, c: Coefficients, x: Tensor) -> None:
    """Centre the prior on x: weakly at the start, and after the fit as widely as that has moved x."""
    state = block.state
    if c.step == 0:
        state[PRIOR_MEAN].copy_(x)
        state[PRIOR_SD].fill_(WEAK_PRIOR_SD)
    if c.ends_fit:
        moved = block.rms(x - state[PRIOR_MEAN])
        is_determined = block.size <= _DETERMINED * math.sqrt(c.num_data)
        least = torch.where((state[SIZE] > 0) & is_determined, _UNIT_PRIOR_SD, _NARROWEST_PRIOR_SD)
        state[PRIOR_SD].copy_(moved.maximum(least))
        state[PRIOR_MEAN].copy_(x)


def _graft(block: Block, c: Coefficients, x: Tensor) -> None:
    """Make lr mean what it does in Adam (grafting: Agarwal et al., 2020).

    The basis gathers a gradient of low rank into a few entries, and each moves by lr. Adam would move them
    all, and so lower the loss faster, by the ratio of the sums of sqrt(v). A large lr needs no such gain.
    """
    largest = _LARGEST_GAINED_LR * block.rms(x) / max(c.lr, _SMALLEST_SQUARE)
    block.state[GAIN].copy_(block.concentration().minimum(largest).clamp_(min=1))


def gradient_of(
    block: Block, c: Coefficients, x: Tensor, of_loss: Tensor, mean_square: Tensor, out: Tensor
) -> Tensor:
    """Return g: the prior's gradient, and the loss's, clipped so that no batch dominates a running mean."""
    if c.has_local_prior:
        _centre_local_prior(block, c, x)
    if c.refreshes and c.is_fitting:
        _graft(block, c, x)
    state = block.state
    sd = state[PRIOR_SD]
    # A gradient of the size that the prior alone gives a step is never an outlier.
    floor = (c.num_data * sd).pow(-2) if c.is_fitting else _damping(c, sd, share=1)
    limit = (state[SIZE] + floor) * c.clip**2 if c.step else torch.full_like(sd, _LARGEST_SQUARE)
    state[SIZE].lerp_(mean_square.minimum(limit), c.averaging)
    precision = 1 / (c.num_data * sd.square())
    if PRIOR_MEAN in state:
        x = torch.sub(x, state[PRIOR_MEAN], out=out)
    share = (limit / mean_square.maximum(limit)).sqrt_().nan_to_num_(0)
    return torch.mul(x, precision, out=out).addcmul_(of_loss, share)


def move(
    block: Block,
    c: Coefficients,
    gradient: Tensor,
    noise: Tensor | None,
    floor: Tensor | float,
    width: float,
    out: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the step, and what turned the stored momentum into it: P in the fit, and then P^(1/2).

    While sampling, the state holds P^(1/2) m, whose law does not depend on P. The noise in m itself would
    heat the chain whenever P grew. `floor` is added to v, and `width` bounds the prior's sd in P.
    """
    state = block.state
    block.observe(gradient, c.factor_averaging, c.observes)
    if c.refreshes:
        block.refresh(c.step)
    gradient = block.rotate(gradient)
    square = state[SQUARE].mul_(1 - c.averaging).addcmul_(gradient, gradient, value=c.averaging)
    floor = floor + _SMALLEST_SQUARE
    if c.is_fitting:  # SOAP
        lr = (STRIDE * state[PRIOR_SD]).minimum(c.lr * state[GAIN]) * c.share
        scale = torch.add(square, floor, out=out).rsqrt_().mul_(lr)
    else:  # damped Fisher scoring
        floor = floor + _damping(c, state[PRIOR_SD].clamp(max=width).mul_(state[REACH]), c.share)
        if noise is not None:  # its variance is 2 T / (N P) - COUNTED v
            injected = 1 - COUNTED * HEAT
            spread = torch.add(square, floor / injected, out=out).sqrt_()
            gradient.addcmul_(noise, spread, value=math.sqrt(injected / HEAT))
        scale = torch.add(square, floor, out=out).rsqrt_().mul_(math.sqrt(HEAT * c.heat))
        gradient.mul_(scale)
    if c.step == 1 or c.ends_fit:
        state[MEAN].zero_()
    mean = state[MEAN].lerp_(gradient, 1 - c.momentum)
    return block.rotate(torch.mul(scale, mean, out=gradient), back=True), scale


def _damping(c: Coefficients, sd: Tensor, share: float) -> Tensor:
    return (HEAT * c.heat / (STRIDE * share * sd)).square_()

"""Split R-hat in torch alone, and in little memory, for the warning that `sample` gives."""

import math

import torch
from torch import Tensor

_LARGEST_RHAT = 1.05
_PIECES = 16  # R-hat compares at least this many stretches, so that it can judge a single chain
_LONGEST_PIECE = 100  # draws; more are thinned
_ENTRIES_AT_ONCE = 2**21
_FALSE_ALARMS = 1e-3  # the chance of one, for independent draws


def mixing(draws: Tensor, moving: Tensor) -> tuple[Tensor, float, float] | None:
    """Return each entry's split R-hat, its limit, and the worst entry's draws per effective sample.

    R-hat is the worse of those for x and for |x - median| (Vehtari et al. 2021), with the outer 1% of x cut
    back. Return None for too few draws.
    """
    pieces = max(2, math.ceil(_PIECES / len(draws)))
    thin = max(1, draws.shape[1] // (_LONGEST_PIECE * pieces))
    length = len(range(0, draws.shape[1], thin)) // pieces
    if length < 4:
        return None
    kept = draws[:, ::thin][:, : pieces * length]
    ratios = []
    columns_at_once = max(1, _ENTRIES_AT_ONCE // kept[..., 0].numel())
    for columns in kept.split(columns_at_once, dim=-1):
        ratios.append(_between_over_within(columns.reshape(-1, length, columns.shape[2]).double()))
    ratio = torch.cat(ratios).nan_to_num(math.inf, math.inf).where(moving, 0.0)
    # The largest of many ratios is high by chance, within Laurent and Massart's (2000) bound on a chi-square.
    tail = math.log(2 * len(ratio) / _FALSE_ALARMS) / (len(draws) * pieces - 1)
    limit = math.sqrt(_LARGEST_RHAT**2 + 2 * (math.sqrt(tail) + tail) / length)
    rhat = ((length - 1) / length + ratio).sqrt()
    autocorrelation_time = float(ratio.max()) * length * thin
    return rhat, limit, autocorrelation_time


def _between_over_within(x: Tensor) -> Tensor:
    """Return the variance of the pieces' means over that within them, `[pieces, length, k] -> [k]`."""
    thinned = x.flatten(0, 1)[:: 1 + x[..., 0].numel() // 1000]
    low, median, high = thinned.quantile(x.new_tensor([0.01, 0.5, 0.99]), 0)
    x = x.clamp(low, high)
    plain_and_folded = torch.stack([x, (x - median).abs()])
    between = plain_and_folded.mean(2).var(1)
    within = plain_and_folded.var(2).mean(1)
    return (between / within).amax(0)

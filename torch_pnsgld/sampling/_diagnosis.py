"""Signs that the draws are not to be trusted, each with what would help."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_LARGEST_RHAT = 1.05
_PIECES = 16  # R-hat compares at least this many stretches, so that it can judge a single chain
_COLUMNS = 2**21  # entries that are examined at once


class Statistics(NamedTuple):
    """Totals over all steps of the run, for each chain."""

    acceptance: Tensor
    undefined: Tensor  # steps to a point where the potential or its gradient is not finite
    unreached: Tensor  # steps that bounced too often, or that rounding put on a wall
    divergent: Tensor
    longest_stay: Tensor  # the most rejections in a row


def mixing(draws: Tensor, moving: Tensor) -> tuple[Tensor, float] | None:
    """Return each entry's split R-hat and the draws per effective sample of the worst; None for too few draws.

    R-hat is the worse of those for the ranks of x and of |x - median| (Vehtari et al. 2021).
    """
    pieces = max(2, math.ceil(_PIECES / len(draws)))
    stride = max(1, draws.shape[1] // (100 * pieces))
    length = len(range(0, draws.shape[1], stride)) // pieces
    if length < 4:
        return None
    kept, ratios = draws[:, ::stride][:, : pieces * length], []
    for columns in kept.split(max(1, _COLUMNS // kept[..., 0].numel()), dim=-1):
        x = columns.reshape(-1, length, columns.shape[2]).double()
        low, middle, high = x.flatten(0, 1)[:: 1 + x[..., 0].numel() // 1000].quantile(x.new_tensor([0.01, 0.5, 0.99]), 0)
        x = x.clamp(low, high)
        both = torch.stack([x, (x - middle).abs()])
        ratios.append((both.mean(2).var(1) / both.var(2).mean(1)).amax(0))
    ratio = torch.cat(ratios).nan_to_num(math.inf).where(moving, 0.0)
    return ((length - 1) / length + ratio).sqrt(), float(ratio.max()) * length * stride


def doubts(rhat: Tensor | None, seen: Statistics, steps: int, label: Callable[[int], str]) -> list[str]:
    found = []
    if rhat is None:
        found.append("With so few draws, the chains may not have mixed. Take more steps.")
    elif rhat.max() > _LARGEST_RHAT:
        found.append(f"The chains have not mixed: split R-hat is {rhat.max():.3g} for {label(int(rhat.argmax()))}.")
    return found

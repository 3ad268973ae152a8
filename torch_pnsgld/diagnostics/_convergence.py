"""Whether chains agree, and their effective sample size."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from .._checks import real_tensor
from .._extras import require, require_arviz

_FEWEST_DRAWS = 4  # ArviZ's limit: it splits each chain in two


def rhat(draws: Any) -> Tensor:
    """Return ArviZ's rank-normalized split R-hat, `[chain, draw, ...] -> [...]`. Trust a run below 1.01.

    A single chain is compared with itself, half against half. A constant entry gives NaN.

    Examples:
        >>> bool(rhat(torch.randn(4, 500)) < 1.05)
        True
    """
    draws = _draws(draws)
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = torch.cat([draws[:, :half], draws[:, half : 2 * half]])
    return _from_arviz("rhat", draws, "rank")


def ess(draws: Any, method: str = "bulk") -> Tensor:
    """Return ArviZ's effective sample size over all chains, `[chain, draw, ...] -> [...]`.

    `method` is `"bulk"`, `"tail"` or `"mean"`. The estimator sums autocorrelations until they turn negative.
    Those of a chain that rotates go on to cancel, so with a strong skew it is too low: see
    `ess_between_chains`.

    Examples:
        >>> bool(ess(torch.randn(4, 500)) > 1000)
        True
    """
    if method not in ("bulk", "tail", "mean"):
        raise ValueError(f"method must be 'bulk', 'tail' or 'mean', got {method!r}.")
    return _from_arviz("ess", _draws(draws), method)


def mcse(draws: Any) -> Tensor:
    """Return ArviZ's Monte Carlo error of the mean, sd / sqrt(ESS), `[chain, draw, ...] -> [...]`.

    Examples:
        >>> bool(mcse(torch.randn(4, 2500)) < 0.02)
        True
    """
    return _from_arviz("mcse", _draws(draws), "mean")


def ess_between_chains(draws: Any) -> Tensor:
    """Return chains x var(draws) / var(chains' means), `[chain, draw, ...] -> [...]`.

    This effective sample size assumes only independent chains, not reversible ones. Its relative error is
    about sqrt(2 / (chains - 1)), so it needs dozens of them.

    Examples:
        >>> bool(5000 < ess_between_chains(torch.randn(200, 50)) < 20000)
        True
    """
    draws = _draws(draws)
    if len(draws) < 2:
        raise ValueError(f"draws must hold at least 2 chains, got shape {tuple(draws.shape)}. Use ess().")
    return len(draws) * draws.flatten(0, 1).var(0) / draws.mean(1).var(0)


def _draws(draws: Any) -> Tensor:
    draws = real_tensor("draws", draws)
    if draws.ndim < 2 or 0 in draws.shape[:2]:
        raise ValueError(
            f"draws must be [chain, draw, ...] and not empty, got shape {tuple(draws.shape)}. For one chain, "
            "pass draws[None]."
        )
    return draws


def _from_arviz(function: str, draws: Tensor, method: str) -> Tensor:
    arviz = require_arviz(f"{function}()")
    xarray = require("xarray", "diagnostics", f"{function}()")
    columns = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    result = columns.new_full(columns.shape[2:], math.nan)
    varies = (columns != columns[:1, :1]).flatten(0, 1).any(0)
    if draws.shape[1] >= _FEWEST_DRAWS and varies.any():
        # A Dataset is the one input that ArviZ 0.x and 1.x read alike. Both take a narrow spread for none.
        columns = columns[..., varies] - columns[..., varies].mean((0, 1))
        scale = columns.abs().amax((0, 1))
        data = xarray.Dataset({"x": (("chain", "draw", "entry"), (columns / scale).numpy())})
        options = {"prob": (0.05, 0.95)} if method == "tail" else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # 0 / 0 in a chain that stands still
            values = torch.from_numpy(getattr(arviz, function)(data, method=method, **options)["x"].values)
        result[varies] = values * scale if function == "mcse" else values
    return result.reshape(draws.shape[2:])

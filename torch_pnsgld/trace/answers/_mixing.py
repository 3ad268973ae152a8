"""The cheap part of `check`: how the model's outputs move from draw to draw. It needs no labels."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from ..._stacked import map_tensors, tensors_in
from ..storage import Selection
from ._batches import Batch
from ._predict import Predictor
from ._results import each_batch

# The most that is examined: of the output, and of the draws.
_ROWS = 64
_COLUMNS = 8
_MOST_CHAINS = 8
_MOST_DRAWS = 32


def some_outputs(predictor: Predictor, batches: list[Batch]) -> Tensor:
    """Return a few entries of the output for a few inputs and draws, `[chain, draw, rows, columns]`."""
    draws, kept = examined(predictor.kept)
    probe = predictor.on(Selection(predictor.source, draws), kept)
    probe.then = _some_entries
    probe.then_may_vectorize = True
    batches = batches[: math.ceil(_ROWS / max(batches[0].rows, 1))] if batches else batches

    def run(batches: list[Batch]) -> Tensor:
        pairs = zip(each_batch(probe, batches), batches, strict=True)
        distinct = [entries[:, spaced(_ROWS, min(batch.rows, _ROWS))] for entries, batch in pairs]
        return torch.cat(distinct, 1).cpu().double().unflatten(0, (int(kept.any(1).sum()), -1))

    with contextlib.suppress(Exception):  # the first axis need not be one of examples, as in a graph
        step = batches[0].rows // _ROWS
        if step > 1:
            return run([batches[0]._replace(inputs=map_tensors(lambda t: t[::step], batches[0].inputs))])
    return run(batches)


def _some_entries(output: Any) -> Tensor:
    """Return evenly spaced rows and columns of the first tensor of real numbers, repeated if it is small."""
    tensors = (t for t in tensors_in(output) if t.is_floating_point() and t.layout is torch.strided)
    table = next((t for t in tensors if t.ndim and t.numel()), torch.zeros(1, device="cpu"))
    table = table.reshape(len(table), -1)
    return table[spaced(len(table), _ROWS)[:, None], spaced(table.shape[1], _COLUMNS)]


def spaced(size: int, count: int) -> Tensor:
    """Return `count` indices, spread evenly from 0 to `size - 1`."""
    return torch.linspace(0, size - 1, count, dtype=torch.float64, device="cpu").round().long()


def examined(kept: Tensor) -> tuple[slice, Tensor]:
    """Return a slice of the draws, and which of those to judge: equally many from each of a few chains."""
    draws = slice(None, None, math.ceil(int(kept.sum(1).max()) / _MOST_DRAWS))
    draws = draws if kept[:, draws].any() else slice(None)
    counts = kept[:, draws].cumsum(1)
    length = counts[:, -1][counts[:, -1] > 0].median()
    is_long = counts[:, -1:] >= length
    return draws, kept[:, draws] & (counts <= length) & is_long & (is_long.cumsum(0) <= _MOST_CHAINS)


def ess_and_growth(draws: Tensor) -> tuple[float, float]:
    """Return the effective sample size of `[chain, draw, entry]`, and the growth of their variance.

    The autocorrelations come from the variogram, rho_t = 1 - V_t / (2 var), and are summed until they turn
    negative (Gelman et al., Bayesian Data Analysis, section 11.5). The entries are standardized and pooled,
    which steadies the estimate from few draws. Growth is the variance of all draws over that of half the
    run: 1 for a stationary chain, and 2 for a random walk.
    """
    chains, count = draws.shape[:2]
    sd = draws.flatten(0, 1).std(0)
    draws = (draws / sd)[..., (sd > 0) & sd.isfinite()]
    if count < 4 or not draws.numel():
        return float(chains if draws.numel() else 1), math.nan
    autocorrelation_time = 1.0
    for lag in range(1, count):
        correlation = 1 - float((draws[:, lag:] - draws[:, :-lag]).square().mean()) / 2
        if correlation < 0:
            break
        autocorrelation_time += 2 * correlation * (1 - lag / count)
    halves = [half.flatten(0, 1).var(0).mean() for half in draws.chunk(2, dim=1)]
    # The variance of all draws is 1.
    variance_of_half = halves[0] if chains > 1 else sum(halves) / 2
    return chains * count / autocorrelation_time, float(1 / variance_of_half)

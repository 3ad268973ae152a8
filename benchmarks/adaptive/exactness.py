"""Moments of Gaussians, with walls and with gradient noise, against their closed forms."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from scipy import stats
from torch import Tensor

from torch_pnsgld import AdaptivePNSGLD, constraints, diagnostics, skews
from torch_pnsgld.step.dynamics.isokinetic import _dynamics

from ..harness import Row, Run, by_column, mean_range, table

LOWER = 0.0
UPPER = 2.0
TRUNCATED = stats.truncnorm(LOWER, UPPER)


def _draws(sampler: Any, x: Tensor, gradient: Callable[[Tensor], Tensor], burn_in: int, steps: int) -> Tensor:
    kept = []
    for step in range(burn_in + steps):
        x.grad = gradient(x.detach())
        sampler.step()
        if step >= burn_in and step % 50 == 0:
            kept.append(x.detach().clone())
    return torch.cat(kept).double()


def _errors(draws: Tensor) -> tuple[float, float]:
    """Return the worst entry's errors of the mean and of the sd, in sd."""
    if len(draws) < 2:
        return math.nan, math.nan
    mean = TRUNCATED.mean()
    sd = TRUNCATED.std()
    return float((draws.mean(0) - mean).abs().max() / sd), float((draws.std(0) - sd).abs().max() / sd)


def in_a_box(scale: float, d: int, steps: int, seed: int, **options: Any) -> dict[str, float]:
    chains = 1000 if d < 50 else 200
    x = torch.full((chains, d), scale, requires_grad=True)
    box = constraints.Box(LOWER * scale, UPPER * scale)
    sampler = AdaptivePNSGLD([x], num_data=1, constraint=box, chains=chains, seed=seed, **options)
    draws = _draws(sampler, x, lambda x: x / scale**2, steps // 2, steps)
    inside = box.contains(draws)
    mean_error, sd_error = _errors(draws[inside] / scale)
    return {"mean's error": mean_error, "sd's error": sd_error, "inside": float(inside.double().mean())}


@table
def gaussians(run: Run) -> Iterator[Row]:
    """The worst entry's errors in sd, for N(0, s^2) on [0, 2 s]^d with exact gradients."""
    steps = run.setting("steps", 6000, smoke=40)
    cases = [
        (3, "", {}),
        (3, "`Circulant(1.0)`", {"skew": skews.Circulant(1.0)}),
        (50, "", {}),
        (50, '`wall="reflect"`', {"wall": "reflect"}),
    ]
    # At a scale of 0.001 the adaptation, and not lr, sets the step.
    for scale, (d, title, options) in itertools.product((1.0, 0.001), cases):
        runs = [in_a_box(scale, d, steps, seed, **options) for seed in run.seeds()]
        inside = statistics.fmean(each.pop("inside") for each in runs)
        errors = by_column(runs, mean_range) if inside else {}
        yield {"s": scale, "d": d, "options": title, **errors, "draws inside": f"{inside:.0%}"}


def beside_a_skew(norm: float, is_limited: bool, steps: int, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    sd = torch.tensor([1e-3] * 5 + [3e-3] * 15)
    axes = torch.linalg.qr(torch.randn(20, 20)).Q
    x = (torch.randn(300, 20) * sd @ axes.T).requires_grad_()
    sampler = AdaptivePNSGLD([x], num_data=1, adapt_steps=400, chains=len(x), skew=skews.Circulant(norm))
    softness = _dynamics.softness_of if is_limited else lambda *_: 4.0
    with mock.patch.object(_dynamics, "softness_of", softness):
        draws = _draws(sampler, x, lambda x: x @ axes / sd**2 @ axes.T, 3 * steps // 2, steps)
    z = draws.float() @ axes / sd
    return {"narrow directions": float(z[:, :5].var()), "wide directions": float(z[:, 5:].var())}


@table
def skew(run: Run) -> Iterator[Row]:
    """The variance over the true one under a skew, with the limit on the step and without."""
    steps = run.setting("steps", 600, smoke=50)
    for norm, is_limited in ((0.0, True), *itertools.product((0.3, 1.0), (True, False))):
        runs = [beside_a_skew(norm, is_limited, steps, seed) for seed in run.seeds()]
        limit = "kept" if is_limited else "lifted"
        yield {"`Circulant`'s norm": norm, "limit": limit, **by_column(runs, mean_range, 2)}


def under_noise(level: float, is_even: bool, steps: int, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    scale = 0.1
    chains = 200
    few = torch.zeros(chains, 2, requires_grad=True)
    rest = torch.zeros(chains, 18, requires_grad=True)
    sampler = AdaptivePNSGLD([("few", few), ("rest", rest)], num_data=1, chains=chains)
    readings = []
    for step in range(steps):
        for x in (few, rest):
            x.grad = x.detach() / scale**2
            if is_even or x is few:
                x.grad.add_(torch.randn_like(x), alpha=level / scale)
        if step >= steps // 2 and step % 10 == 0:
            variances = [float(x.detach().square().mean()) / scale**2 for x in (few, rest)]
            readings.append([variances[0], diagnostics.temperatures(sampler)["few"], variances[1]])
        sampler.step()
    columns = ("variance of the first 2", "their temperature", "variance of the other 18")
    return dict(zip(columns, torch.tensor(readings).mean(0).tolist(), strict=True))


@table
def noise(run: Run) -> Iterator[Row]:
    """The variance over the true one under gradient noise, and what `diagnostics.temperatures` reads."""
    steps = run.setting("steps", 6000, smoke=20)
    for level, is_even in ((0, True), (30, True), (3, False), (30, False)):
        runs = [under_noise(level, is_even, steps, seed) for seed in run.seeds()]
        means = {column: f"{statistics.fmean(each[column] for each in runs):.2f}" for column in runs[0]}
        yield {"noise over gradient": level, "on": "all" if is_even else "the first 2", **means}

"""Moments of Gaussians, with walls and with gradient noise, against their closed forms."""

import argparse
import itertools
import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from scipy import stats
from torch import Tensor

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, constraints, diagnostics, skews
from torch_pnsgld.step.dynamics.isokinetic import _dynamics

from ..networks.markdown import heading, over_seeds, row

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


def truncated_gaussians(args: argparse.Namespace) -> None:
    heading(
        "N(0, s^2) on [0, 2 s]^d with exact gradients: the worst entry's error in sd, over the draws inside",
        *("s", "d", "options", "mean", "sd", "share inside"),
    )

    def run(scale: float, d: int, seed: int, **options: Any) -> tuple[float, ...]:
        chains = 1000 if d < 50 else 200
        x = torch.full((chains, d), scale, requires_grad=True)
        box = constraints.Box(LOWER * scale, UPPER * scale)
        sampler = AdaptivePNSGLD([x], num_data=1, constraint=box, chains=chains, seed=seed, **options)
        draws = _draws(sampler, x, lambda x: x / scale**2, 3000, 6000)
        inside = box.contains(draws)
        return *_errors(draws[inside] / scale), float(inside.double().mean())

    skew = {"skew": skews.Circulant(1.0)}
    mirror = {"wall": "reflect"}
    for scale, d in itertools.product((1.0, 0.001), (1, 3, 50)):  # at 0.001 the adaptation, not lr, sets h
        for options in [{}, *[skew] * (d == 3), *[mirror] * (d == 50)]:
            row(scale, d, options, *over_seeds(run(scale, d, seed, **options) for seed in args.seeds))


def step_beside_a_skew(args: argparse.Namespace) -> None:
    heading(
        "A rotated Gaussian with 5 sds of 0.001 and 15 of 0.003, and no set: variance over the true one",
        *("Circulant", "limit on the step", "h, in thousandths", "narrow directions", "wide directions"),
    )

    def run(gamma: float, is_limited: bool, seed: int) -> tuple[float, ...]:
        torch.manual_seed(seed)
        sd = torch.tensor([1e-3] * 5 + [3e-3] * 15)
        axes = torch.linalg.qr(torch.randn(20, 20)).Q
        x = (torch.randn(300, 20) * sd @ axes.T).requires_grad_()
        sampler = AdaptivePNSGLD([x], num_data=1, adapt_steps=400, chains=len(x), skew=skews.Circulant(gamma))
        softness = _dynamics.softness_of if is_limited else lambda *_: 4.0
        with mock.patch.object(_dynamics, "softness_of", softness):
            draws = _draws(sampler, x, lambda x: x @ axes / sd**2 @ axes.T, 900, 600).float() @ axes / sd
        return (
            1e3 * float(sampler.step_sizes()[0].mean()),
            float(draws[:, :5].var()),
            float(draws[:, 5:].var()),
        )

    for gamma, is_limited in ((0.0, True), *itertools.product((0.1, 0.3, 1.0), (True, False))):
        figures = over_seeds((run(gamma, is_limited, seed) for seed in args.seeds), 2)
        row(gamma, "kept" if is_limited else "lifted", *figures)


def gradient_noise(args: argparse.Namespace) -> None:
    heading(
        "N(0, 0.1^2) in 20 dimensions, with gradient noise: variance over the true one, and `temperatures`",
        *("noise / gradient", "on", "variance, first 2", "temperature", "variance, other 18", "temperature"),
    )

    def run(level: float, is_even: bool, seed: int) -> list[float]:
        torch.manual_seed(seed)
        scale = 0.1
        chains = 200
        tensors = {name: torch.zeros(chains, d, requires_grad=True) for name, d in (("few", 2), ("rest", 18))}
        sampler = AdaptivePNSGLD(tensors.items(), num_data=1, chains=chains)
        readings = []
        for step in range(6000):
            for name, x in tensors.items():
                x.grad = x.detach() / scale**2
                if is_even or name == "few":
                    x.grad.add_(torch.randn_like(x), alpha=level / scale)
            if step >= 3000 and step % 10 == 0:
                measured = diagnostics.temperatures(sampler)
                pairs = [
                    (float(x.detach().square().mean()) / scale**2, measured[n]) for n, x in tensors.items()
                ]
                readings.append([value for pair in pairs for value in pair])
            sampler.step()
        return torch.tensor(readings).mean(0).tolist()

    for level, is_even in ((0, True), (30, True), (1, False), (3, False), (10, False), (30, False)):
        figures = over_seeds((run(level, is_even, seed) for seed in args.seeds), 2)
        row(level, "all" if is_even else "first 2", *figures)


def many_walls(args: argparse.Namespace) -> None:
    heading(
        'N(0, 1) on [0, 2]^1000 with wall="reflect": error in sd, pooled over the entries',
        *("sampler", "mean", "sd", "standard error of the mean"),
    )

    def run(kind: Any, seed: int, **options: float) -> tuple[float, ...]:
        chains = 8
        x = torch.ones(chains, 1000, requires_grad=True)
        box = constraints.Box(LOWER, UPPER)
        sampler = kind([x], num_data=1, constraint=box, wall="reflect", chains=chains, seed=seed, **options)
        draws = _draws(sampler, x, torch.clone, 3000, 6000)
        means = draws.view(-1, x.numel()).mean(0)
        return *_errors(draws.view(-1, 1)), float(means.std()) / math.sqrt(len(means)) / TRUNCATED.std()

    for kind, options in (
        (PNSGLD, {"lr": 0.01}),
        (PNSGLD, {"lr": 0.01, "momentum": 0.9}),
        (AdaptivePNSGLD, {}),
    ):
        label = ", ".join([kind.__name__, *(f"{name}={value}" for name, value in options.items())])
        row(label, *over_seeds((run(kind, seed, **options) for seed in args.seeds), 4))

"""`sample` on hierarchical models of thousands of dimensions: its error, its time and its memory.

The models are linear and Gaussian given one scale, whose posterior is known by quadrature.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pnsgld import Trace, constraints

from ..harness import Row, Run, in_new_process, peak_bytes, reset_peak, table, timed
from .accuracy import SMOKE_LENGTHS, quiet_sample

CHAINS = 64
GRID = torch.linspace(0.002, 2.0, 4000, dtype=torch.float64)


class Model(NamedTuple):
    potential: Callable[[dict[str, Tensor]], Tensor]
    start: dict[str, Tensor]
    log_marginal: Callable[[], Tensor]  # of the scale, on the grid

    def sample(self, seed: int, **options: int) -> Trace:
        init = {name: x.expand(CHAINS, *x.shape) for name, x in self.start.items()}
        positive = {"scale": constraints.Box(lower=0.0)}
        return quiet_sample(self.potential, init, constraint=positive, seed=seed, **options)


def latent_walk(d: int) -> Model:
    """A non-centred random walk under unit noise. Its first point is flat, and its step Gamma(3, 20)."""
    n = d - 1
    generator = torch.Generator().manual_seed(0)
    y = (0.1 * torch.randn(n, generator=generator)).cumsum(0) + torch.randn(n, generator=generator)

    def potential(p: dict[str, Tensor]) -> Tensor:
        path = torch.cat([p["first"][None], p["scale"] * p["z"]]).cumsum(0)
        return (
            ((y - path).square().sum() + p["z"].square().sum()) / 2 - 2 * p["scale"].log() + 20 * p["scale"]
        )

    def log_marginal() -> Tensor:
        differences = torch.eye(n, dtype=torch.float64).diff(dim=0)
        values, vectors = torch.linalg.eigh(differences.T @ differences)
        precision = 1 + values.clamp(min=0) / GRID[:, None] ** 2
        fit = ((y.double() @ vectors) ** 2 / precision - precision.log()).sum(1) / 2
        return fit - (n - 3) * GRID.log() - 20 * GRID

    return Model(
        potential,
        {"first": torch.zeros(()), "z": torch.zeros(n - 1), "scale": torch.tensor(0.1)},
        log_marginal,
    )


def crossed_effects(d: int) -> Model:
    """Users rate five items each, under unit noise. All effects are non-centred, with one half-normal sd."""
    k = d - 2
    generator = torch.Generator().manual_seed(0)
    users = k - k // 20
    items = k // 20
    user = torch.arange(users).repeat_interleave(5)
    item = users + torch.randint(items, user.shape, generator=generator)
    effects = 0.7 * torch.randn(k, generator=generator)
    y = 3 + effects[user] + effects[item] + torch.randn(len(user), generator=generator)

    def potential(p: dict[str, Tensor]) -> Tensor:
        effect = p["scale"] * p["z"]
        misfit = y - p["mean"] - effect.index_select(0, user) - effect.index_select(0, item)
        return (misfit.square().sum() + p["z"].square().sum() + p["scale"] ** 2) / 2

    def log_marginal() -> Tensor:
        design = torch.zeros(len(y), k, dtype=torch.float64).scatter_(1, torch.stack([user, item], 1), 1.0)
        design -= design.mean(0)  # which sums out the flat mean
        values, vectors = torch.linalg.eigh(design.T @ design)
        precision = values.clamp(min=0) + 1 / GRID[:, None] ** 2
        fit = ((y.double() @ design @ vectors) ** 2 / precision - precision.log()).sum(1) / 2
        return fit - k * GRID.log() - GRID**2 / 2

    return Model(
        potential, {"mean": torch.zeros(()), "z": torch.zeros(k), "scale": torch.ones(())}, log_marginal
    )


MODELS = {"latent walk": latent_walk, "crossed effects": crossed_effects}


@table
def large(run: Run) -> Iterator[Row]:
    """The error of a hierarchical scale in thousands of dimensions."""
    dimensions = run.setting("dimensions", 2000, smoke=42)
    seed = run.setting("seed", 0)
    run.note("process CPU time")
    for name in run.cases(MODELS):
        model = MODELS[name](dimensions)
        trace, seconds = timed(partial(model.sample, seed, **run.size({}, SMOKE_LENGTHS)))
        weights = model.log_marginal().softmax(0)
        mean = weights @ GRID
        sd = (weights @ (GRID - mean) ** 2).sqrt()
        drawn = trace.draws()["scale"]
        yield {
            "model": name,
            "mean's error, in sd": f"{(drawn.mean() - mean) / sd:+.2f}",
            "sd's error": f"{drawn.std() / sd - 1:+.0%}",
            "steps per effective sample": f"{trace.report.steps_per_sample:.0f}",
            "seconds": f"{seconds:.0f}",
            "warns": "yes" if trace.report.warnings else "no",
        }


def seconds_and_bytes(name: str, dimensions: int, steps: int) -> tuple[float, float]:
    """The bytes are the rise of the peak, less the draws, for each entry of each chain."""
    MODELS[name](min(500, dimensions)).sample(0, warmup=20, steps=1)  # it loads the libraries' code
    model = MODELS[name](dimensions)
    before = reset_peak()
    trace, seconds = timed(partial(model.sample, 0, warmup=steps, steps=steps, thin=steps // 2))
    return seconds, (peak_bytes() - before) / (CHAINS * dimensions) - 4 * len(trace)


@table
def growth(run: Run) -> Iterator[Row]:
    """Time and memory at ten times the dimensions."""
    steps = run.setting("steps", 100, smoke=20)
    run.note("process CPU time")
    for name in run.cases(run.size(MODELS, ["latent walk"])):
        row = {"model": name}
        for dimensions in run.size((2000, 20_000), [42]):
            seconds, each = in_new_process(seconds_and_bytes, name, dimensions, steps)
            row[f"{dimensions:,} dimensions"] = f"{seconds:.1f} s, {each:.0f} bytes"
        yield row

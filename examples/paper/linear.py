"""Bayesian linear regression in an L1 ball: PSGLD against one constant rotation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import trange

from torch_pnsgld import constraints, skews

from ._figures import mean_curves, panels
from ._harness import Experiment, Options, Results, table
from ._methods import Lockstep
from ._statistics import interval, rejection_sample, sliced_w2, span
from .datasets import Array

ROWS = 1000
NOISE_VARIANCE = 4.0
PRIOR_VARIANCE = 10.0
RADIUS = 2.2
DELTA = 0.005
ETA = 3.3e-4
GAMMA = 0.7
BATCH = 50
PERMUTATIONS = 100
METHODS = ("PSGLD", "PNSGLD")
PAPER_DISTANCES = {50: (0.1367, 0.0474), 1000: (0.0224, 0.0300)}
PAPER_SCALES = {"penalized": 0.1045, "constrained": 0.1017}


def distance_to_ball(x: Array) -> Array:
    """Return the distance from `[..., 2]` to the L1 ball. References do not rest on the code they test."""
    # Turned by 45 degrees, the ball is a square.
    turned = np.abs(x @ np.array([[1.0, 1.0], [1.0, -1.0]]))
    return np.linalg.norm(np.maximum(turned - RADIUS, 0.0), axis=-1) / np.sqrt(2)


def log_wall(x: Array, delta: float | None) -> Array:
    """Return the log of the penalty's factor, or with `None` that of the ball's indicator."""
    distance = distance_to_ball(x)
    return np.where(distance > 0, -np.inf, 0.0) if delta is None else -(distance**2) / delta


@dataclass(frozen=True)
class Problem:
    inputs: Array
    outputs: Array

    @classmethod
    def generate(cls, rng: np.random.Generator) -> "Problem":
        inputs = rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], ROWS)
        return cls(inputs, inputs.sum(-1) + rng.normal(0, np.sqrt(NOISE_VARIANCE), ROWS))

    def quadratic(self, rows: np.ndarray) -> tuple[Array, Array]:
        """Return H and c such that H x - c is the estimate of f's gradient from `rows` `[..., b]`."""
        a = self.inputs[rows]
        y = self.outputs[rows]
        weight = ROWS / rows.shape[-1] / NOISE_VARIANCE
        hessian = weight * a.swapaxes(-1, -2) @ a + np.eye(2) / PRIOR_VARIANCE
        return hessian, weight * (a * y[..., None]).sum(-2)

    def reference(self, delta: float | None, size: int, rng: np.random.Generator) -> Array:
        """Draw exactly from the penalized posterior, or with `None` from the constrained one."""
        hessian, shift = self.quadratic(np.arange(ROWS))
        mean = np.linalg.solve(hessian, shift)
        covariance = np.linalg.inv(hessian)
        return rejection_sample(
            lambda n: rng.multivariate_normal(mean, covariance, n), lambda x: log_wall(x, delta), size, rng
        )


class Batches:
    """For each problem, the batches that its permutations fall into; each row is in equally many."""

    def __init__(self, problems: list[Problem], rng: np.random.Generator) -> None:
        rows = np.stack([rng.permutation(ROWS) for _ in range(PERMUTATIONS)]).reshape(-1, BATCH)
        terms = [np.concatenate([h, c[:, None]], 1) for h, c in (each.quadratic(rows) for each in problems)]
        self._terms = torch.from_numpy(np.concatenate(terms)).float()  # the two rows of H, then c
        self._first = len(rows) * np.arange(len(problems))[:, None]
        self._count = len(rows)

    def gradient(self, particles: int, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """Draw a batch for each particle, and return the gradient on it for `[problems, particles, 2]`."""
        index = self._first + rng.integers(self._count, size=(len(self._first), particles))
        first, second, shift = self._terms[torch.from_numpy(index)].unbind(-2)
        return lambda x: first * x[..., :1] + second * x[..., 1:] - shift


def sample(problems: list[Problem], particles: int, recorded: list[int], rng: np.random.Generator) -> Results:
    """Run one repetition for each problem."""
    references = np.array(
        [[each.reference(delta, particles, rng) for each in problems] for delta in (DELTA, None)]
    )
    angles = np.linspace(0, np.pi, 64, endpoint=False)
    directions = np.stack([np.cos(angles), np.sin(angles)], -1)
    start = rejection_sample(
        lambda n: rng.normal(0, np.sqrt(PRIOR_VARIANCE), (n, 2)),
        lambda x: log_wall(x, None),
        len(problems) * particles,
        rng,
    )
    methods = Lockstep(
        torch.from_numpy(start).view(-1, particles, 2),
        [None, skews.Block(GAMMA)],
        eta=ETA,
        delta=DELTA,
        constraint=constraints.L1Ball(RADIUS),
        rng=rng,
    )
    batches = Batches(problems, rng)
    distances = []
    for step in trange(recorded[-1] + 1, desc="linear regression"):
        if step:
            methods.step(batches.gradient(particles, rng))
        if step in recorded:
            distances.append(sliced_w2(methods.positions().numpy(), references[:, None], directions))
    return {
        "distances": np.stack(distances, 1),  # [law, step, method, repetition]
        "scales": np.sqrt(references.var(-2, ddof=1).sum(-1)),  # [law, repetition]
    }


def run(options: Options) -> Results:
    rng = np.random.default_rng(options.seed)
    repetitions = 4 if options.quick else 30
    particles = 200 if options.quick else 1000
    steps = 100 if options.quick else 1000
    recorded = [*range(0, steps // 5, 5), *range(steps // 5, steps + 1, 10)]
    results = sample([Problem.generate(rng)] * repetitions, particles, recorded, rng)
    # The paper's data are not known, so a second run measures how much the data matter.
    others = sample([Problem.generate(rng) for _ in range(repetitions)], particles, recorded, rng)
    results |= {f"other {name}": values for name, values in others.items()}
    results["recorded"] = np.array(recorded)
    return results


def tables(results: Results) -> list[str]:
    rows = []
    for index, step in enumerate(results["recorded"]):
        if step in PAPER_DISTANCES:
            ours = results["distances"][1, index]
            others = results["other distances"][1, index]
            for method, paper, fixed, other in zip(METHODS, PAPER_DISTANCES[step], ours, others, strict=True):
                rows.append([f"step {step}, {method}", f"{paper:.4f}", interval(fixed, 4), span(other, 4)])
            paper = np.subtract(*PAPER_DISTANCES[step])
            gain = ours[0] - ours[1]
            other_gain = others[0] - others[1]
            rows.append([f"step {step}, difference", f"{paper:.4f}", interval(gain, 4), span(other_gain, 4)])
    scales = zip(PAPER_SCALES.items(), results["scales"], results["other scales"], strict=True)
    for (law, paper), fixed, other in scales:
        rows.append([f"scale of the {law} law", f"{paper:.4f}", interval(fixed, 4), span(other, 4)])
    return [table("Sliced W2 to the constrained law:", ["", "paper", "ours", "other data"], rows)]


def figures(results: Results) -> dict[str, Figure]:
    figure, grid = panels(1, 2)
    for axes, law, values, scales in zip(
        grid, PAPER_SCALES, results["distances"], results["scales"], strict=True
    ):
        mean_curves(axes, results["recorded"], values / scales.mean(), METHODS)
        axes.set(title=f"To the {law} law", xlabel="step", ylabel="sliced W2 / scale", yscale="log")
    grid[0].legend()
    return {"w2": figure}


EXPERIMENT = Experiment("linear", __doc__, run, tables, figures)

if __name__ == "__main__":
    EXPERIMENT.main()

"""A smoothed Laplace law truncated to a ball: five methods at four penalties."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import integrate, stats
from torch import Tensor
from tqdm.auto import trange

from torch_pnsgld import constraints, skews

from ._figures import mean_curves, panels
from ._harness import Experiment, Options, Results, table
from ._methods import FIVE_METHODS, Lockstep, five_skews
from ._statistics import half_width, interval, matched_w2, rejection_sample, uniform_in_ball
from .datasets import Array

EPSILON = 0.05
RADIUS = 2.0
GAMMA = 6.0
# For each delta, the paper's final distances and their half-widths, in the order of FIVE_METHODS.
PAPER = {
    0.05: ((0.4229, 0.0041), (0.4211, 0.0036), (0.4227, 0.0042), (0.4211, 0.0039), (0.4212, 0.0041)),
    0.02: ((0.4075, 0.0042), (0.4063, 0.0037), (0.4099, 0.0038), (0.4078, 0.0039), (0.4066, 0.0040)),
    0.01: ((0.4081, 0.0047), (0.4018, 0.0043), (0.4023, 0.0038), (0.4024, 0.0037), (0.4043, 0.0044)),
    0.005: ((0.5015, 0.0109), (0.4344, 0.0092), (0.4298, 0.0073), (0.4316, 0.0076), (0.4535, 0.0081)),
}
DELTAS = tuple(PAPER)


def batch_gradient(shape: tuple[int, ...], rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
    """Return f's gradient on two of the three coordinates, drawn for each particle, times 3/2."""
    choices = 1.5 * (1 - np.eye(3, dtype=np.float32))
    weights = torch.from_numpy(choices.take(rng.integers(3, size=shape), axis=0))
    return lambda x: torch.addcmul(torch.tensor(EPSILON**2), x, x).rsqrt_().mul_(x).mul_(weights)


def reference(delta: float | None, size: int, rng: np.random.Generator) -> Array:
    """Draw exactly from the penalized law, or with `None` from the constrained one."""

    def log_accept(x: Array) -> Array:
        outside = np.maximum(np.linalg.norm(x, axis=-1) - RADIUS, 0.0)
        penalty = np.where(outside > 0, np.inf, 0.0) if delta is None else outside**2 / delta
        return (np.abs(x) - np.hypot(x, EPSILON)).sum(-1) - penalty

    return rejection_sample(lambda n: rng.laplace(size=(n, 3)), log_accept, size, rng)


def run(options: Options) -> Results:
    rng = np.random.default_rng(options.seed)
    repetitions = 3 if options.quick else 100
    particles = 40 if options.quick else 600
    steps = 64 if options.quick else 16_000
    pool = 200 if options.quick else 10_000
    matched = particles // 2
    # Matchings are costly, so there are few, most of them early.
    recorded = steps * np.array([0, 1, 2, 4, 6, 8, 12, 16, 24, 32]) // 32

    def subsamples(sample: Array, count: int, size: int) -> list[Array]:
        return [rng.choice(sample, size, replace=False) for _ in range(count)]

    def distances(methods: Lockstep, targets: list[Array]) -> list[list[float]]:
        samples = methods.positions()[:, :, :matched].double().numpy()
        return [list(map(matched_w2, sample, targets)) for sample in samples]

    constrained = reference(None, pool, rng)
    others = [reference(delta, pool, rng) for delta in (*DELTAS, None)]
    between = [
        list(map(matched_w2, subsamples(other, 30, particles), subsamples(constrained, 30, particles)))
        for other in others
    ]

    to_constrained = []
    to_penalized = []
    for delta, penalized in zip(DELTAS, others, strict=False):
        start = torch.from_numpy(uniform_in_ball((repetitions, 1, 3), RADIUS, rng))
        methods = Lockstep(
            start.expand(-1, particles, -1),
            five_skews([GAMMA] * 4, skews.RadialCross),
            eta=1 / ((1 + GAMMA**2) * (1 / EPSILON + 2 / delta)),
            delta=delta,
            constraint=constraints.L2Ball(RADIUS),
            rng=rng,
        )
        targets = subsamples(constrained, repetitions, matched)
        curve = [distances(methods, targets)]
        for step in trange(1, steps + 1, desc=f"delta = {delta}"):
            methods.step(batch_gradient((repetitions, particles), rng))
            if step in recorded:
                curve.append(distances(methods, targets))
        to_constrained.append(curve)
        to_penalized.append(distances(methods, subsamples(penalized, repetitions, matched)))

    last = methods.positions().flatten(1, 2).numpy()
    return {
        "recorded": recorded,
        "to_constrained": np.array(to_constrained),  # [delta, step, method, repetition]
        "to_penalized": np.array(to_penalized),  # [delta, method, repetition], at the last step
        "between_references": np.array(between),  # [delta or none, comparison]
        "reference": constrained,
        "last": rng.choice(last, min(pool, last.shape[1]), replace=False, axis=1),
    }


def tables(results: Results) -> list[str]:
    curves = results["to_constrained"]
    recorded = results["recorded"]
    final = []
    for (delta, published), ours in zip(PAPER.items(), curves[:, -1], strict=True):
        final.append([delta, "paper", *(f"{mean:.4f} ± {width:.4f}" for mean, width in published)])
        final.append(["", "ours", *(interval(values, 4) for values in ours)])

    averages = integrate.trapezoid(curves, recorded, axis=1) / recorded[-1]
    measures = {
        "mean over the run": averages,
        "last step": curves[:, -1],
        "last step, to the penalized law": results["to_penalized"],
    }
    gains = [
        [name if row == 0 else "", delta, *(interval(psgld - other, 4) for other in others)]
        for name, values in measures.items()
        for row, (delta, (psgld, *others)) in enumerate(zip(DELTAS, values, strict=True))
    ]
    return [
        table("W2 to the constrained law at the last step:", ["delta", "", *FIVE_METHODS], final),
        table("Paired reduction of W2 from PSGLD's:", ["W2", "delta", *FIVE_METHODS[1:]], gains),
        table(
            "W2 between exact samples of the penalized and the constrained law:",
            ["delta", *map(str, DELTAS), "constrained again"],
            [["W2", *(interval(values, 4) for values in results["between_references"])]],
        ),
    ]


def figures(results: Results) -> dict[str, Figure]:
    convergence, grid = panels(2, 2)
    for axes, delta, values in zip(grid, DELTAS, results["to_constrained"], strict=True):
        mean_curves(axes, results["recorded"], values, FIVE_METHODS)
        axes.set(title=f"delta = {delta}", xlabel="step", ylabel="W2 to the constrained law")
        axes.locator_params(axis="x", nbins=5)
    grid[0].legend()

    density, grid = panels(1, 3, width=3.0)
    samples = {"Constrained law": results["reference"]}
    samples |= {f"{FIVE_METHODS[i]}, delta = {DELTAS[-1]}": results["last"][i] for i in (0, 2)}
    mesh = np.mgrid[-2.4:2.4:49j, -2.4:2.4:49j]
    heights = [stats.gaussian_kde(x[:, :2].T)(mesh.reshape(2, -1)).reshape(49, 49) for x in samples.values()]
    for axes, title, height in zip(grid, samples, heights, strict=True):
        filled = axes.contourf(*mesh, height, levels=np.linspace(0, np.max(heights), 13), cmap="Blues")
        axes.add_patch(Circle((0, 0), RADIUS, fill=False))
        axes.set(title=title, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    density.colorbar(filled, ax=grid, label="density", format="%.2f", shrink=0.8)

    penalty, (axes,) = panels(1, 1)
    penalized = results["between_references"][:-1]
    floor = results["between_references"][-1]
    axes.errorbar(DELTAS, penalized.mean(-1), half_width(penalized), marker="o", label="penalized law")
    axes.axhline(floor.mean(), color="black", linestyle="--", label="a second constrained sample")
    axes.set(xscale="log", xlabel="delta", ylabel="W2 to the constrained law")
    axes.set_xticks(DELTAS, map(str, DELTAS))
    axes.minorticks_off()
    axes.legend()
    return {"w2": convergence, "density": density, "penalty": penalty}


EXPERIMENT = Experiment("laplace", __doc__, run, tables, figures)

if __name__ == "__main__":
    EXPERIMENT.main()

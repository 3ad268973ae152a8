"""Bayesian networks of eight hidden units in a ball, on Rice and MAGIC: five methods."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score
from torch import Tensor
from tqdm.auto import trange

from torch_pnsgld import constraints, skews

from . import _network, datasets
from ._figures import mean_curves, panels
from ._harness import Experiment, Options, Results, table
from ._methods import FIVE_METHODS, Lockstep, five_skews
from ._scores import accuracy, nll
from ._splits import Rows, split
from ._statistics import interval, span
from .datasets import Array


@dataclass(frozen=True)
class Setting:
    dataset: datasets.Dataset
    radius: float
    delta: float
    eta: float
    batch: int
    gammas: tuple[float, float, float, float]


SETTINGS = (
    Setting(datasets.RICE, 5.0011, 7.5032e-6, 3.7516e-7, 64, (2, 0.5, 4, -0.0625)),
    Setting(datasets.MAGIC, 9.5892, 9.1953e-5, 9.1953e-7, 128, (1, 1, 1, -12)),
)
SCORES = {"accuracy (%)": 2, "NLL": 4, "AUROC": 4, "outside (%)": 2}  # with the digits to show
# For each data set, the paper's SCORES in the order of FIVE_METHODS.
PAPER = {
    "Rice": (
        (93.92, 93.54, 93.67, 93.61, 93.92),
        (0.1894, 0.1841, 0.1887, 0.1822, 0.1894),
        (0.9813, 0.9794, 0.9812, 0.9809, 0.9813),
        (0.00, 0.74, 0.00, 0.54, 0.00),
    ),
    "MAGIC": (
        (84.48, 84.09, 84.29, 84.28, 85.24),
        (0.3724, 0.3728, 0.3728, 0.3728, 0.3597),
        (0.8977, 0.8965, 0.8974, 0.8974, 0.9033),
        (0.00, 0.00, 0.00, 0.00, 0.00),
    ),
}


def operators(setting: Setting) -> list[skews.Skew | None]:
    """Return each method's J. In this experiment the paper's circulant has the opposite sign."""
    block, tridiagonal, circulant, state = setting.gammas
    return five_skews((block, tridiagonal, -circulant, state), skews.TanhCross)


def mixture_scores(probabilities: Tensor, labels: Tensor) -> list[float]:
    """Return the accuracy, NLL and AUROC of predictions `[n]`."""
    logits = probabilities.logit(1e-12)
    return [float(accuracy(logits, labels)), float(nll(logits, labels)), roc_auc_score(labels, probabilities)]


def sample(
    setting: Setting, train: Rows, test: Rows, quick: bool, rng: np.random.Generator, title: str
) -> tuple[Array, Array, Array]:
    """Return the recorded steps, the chains' mean accuracy and NLL at each, and the mixtures' SCORES."""
    chains = 2 if quick else 8
    steps = 40 if quick else 20_000
    thin = 10 if quick else 50
    repetitions, _, inputs = train.features.shape
    u = torch.from_numpy(rng.uniform(-1, 1, (repetitions, chains, _network.dimension(inputs))))
    ball = constraints.L2Ball(setting.radius)
    start = 0.25 * setting.radius * u / u.norm(dim=-1, keepdim=True)
    methods = Lockstep(
        start, operators(setting), eta=setting.eta, delta=setting.delta, constraint=ball, rng=rng
    )

    recorded = []
    curve = []
    outside = []
    mixture = torch.zeros(len(FIVE_METHODS), *test.labels.shape, dtype=torch.float64)
    for step in trange(steps + 1, desc=title):
        if step:
            batch = train.batches(chains, setting.batch, rng)
            methods.step(partial(_network.gradient, batch=batch, num_data=len(train), radius=setting.radius))
        retained = step > steps // 2 and step % thin == 0
        if retained or step % (4 * thin) == 0:
            x = methods.positions()
            logits = _network.predict(x, test.features, setting.radius)  # [method, repetition, chain, n]
            recorded.append(step)
            curve.append(
                torch.stack([score(logits, test.labels[:, None]).mean(-1) for score in (accuracy, nll)])
            )
            if retained:
                mixture += logits.sigmoid().mean(-2)
                outside.append(100 * (~ball.contains(x)).double().mean(-1))

    scores = np.array([list(map(mixture_scores, each, test.labels)) for each in mixture / len(outside)])
    scores = np.concatenate([scores.transpose(2, 0, 1), torch.stack(outside).mean(0)[None].numpy()])
    return np.array(recorded), torch.stack(curve, 1).numpy(), scores


def run(options: Options) -> Results:
    rng = np.random.default_rng(options.seed)
    repetitions = 2 if options.quick else 20
    data = [datasets.load(setting.dataset, options.data_dir) for setting in SETTINGS]
    results = {}
    for setting, (features, labels) in zip(SETTINGS, data, strict=True):
        name = setting.dataset.name
        fixed, *others = rng.integers(2**31, size=1 + repetitions).tolist()
        rows = split(features, labels, [fixed] * repetitions, validation=0.2)
        recorded, curves, scores = sample(setting, *rows, options.quick, rng, f"{name}, one split")
        results |= {"recorded": recorded, f"{name} curves": curves, name: scores}
        # The paper's split is not known, so a second run measures how much the split matters.
        rows = split(features, labels, others, validation=0.2)
        _, _, scores = sample(setting, *rows, options.quick, rng, f"{name}, many splits")
        results[f"{name} splits"] = scores
    return results


def tables(results: Results) -> list[str]:
    made = []
    for name, published in PAPER.items():
        rows = []
        changes = []
        scores = zip(SCORES.items(), published, results[name], results[f"{name} splits"], strict=True)
        for (score, digits), paper, fixed, splits in scores:
            rows.append([score, "paper", *(f"{value:.{digits}f}" for value in paper)])
            rows.append(["", "ours", *(interval(values, digits) for values in fixed)])
            rows.append(["", "other splits", *(span(values, digits) for values in splits)])
            if score != "outside (%)":
                changes.append([score, "paper", *(f"{value - paper[0]:.{digits}f}" for value in paper[1:])])
                changes.append(["", "ours", *(interval(values - fixed[0], digits) for values in fixed[1:])])
                changes.append(
                    ["", "other splits", *(span(values - splits[0], digits) for values in splits[1:])]
                )
        made.append(table(f"{name}, test scores of the predictive mixture:", ["", "", *FIVE_METHODS], rows))
        made.append(table(f"{name}, paired change from PSGLD:", ["", "", *FIVE_METHODS[1:]], changes))
    return made


def figures(results: Results) -> dict[str, Figure]:
    figure, grid = panels(2, 2)
    shown = [(name, *pair) for name in PAPER for pair in zip(SCORES, results[f"{name} curves"], strict=False)]
    for axes, (name, score, values) in zip(grid, shown, strict=True):
        # The untrained start would flatten all the rest.
        mean_curves(axes, results["recorded"][1:], values[1:], FIVE_METHODS)
        axes.set(title=name, xlabel="step", ylabel=f"test {score} of a chain")
        axes.locator_params(axis="x", nbins=5)
    grid[0].legend()
    return {"scores": figure}


EXPERIMENT = Experiment("networks", __doc__, run, tables, figures, needs_data=True)

if __name__ == "__main__":
    EXPERIMENT.main()

"""Bayesian logistic regression on Pima and Titanic, in a ball and in a sublevel set: five methods."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import tqdm, trange

from torch_pnsgld import constraints, skews, theory

from . import datasets
from ._figures import curves, panels
from ._harness import Experiment, Options, Results, table
from ._methods import FIVE_METHODS, Lockstep, five_skews
from ._scores import accuracy, nll
from ._splits import Rows, split
from ._statistics import holm, interval, paired_p_value, span, uniform_in_ball
from .datasets import PIMA, TITANIC, Array

FEATURES = 9
BATCH = 30
RECORD_EVERY = 5


@dataclass(frozen=True)
class Setting:
    name: str
    dataset: datasets.Dataset
    constraint: constraints.Constraint
    curvature: float
    delta: float
    gammas: tuple[float, float, float, float]


BALL = constraints.L2Ball(2**0.5)
SUBLEVEL = constraints.Sublevel(lambda x: (x.square() + 0.18**2).pow(1.2).sum(-1), 4.0)
SETTINGS = (
    Setting("Pima, ball", PIMA, BALL, 300, 8.5e-4, (0.175, 0.88, -0.78, 0.125)),
    Setting("Titanic, ball", TITANIC, BALL, 320, 6.0e-4, (-0.325, 0.1625, 0.3875, 0.65)),
    Setting("Titanic, sublevel", TITANIC, SUBLEVEL, 320, 2.5e-4, (-0.325, 0.0625, 0.5, 0.575)),
)
# The paper's table, by setting and method. A star marks a gain that is significant after Holm's adjustment.
PAPER_GAINS = (
    ("0.039 ± 0.091", "0.175 ± 0.268", "0.411 ± 0.274*", "0.000 ± 0.004"),
    ("0.372 ± 0.170*", "-0.025 ± 0.065", "0.379 ± 0.186*", "0.008 ± 0.012"),
    ("0.320 ± 0.185*", "-0.009 ± 0.030", "0.549 ± 0.267*", "-0.004 ± 0.011"),
)
PAPER_ACCURACY = (
    (76.27, 76.28, 76.29, 76.28, 76.27),
    (78.46, 78.47, 78.46, 78.45, 78.46),
    (78.40, 78.57, 78.41, 78.48, 78.41),
)
PAPER_NLL = (
    (0.4744, 0.4745, 0.4746, 0.4746, 0.4744),
    (0.4712, 0.4713, 0.4712, 0.4714, 0.4713),
    (0.4690, 0.4676, 0.4690, 0.4696, 0.4690),
)


def prepare_pima(features: Array, labels: Array, seeds: list[int]) -> tuple[Rows, Rows]:
    """Eight standardised features and an intercept. In the columns from glucose to BMI, 0 means missing."""
    features = features.copy()
    features[:, 1:6][features[:, 1:6] == 0] = np.nan
    train, test = (
        Rows(pad(rows.features, (1, 0), value=1.0), rows.labels)
        for rows in split(features, labels, seeds, validation=0.16)
    )
    return train, test


def prepare_titanic(features: Array, labels: Array, seeds: list[int]) -> tuple[Rows, Rows]:
    """Class, sex, age, siblings, parents, fare and an indicator for each port, all standardised."""
    ports = np.where(np.isnan(features[:, -1:]), np.nan, features[:, -1:] == np.arange(3))
    return split(np.hstack([features[:, :-1], ports]), labels, seeds, validation=0.16)


def gradient(x: Tensor, batch: Rows, num_data: int) -> Tensor:
    """Estimate the gradient of the summed log loss plus |x|^2 / 2, with one batch for each particle."""
    error = (x[..., None, :] @ batch.features.mT).sigmoid_() - batch.labels[..., None, :]
    return x + num_data / len(batch) * (error @ batch.features).squeeze(-2)


def sample(
    setting: Setting,
    rows: tuple[Rows, Rows],
    particles: int,
    steps: int,
    refinement: int,
    rng: np.random.Generator,
) -> Results:
    """Run one repetition for each split, with each step divided into `refinement` smaller ones."""
    train, test = rows
    splits, _, d = train.features.shape
    largest = max(map(abs, setting.gammas))
    methods = Lockstep(
        torch.from_numpy(uniform_in_ball((splits, particles, d), 1.0, rng)),
        five_skews(setting.gammas, partial(skews.TanhCross, scale=2.0)),
        eta=theory.safe_step_size(setting.curvature, setting.delta, largest, c=0.9) / refinement,
        delta=setting.delta,
        constraint=setting.constraint,
        rng=rng,
    )
    on_train = []
    on_test = []
    losses = []
    for step in trange(steps * refinement + 1, desc=setting.name, leave=False):
        if step:
            batch = train.batches(particles, BATCH, rng)
            methods.step(partial(gradient, batch=batch, num_data=len(train)))
        if step % (RECORD_EVERY * refinement) == 0:
            x = methods.positions()
            logits = x @ test.features.mT  # [method, split, particle, n]
            on_train.append(accuracy(x[:, 0] @ train.features[0].T, train.labels[0]))
            on_test.append(accuracy(logits, test.labels[:, None]))
            losses.append(nll(logits.sigmoid().mean(-2).logit(1e-7), test.labels))

    accuracies = torch.stack(on_test).double().numpy()
    return {
        "accuracy": accuracies.mean(-1),  # [step, method, split], as is the next
        "nll": torch.stack(losses).numpy(),
        "train curve": torch.stack(on_train).numpy(),  # [step, method, particle] on the first split
        "test curve": accuracies[:, :, 0],
        "curvature": (1 + torch.linalg.matrix_norm(train.features, 2).square() / 4).numpy(),
    }


def run(options: Options) -> Results:
    rng = np.random.default_rng(options.seed)
    splits = 3 if options.quick else 20
    particles = 10 if options.quick else 100
    steps = 20 if options.quick else 400
    reruns = 1 if options.quick else 5
    orders = 2 if options.quick else 10
    recorded = np.arange(0, steps + 1, RECORD_EVERY)
    early = slice(1, steps // 4 // RECORD_EVERY + 1)
    terminal = recorded >= 0.8 * steps
    data = {dataset.name: datasets.load(dataset, options.data_dir) for dataset in (PIMA, TITANIC)}
    prepare = {PIMA.name: prepare_pima, TITANIC.name: prepare_titanic}

    def all_settings(seeds: list[int], steps: int, refinement: int = 1, shuffle: bool = False) -> Results:
        order = rng.permutation(FEATURES) if shuffle else np.arange(FEATURES)
        runs = []
        for setting in SETTINGS:
            prepared = prepare[setting.dataset.name](*data[setting.dataset.name], seeds)
            train, test = (Rows(rows.features[..., order], rows.labels) for rows in prepared)
            runs.append(sample(setting, (train, test), particles, steps, refinement, rng))
        results = {name: np.stack([each[name] for each in runs]) for name in runs[0]}
        return results | {"early": results["accuracy"][:, early].mean(1)}

    def whole_run(seeds: list[int]) -> Results:
        results = all_settings(seeds, steps)
        return results | {name: results[name][:, terminal].mean(1) for name in ("accuracy", "nll")}

    seeds, *other_seeds = rng.integers(2**31, size=(1 + reruns, splits)).tolist()
    results = whole_run(seeds) | {"recorded": recorded}
    results["half step early"] = all_settings(seeds, steps // 4, refinement=2)["early"]

    # The paper's splits and its order of columns are not known, so further runs measure how much they matter.
    others = [whole_run(each) for each in tqdm(other_seeds, desc="other splits")]
    for name in ("early", "accuracy", "nll"):
        results[f"other {name}"] = np.concatenate([each[name] for each in others], -1)
    shuffled = [all_settings(seeds, steps // 4, shuffle=True) for _ in trange(orders, desc="other orders")]
    return results | {"shuffled early": np.stack([each["early"].mean(-1) for each in shuffled], -1)}


def starred_gains(early: Array) -> list[list[str]]:
    """Format each method's paired gain over PSGLD, with a star where Holm's adjusted p is below 0.05."""
    gains = early[:, 1:] - early[:, :1]
    significant = holm(np.apply_along_axis(paired_p_value, -1, gains)) < 0.05
    return [
        [interval(gain, 3) + "*" * int(star) for gain, star in zip(*setting, strict=True)]
        for setting in zip(gains, significant, strict=True)
    ]


def tables(results: Results) -> list[str]:
    others = f"{results['other early'].shape[-1]} other splits"
    runs = {"ours": "early", "half step": "half step early", others: "other early"}
    gains = []
    for i, setting in enumerate(SETTINGS):
        gains.append([setting.name, "paper", *PAPER_GAINS[i]])
        gains += [["", title, *starred_gains(results[key])[i]] for title, key in runs.items()]
        psgld, *skewed = results["shuffled early"][i]
        gains.append(["", f"{len(psgld)} other column orders", *(span(each - psgld, 2) for each in skewed)])
    made = [table("Early gain in test accuracy over PSGLD, in points:", ["", "", *FIVE_METHODS[1:]], gains)]

    for score, title, digits, published in (
        ("accuracy", "Terminal test accuracy (%):", 2, PAPER_ACCURACY),
        ("nll", "Terminal test NLL:", 4, PAPER_NLL),
    ):
        rows = []
        for i, (setting, paper, ours) in enumerate(zip(SETTINGS, published, results[score], strict=True)):
            rows.append([setting.name, "paper", *(f"{value:.{digits}f}" for value in paper)])
            rows.append(["", "ours", *(interval(values, digits) for values in ours)])
            rows.append(
                ["", "paired change", "", *(interval(values - ours[0], digits) for values in ours[1:])]
            )
            rows.append(["", others, *(interval(values, digits) for values in results[f"other {score}"][i])])
        made.append(table(title, ["", "", *FIVE_METHODS], rows))

    bounds = [
        [setting.name, setting.curvature, f"{ours.max():.0f}"]
        for setting, ours in zip(SETTINGS, results["curvature"], strict=True)
    ]
    return [*made, table("Bound on the curvature of f:", ["", "paper", "largest over our splits"], bounds)]


def figures(results: Results) -> dict[str, Figure]:
    figure, grid = panels(2, 2)
    shown = ((0, "train"), (0, "test"), (1, "test"), (2, "test"))
    for axes, (i, part) in zip(grid, shown, strict=True):
        values = results[f"{part} curve"][i]
        curves(axes, results["recorded"], values.mean(-1), FIVE_METHODS, values.std(-1))
        axes.set(title=SETTINGS[i].name, xlabel="step", ylabel=f"{part} accuracy (%)")
    grid[0].legend()
    return {"accuracy": figure}


EXPERIMENT = Experiment("logistic", __doc__, run, tables, figures, needs_data=True)

if __name__ == "__main__":
    EXPERIMENT.main()

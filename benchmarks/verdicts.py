"""Whether `Trace.check` tells sound runs from broken ones: `python -m benchmarks.verdicts [--seed 0]`.

Each run is labelled by how it was made. On a linear model, a figure that `check` never sees tests the label:
"bars", the median of the error bars over the exact ones.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Normal

import torch_pnsgld
from torch_pnsgld import Trace

BATCH = 64


@dataclass
class Problem:
    x: Tensor  # the first `n` rows train, and the others are held out
    y: Tensor
    n: int
    make_model: Callable[[], nn.Module]
    likelihood: Callable[[Tensor, float], Distribution]  # of the output, and a factor on the noise
    is_linear: bool = False  # with unit noise


def gaussian(sd: float) -> Callable[[Tensor, float], Distribution]:
    return lambda output, factor: Normal(output[:, 0], sd * factor, validate_args=False)


def network(*widths: int, activation: type[nn.Module] = nn.Tanh) -> Callable[[], nn.Module]:
    def make() -> nn.Module:
        pairs = itertools.pairwise(widths)
        return nn.Sequential(*[layer for pair in pairs for layer in (nn.Linear(*pair), activation())][:-1])

    return make


def linear(n: int, d: int, decades: float = 0.0) -> Problem:
    """The training features' sds span `decades`, and the held-out ones are alike in every direction."""
    mixing = torch.linalg.qr(torch.randn(d, d))[0] * torch.logspace(-0.75 * decades, 0.25 * decades, d)
    x = torch.cat([torch.randn(n, d) @ mixing.T, torch.randn(500, d)])
    y = x @ torch.randn(d) + torch.randn(len(x))
    return Problem(x, y, n, lambda: nn.Linear(d, 1, bias=False), gaussian(1.0), is_linear=True)


def logistic() -> Problem:
    x = torch.randn(1000, 8)
    y = (x @ torch.randn(8)).sigmoid().bernoulli()
    return Problem(x, y, 500, network(8, 1), lambda out, _: Bernoulli(logits=out[:, 0], validate_args=False))


def curve() -> Problem:
    x = 4 * torch.rand(800, 2) - 2
    y = (2 * x[:, 0]).sin() + x[:, 1].square() / 2 + 0.2 * torch.randn(800)
    return Problem(x, y, 300, network(2, 32, 1), gaussian(0.2))


def digits(n: int, make_model: Callable[[], nn.Module]) -> Problem:
    x, y = (torch.tensor(values) for values in load_digits(return_X_y=True))
    rows = torch.randperm(len(x))[: n + 500]
    x = (x[rows].float() - 5) / 6
    return Problem(x, y[rows], n, make_model, lambda out, _: Categorical(logits=out, validate_args=False))


PROBLEMS = {
    "linear": lambda: linear(500, 10),
    "large linear": lambda: linear(5000, 30),
    "correlated": lambda: linear(2000, 12, decades=2),
    "wide": lambda: linear(50, 100),
    "logistic": logistic,
    "curve": curve,
    "digits": lambda: digits(500, network(64, 48, 10, activation=nn.ReLU)),
    "deep digits": lambda: digits(100, network(64, 48, 48, 48, 10)),
}


@dataclass
class Run:
    kind: str
    problem: str
    sampler: str
    steps: int
    options: dict[str, Any] = field(default_factory=dict)
    noise: float = 1.0  # the likelihood's sd over the true one
    is_summed: bool = False


RUNS = [
    Run("sound", "linear", "PNSGLD", 3000, {"lr": 0.01}),
    Run("sound", "linear", "PNSGLD", 4000, {"lr": 0.003, "momentum": 0.5}),
    Run("sound", "large linear", "PNSGLD", 3000, {"lr": 0.005}),
    Run("sound", "logistic", "PNSGLD", 2000, {"lr": 0.02, "momentum": 0.8}),
    Run("sound", "logistic", "PNSGLD", 1500, {"lr": 0.1}),
    Run("sound", "curve", "PNSGLD", 5000, {"lr": 0.004}),
    Run("sound", "digits", "PNSGLD", 4000, {"lr": 0.2, "weight_decay": 0.02}),
    Run("sound", "linear", "AdaptivePNSGLD", 4000),
    Run("sound", "large linear", "AdaptivePNSGLD", 5000),
    Run("sound", "logistic", "AdaptivePNSGLD", 5000),
    Run("sound", "curve", "AdaptivePNSGLD", 5000),
    Run("sound", "linear", "FisherPNSGLD", 2000, {"lr": 0.03}),
    Run("sound", "linear", "FisherPNSGLD", 1500, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Run("sound", "large linear", "FisherPNSGLD", 3000, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Run("sound", "correlated", "FisherPNSGLD", 3000, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Run("sound", "wide", "FisherPNSGLD", 4000, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Run("sound", "logistic", "FisherPNSGLD", 2000, {"lr": 0.03}),
    Run("sound", "curve", "FisherPNSGLD", 2000, {"lr": 0.01}),
    Run("sound", "curve", "FisherPNSGLD", 2000, {"lr": 0.01, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Run("sound", "digits", "FisherPNSGLD", 2000),
    Run("sound", "digits", "FisherPNSGLD", 1000, {"lr": 0.003}),
    Run("sound", "deep digits", "FisherPNSGLD", 1500),
    Run("too short", "wide", "AdaptivePNSGLD", 3000),
    Run("too short", "correlated", "AdaptivePNSGLD", 4000),
    Run("too short", "correlated", "PNSGLD", 400, {"lr": 0.01}),
    Run("too short", "linear", "PNSGLD", 60, {"lr": 0.01}),
    Run("too short", "wide", "FisherPNSGLD", 200, {"lr": 0.03, "prior_sd": 1.0}),
    Run("too short", "digits", "FisherPNSGLD", 80),
    Run("small step", "linear", "PNSGLD", 1000, {"lr": 1e-4}),
    Run("small step", "logistic", "PNSGLD", 1500, {"lr": 1e-3}),
    Run("small step", "linear", "AdaptivePNSGLD", 3000, {"lr": 1e-4}),
    Run("small step", "digits", "AdaptivePNSGLD", 3000, {"lr": 1e-5}),
    Run("wrong noise", "linear", "PNSGLD", 1000, {"lr": 0.1}, noise=3),
    Run("wrong noise", "linear", "AdaptivePNSGLD", 4000, noise=0.4),
    Run("wrong noise", "curve", "FisherPNSGLD", 1000, {"lr": 0.01}, noise=5),
    Run("wrong noise", "large linear", "FisherPNSGLD", 1500, {"lr": 0.03}, noise=0.5),
    Run("summed loss", "linear", "AdaptivePNSGLD", 4000, is_summed=True),
    Run("summed loss", "logistic", "AdaptivePNSGLD", 4000, is_summed=True),
    Run("summed loss", "linear", "PNSGLD", 3000, {"lr": 5e-5}, is_summed=True),
    Run("summed loss", "linear", "FisherPNSGLD", 1500, {"lr": 0.03}, is_summed=True),
    Run("lost fit", "deep digits", "AdaptivePNSGLD", 4000, {"lr": 0.03}),
    Run("lost fit", "deep digits", "FisherPNSGLD", 1500, {"prior_sd": 3.0, "fit_fraction": 0.3}),
    Run("lost fit", "digits", "FisherPNSGLD", 1000, {"lr": 0.003, "temperature": 100.0, "prior_sd": 1.0}),
    Run("lost fit", "curve", "AdaptivePNSGLD", 4000, {"num_data": 1, "weight_decay": 1.0, "lr": 0.03}),
]


def train(problem: Problem, run: Run, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    for rows in torch.randint(problem.n, (run.steps, BATCH)):
        optimizer.zero_grad()
        losses = -problem.likelihood(model(problem.x[rows]), run.noise).log_prob(problem.y[rows])
        (losses.sum() if run.is_summed else losses.mean()).backward()
        optimizer.step()


def record(problem: Problem, run: Run) -> Trace:
    """Keep about 20 draws. The older samplers have the prior N(0, 1), and PNSGLD burns a third in."""
    model = problem.make_model()
    options = {"num_data": problem.n}
    spacing = {}
    if run.sampler == "FisherPNSGLD":
        options["total_steps"] = run.steps
    else:
        options["weight_decay"] = 1 / problem.n
        burn_in = run.steps // 3 if run.sampler == "PNSGLD" else 2000
        spacing = {"burn_in": burn_in, "thin": (run.steps - burn_in) // 20}
    sampler = getattr(torch_pnsgld, run.sampler)(model.parameters(), **options | run.options)
    trace = Trace(sampler, model, **spacing)
    train(problem, run, model, sampler)
    return trace


def bars_over_exact(problem: Problem, std: Tensor) -> float:
    seen = problem.x[: problem.n]
    new = problem.x[problem.n :]
    covariance = (seen.T @ seen + torch.eye(seen.shape[1])).inverse()
    return float((std[:, 0] / ((new @ covariance) * new).sum(1).sqrt()).median())


def report(problem: Problem, run: Run, trace: Trace) -> tuple[bool, bool]:
    """Print a row. Return whether the first prediction warned, and whether `check` objected."""
    x = problem.x[problem.n :]
    y = problem.y[problem.n :]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        std = trace.predict(x)[1]
    verdict = trace.check((x, y), lambda output: problem.likelihood(output, run.noise))
    cells = [
        f"{run.kind} | {run.problem} | `{run.sampler}` | {run.steps}",
        ", ".join(f"{name}={value:g}" for name, value in run.options.items()),
        f"{bars_over_exact(problem, std):.2f}" if problem.is_linear else "",
        f"{-verdict.log_density:.2f}",
        f"{verdict.effective_draws:.1f}",
        f"{verdict.growth:.2f}",
        "warns" if caught else "",
        ", ".join(text.partition(":")[0].lower() for text in verdict.problems),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return bool(caught), not verdict.ok


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    counts = {"sound": [], "broken": []}
    print("| kind | problem | sampler | steps | settings | bars | NLL | draws | growth | predict | check |")
    print("|---" * 11 + "|")
    for index, run in enumerate(RUNS):
        torch.manual_seed(1000 * seed + index)
        problem = PROBLEMS[run.problem]()
        flags = report(problem, run, record(problem, run))
        counts["sound" if run.kind == "sound" else "broken"].append(flags)
    for label, flags in counts.items():
        warned, flagged = map(sum, zip(*flags, strict=True))
        print(f"Of {len(flags)} {label} runs, predict warns of {warned}, and check flags {flagged}.")


if __name__ == "__main__":
    main()

"""Whether `Trace.check` tells sound runs from broken ones.

Each run is labelled by how it was made. On a linear model, a figure that `check` never sees tests the label:
"bars", the median of the error bars over the exact ones.
"""

import collections
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Normal

import torch_pnsgld
from torch_pnsgld import Trace

from ..harness import Row, Run, table, value_range

BATCH = 64
ADAPT_STEPS = 2000  # AdaptivePNSGLD's default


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
class Case:
    kind: str
    problem: str
    sampler: str
    steps: int
    options: dict[str, Any] = field(default_factory=dict)
    noise: float = 1.0  # the likelihood's sd over the true one
    is_summed: bool = False


CASES = [
    Case("sound", "linear", "PNSGLD", 3000, {"lr": 0.01}),
    Case("sound", "linear", "PNSGLD", 4000, {"lr": 0.003, "momentum": 0.5}),
    Case("sound", "large linear", "PNSGLD", 3000, {"lr": 0.005}),
    Case("sound", "logistic", "PNSGLD", 2000, {"lr": 0.02, "momentum": 0.8}),
    Case("sound", "logistic", "PNSGLD", 1500, {"lr": 0.1}),
    Case("sound", "curve", "PNSGLD", 5000, {"lr": 0.004}),
    Case("sound", "digits", "PNSGLD", 4000, {"lr": 0.2, "weight_decay": 0.02}),
    Case("sound", "linear", "AdaptivePNSGLD", 4000),
    Case("sound", "large linear", "AdaptivePNSGLD", 5000),
    Case("sound", "logistic", "AdaptivePNSGLD", 5000),
    Case("sound", "curve", "AdaptivePNSGLD", 5000),
    Case("sound", "linear", "FisherPNSGLD", 2000, {"lr": 0.03}),
    Case("sound", "linear", "FisherPNSGLD", 1500, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Case("sound", "large linear", "FisherPNSGLD", 3000, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Case("sound", "correlated", "FisherPNSGLD", 3000, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Case("sound", "wide", "FisherPNSGLD", 4000, {"lr": 0.03, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Case("sound", "logistic", "FisherPNSGLD", 2000, {"lr": 0.03}),
    Case("sound", "curve", "FisherPNSGLD", 2000, {"lr": 0.01}),
    Case("sound", "curve", "FisherPNSGLD", 2000, {"lr": 0.01, "prior_sd": 1.0, "fit_fraction": 0.3}),
    Case("sound", "digits", "FisherPNSGLD", 2000),
    Case("sound", "digits", "FisherPNSGLD", 1000, {"lr": 0.003}),
    Case("sound", "deep digits", "FisherPNSGLD", 1500),
    Case("too short", "wide", "AdaptivePNSGLD", 3000),
    Case("too short", "correlated", "AdaptivePNSGLD", 4000),
    Case("too short", "correlated", "PNSGLD", 400, {"lr": 0.01}),
    Case("too short", "linear", "PNSGLD", 60, {"lr": 0.01}),
    Case("too short", "wide", "FisherPNSGLD", 200, {"lr": 0.03, "prior_sd": 1.0}),
    Case("too short", "digits", "FisherPNSGLD", 80),
    Case("small step", "linear", "PNSGLD", 1000, {"lr": 1e-4}),
    Case("small step", "logistic", "PNSGLD", 1500, {"lr": 1e-3}),
    Case("small step", "linear", "AdaptivePNSGLD", 3000, {"lr": 1e-4}),
    Case("small step", "digits", "AdaptivePNSGLD", 3000, {"lr": 1e-5}),
    Case("wrong noise", "linear", "PNSGLD", 1000, {"lr": 0.1}, noise=3),
    Case("wrong noise", "linear", "AdaptivePNSGLD", 4000, noise=0.4),
    Case("wrong noise", "curve", "FisherPNSGLD", 1000, {"lr": 0.01}, noise=5),
    Case("wrong noise", "large linear", "FisherPNSGLD", 1500, {"lr": 0.03}, noise=0.5),
    Case("summed loss", "linear", "AdaptivePNSGLD", 4000, is_summed=True),
    Case("summed loss", "logistic", "AdaptivePNSGLD", 4000, is_summed=True),
    Case("summed loss", "linear", "PNSGLD", 3000, {"lr": 5e-5}, is_summed=True),
    Case("summed loss", "linear", "FisherPNSGLD", 1500, {"lr": 0.03}, is_summed=True),
    Case("lost fit", "deep digits", "AdaptivePNSGLD", 4000, {"lr": 0.03}),
    Case("lost fit", "deep digits", "FisherPNSGLD", 1500, {"prior_sd": 3.0, "fit_fraction": 0.3}),
    Case("lost fit", "digits", "FisherPNSGLD", 1000, {"lr": 0.003, "temperature": 100.0, "prior_sd": 1.0}),
    Case("lost fit", "curve", "AdaptivePNSGLD", 4000, {"num_data": 1, "weight_decay": 1.0, "lr": 0.03}),
]


def train(problem: Problem, case: Case, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    for rows in torch.randint(problem.n, (case.steps, BATCH)):
        optimizer.zero_grad()
        losses = -problem.likelihood(model(problem.x[rows]), case.noise).log_prob(problem.y[rows])
        (losses.sum() if case.is_summed else losses.mean()).backward()
        optimizer.step()


def record(problem: Problem, case: Case) -> Trace:
    """Keep about 20 draws. Those but FisherPNSGLD have the prior N(0, 1), and PNSGLD burns a third in."""
    model = problem.make_model()
    options = {"num_data": problem.n}
    spacing = {}
    if case.sampler == "FisherPNSGLD":
        options["total_steps"] = case.steps
    else:
        options["weight_decay"] = 1 / problem.n
        burn_in = case.steps // 3 if case.sampler == "PNSGLD" else ADAPT_STEPS
        spacing = {"burn_in": burn_in, "thin": (case.steps - burn_in) // 20}
    sampler = getattr(torch_pnsgld, case.sampler)(model.parameters(), **options | case.options)
    trace = Trace(sampler, model, **spacing)
    train(problem, case, model, sampler)
    return trace


def bars_over_exact(problem: Problem, std: Tensor) -> float:
    seen = problem.x[: problem.n]
    new = problem.x[problem.n :]
    covariance = (seen.T @ seen + torch.eye(seen.shape[1])).inverse()
    return float((std[:, 0] / ((new @ covariance) * new).sum(1).sqrt()).median())


def judge(case: Case, seed: int) -> dict[str, Any]:
    """Return whether the first prediction warned, what `check` found, and the bars if they are known."""
    torch.manual_seed(seed)
    problem = PROBLEMS[case.problem]()
    trace = record(problem, case)
    x = problem.x[problem.n :]
    y = problem.y[problem.n :]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        _, std = trace.predict(x)
    verdict = trace.check((x, y), lambda output: problem.likelihood(output, case.noise))
    return {
        "warned": bool(caught),
        "problems": [text.partition(":")[0].lower() for text in verdict.problems],
        "bars": bars_over_exact(problem, std) if problem.is_linear else None,
    }


@table
def check(run: Run) -> Iterator[Row]:
    """How many sound and broken runs `Trace.check` flags."""
    cases = run.size(
        CASES, [replace(case, steps=100) for case in CASES[::11] if "Adaptive" not in case.sampler]
    )
    by_kind = collections.defaultdict(list)
    for seed, (index, case) in itertools.product(run.seeds([1]), enumerate(cases)):
        by_kind[case.kind].append(run.stored(f"{case} {seed}", partial(judge, case, 1000 * seed + index)))
    for kind, runs in by_kind.items():
        bars = [each["bars"] for each in runs if each["bars"] is not None]
        yield {
            "kind": kind,
            "runs": len(runs),
            "bars": value_range(bars, 2) if bars else "",
            "`predict` warns": sum(each["warned"] for each in runs),
            "`check` flags": sum(bool(each["problems"]) for each in runs),
            "what it names": ", ".join(sorted({name for each in runs for name in each["problems"]})),
        }

"""What `tune` gains on a real posterior, and the bias of a strong skew under `keep_feasible`."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from examples.paper import datasets
from torch_pnsgld import PNSGLD, Trace, theory, tune
from torch_pnsgld.skews import Skew

from ..harness import Row, Run, by_column, table, value_range
from ..sample import posteriors
from ..sample.posteriors import Posterior


def closure_of(sampler: PNSGLD, loss: Callable[[], Tensor]) -> Callable[[], None]:
    def closure() -> None:
        sampler.zero_grad()
        loss().backward()

    return closure


def matrix_of(skew: Skew | None, d: int) -> Tensor | None:
    identity = torch.eye(d, dtype=torch.float64)
    return None if skew is None else skew(identity, identity).T


def tuned_on_minibatches(signed: Tensor, posterior: Posterior, batch: int, seed: int, **options: Any) -> Any:
    """Return the report of `tune` on a logistic regression, whose rows are `signed` by their labels."""
    torch.manual_seed(seed)
    n, d = signed.shape
    x = torch.zeros(1, d, dtype=torch.float64, requires_grad=True)
    sampler = PNSGLD(
        [("x", x)], 0.1, num_data=n, weight_decay=1 / n, chains=1, constraint=posterior.constraint
    )

    def loss() -> Tensor:
        rows = signed[torch.randint(n, (1, batch))]
        return -functional.logsigmoid(rows @ x.unsqueeze(-1)).mean(1).sum()

    return tune(sampler, closure_of(sampler, loss), **options)


def gain_of_a_skew(signed: Tensor, posterior: Posterior, batch: int, seed: int) -> dict[str, float]:
    """The figures are exact for the tuned settings on the Laplace approximation."""
    n, d = signed.shape
    misses = (-signed @ posterior.mean).sigmoid()
    hessian = torch.eye(d) + signed.T * (misses * (1 - misses)) @ signed
    noise = n**2 / batch * (signed * misses.unsqueeze(-1)).T.cov()
    plain = tuned_on_minibatches(signed, posterior, batch, seed, skew=None)
    skewed = tuned_on_minibatches(signed, posterior, batch, seed, skew="auto")
    chains = [(hessian, matrix_of(report.skew[0], d), report.lr[0] / n) for report in (plain, skewed)]
    slow, fast = (float(theory.autocorrelation_times(*chain, gradient_noise=noise).max()) for chain in chains)
    variances = theory.stationary_covariance(*chains[1], gradient_noise=noise).diagonal()
    return {
        "gain over no skew": slow / fast,
        "the report's prediction": skewed.gain,
        "thousands of steps per effective sample": fast / 1000,
        "worst sd's error, %": 100 * float((variances / hessian.inverse().diagonal()).max().sqrt() - 1),
    }


@table
def gains(run: Run) -> Iterator[Row]:
    """The gain of a tuned skew on the MAGIC telescope data, with minibatches."""
    signed = posteriors.logistic_data(datasets.MAGIC, run.data)
    posterior = posteriors.logistic(datasets.MAGIC, run)
    for batch in run.size((128, 1024), [128]):
        runs = [gain_of_a_skew(signed, posterior, batch, seed) for seed in run.seeds()]
        yield {"batch": batch, **by_column(runs, value_range, 1)}


def sample_tuned(posterior: Posterior, chains: int, steps: int, **options: Any) -> tuple[PNSGLD, str]:
    """Return a sampler, tuned unless it is given `lr`, and the errors of its feasible draws."""
    x = posterior.mean.float().expand(chains, -1).clone().requires_grad_()
    settings = {"lr": 1.0, "constraint": posterior.constraint, "seed": 0, **options}
    sampler = PNSGLD([("x", x)], num_data=1, chains=chains, **settings)
    closure = closure_of(sampler, lambda: torch.vmap(posterior.potential)(x).sum())
    if "lr" not in options:
        tune(sampler, closure)
    trace = Trace(sampler, burn_in=3 * steps // 10, thin=20)
    for _ in range(steps):
        sampler.step(closure)
    draws = trace.feasible("drop" if trace.outside_fraction < 0.9 else "project")["x"]
    mean_error, sd_error = posterior.errors(draws)
    return sampler, f"{mean_error:.3f}, {sd_error:,.1%}"


@table
def keep_feasible(run: Run) -> Iterator[Row]:
    """The bias that `keep_feasible` adds under a skew that ignores it, and what tuning leaves of it."""
    sizes = (run.setting("chains", 512, smoke=4), run.setting("steps", 5000, smoke=60))
    problems = {"two equalities": posteriors.equalities, "cut beyond its mode": posteriors.halfspace}
    for name in run.cases(problems):
        posterior = problems[name]()
        sampler, errors = sample_tuned(posterior, *sizes)
        settings = {key: sampler.param_groups[0][key] for key in ("lr", "delta", "skew")}
        _, ignoring = sample_tuned(posterior, *sizes, keep_feasible=True, **settings)
        _, retuned = sample_tuned(posterior, *sizes, keep_feasible=True)
        yield {
            "Gaussian": name,
            "tuned without `keep_feasible`": errors,
            "those settings with it": ignoring,
            "tuned with it": retuned,
        }

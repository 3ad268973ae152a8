"""The accuracy and the efficiency of `sample` with its defaults, on posteriors with known moments.

Each figure is that of the worst of every coordinate and its squared deviation.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_pnsgld import Trace, sample

from ..harness import Row, Run, table
from .posteriordb import HELD_OUT, MODELS
from .posteriors import POSTERIORS, Posterior, effective_samples, from_posteriordb

SMOKE_LENGTHS = {"warmup": 20, "steps": 10}


def quiet_sample(*arguments: Any, **options: Any) -> Trace:
    """Sample with no progress bar and no warning. The warnings stay in the trace's report."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sample(*arguments, progress=False, **options)


def largest_z(posterior: Posterior, draws: Tensor) -> float:
    """Return the largest error of a mean or a variance in standard errors, the reference's included."""
    z = (draws.double() - posterior.mean) / posterior.sd
    errors = torch.cat([z, z.square() - 1], -1)
    variances = errors.mean(1).var(0) / len(draws) + errors.var((0, 1)) / posterior.reference_size
    return float((errors.mean((0, 1)).abs() / variances.sqrt()).max())


def pooled_errors(run: Run, name: str, posterior: Posterior) -> Row:
    init = posterior.start.expand(run.setting("chains", 64), -1)
    options = {"constraint": posterior.constraint, **run.size({}, SMOKE_LENGTHS)}
    traces = [quiet_sample(posterior.potential, init, seed=seed, **options) for seed in run.seeds([0, 1])]
    draws = torch.cat([trace.draws()["x"] for trace in traces])
    if posterior.reported:
        draws = torch.stack([torch.vmap(posterior.reported)(chain) for chain in draws])
    mean_error, sd_error = posterior.errors(draws.flatten(0, 1))
    return {
        "posterior": name,
        "mean's error, in sd": f"{mean_error:.3f}",
        "sd's error": f"{sd_error:.1%}",
        "largest z": f"{largest_z(posterior, draws):.1f}",
        "ESS per 1,000 gradients": f"{1000 * effective_samples(draws) / draws[..., 0].numel():.0f}",
        "runs that warn": sum(bool(trace.report.warnings) for trace in traces),
    }


@table
def held_out(run: Run) -> Iterator[Row]:
    """Errors on ten of posteriordb's posteriors that nothing was tuned on. It needs --posteriordb."""
    for name in run.cases(HELD_OUT) if run.posteriordb else ():
        yield pooled_errors(run, name, from_posteriordb(run.posteriordb, name))


@table
def tuned_on(run: Run) -> Iterator[Row]:
    """Errors on the posteriors that the warm-up's constants were tuned on."""
    names = list(POSTERIORS)
    if run.posteriordb:
        names += [name for name in MODELS if name not in HELD_OUT]
    else:
        run.note("without posteriordb, so the GARCH series is simulated")
    for name in run.cases(names):
        posterior = POSTERIORS[name](run) if name in POSTERIORS else from_posteriordb(run.posteriordb, name)
        yield pooled_errors(run, name, posterior)

"""Effective samples a second on small models, beside nutpie and Pyro's NUTS. Seconds are a whole call's."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..harness import Row, Run, mean_range, table, timed
from .accuracy import SMOKE_LENGTHS, quiet_sample
from .posteriors import effective_samples, normals

EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
FEATURES = (normals(200, 20) + normals(200, 1, seed=1)).float()
LABELS = (FEATURES[:, :3].sum(1) + 2 * normals(200, seed=2) > 0).float()
SIGNED = FEATURES * (2 * LABELS - 1).unsqueeze(-1)


def schools(x: Tensor) -> Tensor:
    """Non-centred: x = (eight standard effects, their mean, the logarithm of their sd)."""
    z = x[:8]
    mean = x[8]
    log_sd = x[9]
    misfit = (mean + log_sd.exp() * z - EFFECTS) / ERRORS
    return (misfit @ misfit + z @ z + mean**2 / 25) / 2 + ((2 * log_sd).exp() / 25).log1p() - log_sd


def logistic(x: Tensor) -> Tensor:
    return x @ x / 2 + torch.nn.functional.softplus(-SIGNED @ x).sum()


MODELS = {"eight schools": (schools, 10), "logistic": (logistic, 20)}
METHODS = {"the defaults": {}, "`compile=True`": {"compile": True}}


@table(timed=True)
def small(run: Run) -> Iterator[Row]:
    """ESS per second with many chains, compiled or not."""
    chains = run.setting("chains", 256, smoke=32)
    lengths = {**run.size({}, SMOKE_LENGTHS), "steps": run.setting("steps", 4000, smoke=10)}
    methods = run.cases(METHODS)
    for name, (potential, dimensions) in MODELS.items():
        sample = partial(quiet_sample, potential, torch.zeros(chains, dimensions))
        for method in methods:
            sample(**{**lengths, "steps": 1}, **METHODS[method])  # so that no timed call compiles
        rates = {method: [] for method in methods}
        for seed in run.seeds():
            for method in methods:
                trace, seconds = timed(partial(sample, seed=seed, **lengths, **METHODS[method]))
                rates[method].append(round(effective_samples(trace.draws()["x"]) / seconds, -2))
        yield {"model": name, **{method: mean_range(values, 0) for method, values in rates.items()}}


def as_position(sites: dict[str, Tensor]) -> Tensor:
    """Return draws by site in the layout of `schools`."""
    return torch.cat([sites["z"], sites["mean"][..., None], sites["sd"][..., None].log()], -1)


def pyro_schools() -> None:
    import pyro
    import pyro.distributions as dist

    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    sd = pyro.sample("sd", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean + sd * z, ERRORS), obs=EFFECTS)


def rate_row(method: str, runs: list[tuple[Tensor, float]]) -> Row:
    """Each run is its draws and its seconds."""
    chains, count, _ = runs[0][0].shape
    return {
        "method": method,
        "chains, draws": f"{chains}, {count:,}",
        "ESS per second": mean_range((effective_samples(draws) / seconds for draws, seconds in runs), 0),
    }


def ours(run: Run) -> Iterator[Row]:
    from torch_pnsgld.integrations.pyro import sample_model

    lengths = run.size({}, SMOKE_LENGTHS)
    by_hand = []
    from_pyro = []
    for seed in run.seeds():
        trace, seconds = timed(partial(quiet_sample, schools, torch.zeros(64, 10), seed=seed, **lengths))
        by_hand.append((trace.draws()["x"], seconds))
        trace, seconds = timed(partial(sample_model, pyro_schools, seed=seed, progress=False, **lengths))
        from_pyro.append((as_position(trace.draws()), seconds))
    yield rate_row("`sample`", by_hand)
    yield rate_row("`sample_model`, with its pointwise log likelihood", from_pyro)


def pyro_nuts(run: Run) -> Iterator[Row]:
    import pyro

    pyro.set_rng_seed(0)
    count = run.size(300, 10)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(pyro_schools), count, count, disable_progbar=True)
    _, seconds = timed(mcmc.run)
    yield rate_row("Pyro's NUTS, one seed", [(as_position(mcmc.get_samples(group_by_chain=True)), seconds)])


def nutpie_nuts(run: Run) -> Iterator[Row]:
    import nutpie
    import pymc

    run.note_versions("nutpie")
    with pymc.Model() as model:
        mean = pymc.Normal("mean", 0, 5)
        sd = pymc.HalfCauchy("sd", 5)
        pymc.Normal("y", mean + sd * pymc.Normal("z", shape=8), ERRORS.numpy(), observed=EFFECTS.numpy())
    code, compiling = timed(partial(nutpie.compile_pymc_model, model))
    result, seconds = timed(
        partial(
            nutpie.sample, code, draws=run.size(10_000, 20), chains=4, cores=1, seed=0, progress_bar=False
        )
    )
    draws = as_position({name: torch.tensor(result.posterior[name].values) for name in ("z", "mean", "sd")})
    yield rate_row("nutpie, one seed", [(draws, seconds)])
    yield rate_row("the same, with its compiling", [(draws, seconds + compiling)])


@table
def peers(run: Run) -> Iterator[Row]:
    """ESS per second on eight schools with the defaults, beside Pyro's NUTS and nutpie."""
    run.note("process CPU time")
    samplers = {"ours": ours, "pyro": pyro_nuts, "nutpie": nutpie_nuts}
    for name in run.cases(samplers):
        yield from samplers[name](run)

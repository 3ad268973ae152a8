"""Effective samples a second on small models, with 256 chains and 4,000 steps, and on a Pyro model.

    OMP_NUM_THREADS=1 python -m benchmarks.sample_small models --baseline CHECKOUT
    OMP_NUM_THREADS=1 python -m benchmarks.sample_small pyro nutpie

CHECKOUT holds another version of this library, which takes turns with this one. Seconds are the processor
time of a whole call. `compile=True` is timed after a short run has filled Inductor's cache. Effective samples
are those of the worst of every entry and its squared deviation. `nutpie` needs nutpie and PyMC.
"""

import argparse
import importlib.util
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_pnsgld
from torch_pnsgld import diagnostics

from ._posteriors import efficiency, normals

EFFECTS, ERRORS = torch.tensor([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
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


MODELS = {"schools": (schools, 10), "logistic": (logistic, 20)}


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return run(), time.process_time() - start


def show(model: str, method: str, draws: Tensor, seconds: float) -> None:
    if len(draws) >= 32:
        ess = efficiency(draws) * draws[..., 0].numel()
    else:  # too few chains for their spread
        ess = float(diagnostics.ess(torch.cat([draws, (draws - draws.mean((0, 1))) ** 2], -1), "mean").min())
    print(f"| {model} | {method} | {ess:,.0f} | {seconds:.2f} | {ess / seconds:,.0f} |", flush=True)


def other_version(checkout: Path) -> Any:
    spec = importlib.util.spec_from_file_location("baseline", checkout / "torch_pnsgld" / "__init__.py")
    sys.modules["baseline"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def on_models(args: argparse.Namespace) -> None:
    methods = {"default": torch_pnsgld.sample, "compile=True": partial(torch_pnsgld.sample, compile=True)}
    methods |= {"baseline": other_version(args.baseline).sample} if args.baseline else {}
    for name in args.only or MODELS:
        potential, d = MODELS[name]
        init = torch.zeros(256, d)
        _, seconds = timed(partial(methods["compile=True"], potential, init, steps=1, progress=False))
        print(f"Filling the cache for {name} took {seconds:.1f} s.")
        for seed in range(args.seeds):
            for label, method in methods.items():
                trace, seconds = timed(
                    partial(method, potential, init, steps=4000, seed=seed, progress=False)
                )
                show(name, label, trace.draws()["x"], seconds)


def on_pyro(args: argparse.Namespace) -> None:
    """Eight schools with the defaults, beside its potential above, and beside one chain of Pyro's NUTS."""
    import pyro
    import pyro.distributions as dist

    from torch_pnsgld.integrations.pyro import sample_model

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        sd = pyro.sample("sd", dist.HalfCauchy(5.0))
        with pyro.plate("schools", 8):
            pyro.sample(
                "y", dist.Normal(mean + sd * pyro.sample("z", dist.Normal(0.0, 1.0)), ERRORS), obs=EFFECTS
            )

    def flat(sites: dict[str, Tensor]) -> Tensor:
        return torch.cat([sites["z"], sites["mean"][..., None], sites["sd"][..., None].log()], -1)

    for seed in range(args.seeds):
        trace, seconds = timed(
            partial(torch_pnsgld.sample, schools, torch.zeros(64, 10), seed=seed, progress=False)
        )
        show("schools", "written by hand", trace.draws()["x"], seconds)
        trace, seconds = timed(partial(sample_model, model, seed=seed, progress=False))
        show("schools", "sample_model", flat(trace.draws()), seconds)
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model), 300, 300, disable_progbar=True)
    _, seconds = timed(mcmc.run)
    show("schools", "Pyro's NUTS, 300 + 300 draws", flat(mcmc.get_samples(group_by_chain=True)), seconds)


def on_nutpie(args: argparse.Namespace) -> None:
    import nutpie
    import pymc

    with pymc.Model() as model:
        mean = pymc.Normal("mean", 0, 5)
        sd = pymc.HalfCauchy("sd", 5)
        pymc.Normal("y", mean + sd * pymc.Normal("z", shape=8), ERRORS.numpy(), observed=EFFECTS.numpy())
    code, compiling = timed(partial(nutpie.compile_pymc_model, model))
    result, seconds = timed(
        partial(nutpie.sample, code, draws=10_000, chains=4, cores=1, seed=0, progress_bar=False)
    )
    z, mean, sd = (torch.tensor(result.posterior[name].values) for name in ("z", "mean", "sd"))
    draws = torch.cat([z, mean[..., None], sd[..., None].log()], -1)
    show("schools", "nutpie, 4 chains of 10,000", draws, seconds)
    show("schools", "the same, with its compiling", draws, seconds + compiling)


def main() -> None:
    parts = {"models": on_models, "pyro": on_pyro, "nutpie": on_nutpie}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--only", nargs="+", choices=MODELS)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    print("| model | method | ESS | seconds | ESS per second |")
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()

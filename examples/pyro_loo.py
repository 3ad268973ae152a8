"""Which of two Pyro models predicts better? From `sample_model` to ArviZ's leave-one-out estimate.

    python examples/pyro_loo.py

The data are simulated: a line, with a few outliers. It needs the `pyro` and `diagnostics` extras.
"""

import arviz
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torch_pnsgld.integrations.pyro import sample_model


def line(x: Tensor, y: Tensor, is_robust: bool) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    noise = pyro.sample("noise", dist.HalfNormal(5.0))
    pyro.deterministic("crossing", -intercept / slope)
    with pyro.plate("rows", len(x)):
        mean = intercept + slope * x
        law = dist.StudentT(3.0, mean, noise) if is_robust else dist.Normal(mean, noise)
        pyro.sample("y", law, obs=y)


def main(steps: int = 500) -> dict[str, float]:
    """Print each model's summary and leave-one-out estimate, and return those of the log density."""
    torch.manual_seed(0)
    x = 5 * torch.rand(60)
    y = 1 + 2 * x + 0.5 * torch.randn(60)
    y[:4] += 4.0

    scores = {}
    for name, is_robust in (("normal", False), ("Student", True)):
        trace = sample_model(line, (x, y, is_robust), chains=16, warmup=steps, steps=steps, seed=0)
        trace.summary()
        loo = arviz.loo(trace.to_arviz())
        print(f"{name} noise:\n{loo}")
        scores[name] = float(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd)  # renamed in ArviZ 1.0
    return scores


if __name__ == "__main__":
    main()

"""Predictive intervals from ten Bayesian networks, on data whose noise grows with x and that has a gap.

The data are simulated. Run it with `python examples/regression.py`.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torch_pnsgld import AdaptivePNSGLD, Ensemble, Trace, plots

SIZE = 300
CHAINS = 10


def simulate(size: int) -> tuple[Tensor, Tensor]:
    x = (0.6 + 1.4 * torch.rand(size, 1)) * torch.randn(size, 1).sign()
    noise = (0.2 + 0.08 * x[:, 0]) * torch.randn(size)
    return x, torch.sin(2 * x[:, 0]) + noise


def make_network() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 2))


def likelihood(output: Tensor) -> Normal:
    """The network gives the mean and the noise's scale."""
    return Normal(output[..., 0], nn.functional.softplus(output[..., 1]))


def loss(output: Tensor, y: Tensor) -> Tensor:
    return -likelihood(output).log_prob(y).mean()


def main(output: Path, steps: int = 6000) -> float:
    """Draw the picture, and return the share of new points that the 95% intervals cover."""
    torch.manual_seed(0)
    x, y = simulate(SIZE)
    x_new, y_new = simulate(2000)
    model = Ensemble(make_network, CHAINS)
    sampler = AdaptivePNSGLD(model.parameters(), num_data=SIZE, weight_decay=1 / SIZE, chains=CHAINS)
    trace = Trace(sampler, model, burn_in=steps // 2, thin=50)
    for _ in range(steps):
        sampler.zero_grad()
        model.loss(loss, x, y).backward()
        sampler.step()

    low, high = trace.predictive(x_new, likelihood).quantile(torch.tensor([0.025, 0.975]))
    coverage = float(((low < y_new) & (y_new < high)).double().mean())
    print(f"The 95% intervals cover {coverage:.1%} of {len(y_new)} new points.")
    print(f"Log predictive density: {trace.log_predictive_density((x_new, y_new), likelihood):.3f}")
    grid = torch.linspace(-3, 3, 200).unsqueeze(-1)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure = plots.predictive_bands(trace.predictive(grid, likelihood), grid, observed=(x, y))
    figure.savefig(output, dpi=100)
    return coverage


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/regression.png"))
    main(parser.parse_args().output)

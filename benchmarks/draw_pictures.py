"""Draw the pictures of docs/draws.md and docs/predictions.md that need no data set.

python -m benchmarks.draw_pictures [FOLDER]
"""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints, plots, skews


def likelihood(output: Tensor) -> Normal:
    return Normal(output[:, 0], nn.functional.softplus(output[:, 1]))


def bands(folder: Path) -> None:
    """A network that gives a mean and a scale, on data with a gap and with noise that grows."""
    x = torch.cat([torch.rand(60, 1) * 2.2 - 3, torch.rand(60, 1) * 2.2 + 0.8])
    y = (1.5 * x[:, 0]).sin() + (0.2 + 0.05 * x[:, 0]) * torch.randn(len(x))
    model = Ensemble(lambda: nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2)), chains=16)
    sampler = PNSGLD(
        model.parameters(), 5e-4, num_data=len(x), momentum=0.98, weight_decay=1 / len(x), chains=16
    )
    trace = Trace(sampler, model, burn_in=4000, thin=40)
    for _ in range(8000):
        sampler.zero_grad()
        model.loss(lambda output, y: -likelihood(output).log_prob(y).mean(), x, y).backward()
        sampler.step()
    grid = torch.linspace(-4, 4, 200).unsqueeze(1)
    figure = plots.predictive_bands(trace.predictive(grid, likelihood), grid, observed=(x, y))
    figure.savefig(folder / "predictive_bands.png", dpi=90)


def main(folder: Path) -> None:
    torch.manual_seed(0)
    x = torch.zeros(4, 2, requires_grad=True)
    constraint = constraints.Intersection(constraints.L2Ball(1.5), constraints.Box(lower=[0.0, -1.0]))
    sampler = PNSGLD(
        [("x", x)], 0.02, num_data=1, chains=4, constraint=constraint, skew=skews.Tridiagonal(0.5)
    )
    trace = Trace(sampler, burn_in=200, thin=5)
    for _ in range(3200):
        x.grad = x.detach() - 0.5
        sampler.step()
    folder.mkdir(parents=True, exist_ok=True)
    plots.traces(trace).savefig(folder / "traces.png", dpi=70)
    plots.draws_2d(trace).savefig(folder / "draws_2d.png", dpi=80)
    bands(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/pictures"))

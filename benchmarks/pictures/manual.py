"""The pictures of docs/draws.md and docs/predictions.md. `--results docs` puts them into docs/images."""

from collections.abc import Iterator

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Normal

from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints, plots, skews

from ..harness import Row, Run, table


def likelihood(output: Tensor) -> Normal:
    return Normal(output[:, 0], nn.functional.softplus(output[:, 1]))


def bands(steps: int) -> Figure:
    """A network that gives a mean and a scale, on data with a gap and with noise that grows."""
    x = torch.cat([torch.rand(60, 1) * 2.2 - 3, torch.rand(60, 1) * 2.2 + 0.8])
    y = (1.5 * x[:, 0]).sin() + (0.2 + 0.05 * x[:, 0]) * torch.randn(len(x))
    model = Ensemble(lambda: nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2)), chains=16)
    sampler = PNSGLD(
        model.parameters(), 5e-4, num_data=len(x), momentum=0.98, weight_decay=1 / len(x), chains=16
    )
    trace = Trace(sampler, model, burn_in=steps // 2, thin=40)
    for _ in range(steps):
        sampler.zero_grad()
        model.loss(lambda output, y: -likelihood(output).log_prob(y).mean(), x, y).backward()
        sampler.step()
    grid = torch.linspace(-4, 4, 200).unsqueeze(1)
    return plots.predictive_bands(trace.predictive(grid, likelihood), grid, observed=(x, y))


def gaussian_in_a_set(steps: int) -> Trace:
    x = torch.zeros(4, 2, requires_grad=True)
    constraint = constraints.Intersection(constraints.L2Ball(1.5), constraints.Box(lower=[0.0, -1.0]))
    sampler = PNSGLD(
        [("x", x)], 0.02, num_data=1, chains=4, constraint=constraint, skew=skews.Tridiagonal(0.5)
    )
    trace = Trace(sampler, burn_in=steps // 16, thin=5)
    for _ in range(steps):
        x.grad = x.detach() - 0.5
        sampler.step()
    return trace


@table
def draw(run: Run) -> Iterator[Row]:
    """Draw the manual's pictures of traces, draws and predictive bands, and list their files."""
    trace = gaussian_in_a_set(run.size(3200, 32))
    pictures = [
        ("traces", plots.traces(trace), 70),
        ("draws_2d", plots.draws_2d(trace), 80),
        ("predictive_bands", bands(run.size(8000, 160)), 90),
    ]
    folder = run.results / "images"
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure, dpi in pictures:
        figure.savefig(folder / f"{name}.png", dpi=dpi)
        yield {"picture": folder / f"{name}.png"}

"""Draw the pictures of the README, docs/draws.md and docs/predictions.md that need no data set.

python -m benchmarks.draw_pictures [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any

import torch
from matplotlib import pyplot as plt
from torch import Tensor, nn
from torch.distributions import Normal

from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints, plots, skews

README = Path(__file__).parents[1] / "README.md"


def run_readme(sign: str) -> dict[str, Any]:
    """Run the side "-" or "+" of the README's diff on simulated responses to a dose, and return its names."""
    torch.manual_seed(0)
    x = 6 * torch.rand(150, 1) - 3
    x_test = torch.linspace(-3, 3, 200).unsqueeze(1)
    names = {"torch": torch, "nn": nn, "F": nn.functional, "x": x, "y": (x + x.tanh()).sigmoid().bernoulli()}
    diff = README.read_text(encoding="utf-8").partition("```diff\n")[2].partition("```")[0]
    names["x_test"] = x_test
    exec("\n".join(line[2:] for line in diff.splitlines() if line[0] in (" ", sign)), names)
    return names


def readme(folder: Path) -> None:
    made = run_readme("+")
    grid, mean, std = (made[name][:, 0] for name in ("x_test", "mean", "std"))
    curves = made["trace"].predictions(made["x_test"], transform=torch.sigmoid)[..., 0]
    figure, ax = plt.subplots(figsize=(7.5, 2.4), layout="constrained")
    ax.fill_between(grid, mean - 2 * std, mean + 2 * std, alpha=0.2, linewidth=0, label="mean ± 2 std")
    ax.plot(grid, curves.T, color="C0", linewidth=0.5, alpha=0.6)[0].set_label(f"{len(curves)} draws")
    ax.plot(made["x"], made["y"], "k|", alpha=0.4, label="simulated data")
    ax.set(xlabel="x", ylabel="chance that y = 1")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(folder / "readme.png", dpi=90)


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
    readme(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/pictures"))

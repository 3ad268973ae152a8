"""A Bayesian network whose slope is at most 1 in every draw, beside one that is free.

The data are simulated. Run it with `python examples/lipschitz_network.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor, nn
from torch.nn import functional

from torch_pnsgld import Ensemble, FisherPNSGLD, Trace, layer_groups
from torch_pnsgld.layers import LipschitzMLP

BOUND = 1.0
NOISE = 0.15
CHAINS = 8
GRID = torch.linspace(-3, 3, 301).unsqueeze(-1)


def make_network(bounded: bool) -> nn.Module:
    if bounded:
        return LipschitzMLP(1, hidden=16, bound=BOUND)
    return nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))


def sample_curves(x: Tensor, y: Tensor, bounded: bool, steps: int) -> Tensor:
    """Return each draw's network on the grid, `[draws, points]`."""
    model = Ensemble(lambda: make_network(bounded), CHAINS)
    sampler = FisherPNSGLD(
        layer_groups(model),
        lr=0.03,
        num_data=len(x),
        total_steps=steps,
        fit_fraction=0.2,
        prior_sd=1.0,
        chains=CHAINS,
    )
    trace = Trace(sampler, model)
    for _ in range(steps):
        sampler.zero_grad()
        (model.loss(functional.mse_loss, x, y) / (2 * NOISE**2)).backward()
        sampler.step()
    return trace.predictions(GRID).squeeze(-1)


def main(output: Path, steps: int = 2000) -> list[float]:
    """Draw the picture, and return the steepest slope without and with the bound."""
    torch.manual_seed(0)
    x = torch.cat([torch.linspace(-2, -0.8, 10), torch.linspace(0.8, 2, 10)]).unsqueeze(-1)
    y = 0.6 * torch.sin(x) + NOISE * torch.randn_like(x)

    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
    slopes = []
    for ax, name in zip(axes, ("No constraint", "LipschitzMLP"), strict=True):
        curves = sample_curves(x, y, name == "LipschitzMLP", steps)
        slopes.append(float((curves.diff() / GRID.diff(dim=0).T).abs().max()))
        title = f"{name}: steepest slope {slopes[-1]:.1f}"
        print(title)
        ax.plot(GRID, curves[::4].T, color="C0", alpha=0.35, linewidth=1)
        ax.plot(x, y, "k.")
        ax.set(title=title, xlabel="x", ylim=(-3, 3))
    axes[0].set_ylabel("f(x)")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    return slopes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/lipschitz_network.png"))
    main(parser.parse_args().output)

"""A Bayesian network whose slope is at most 4, because each of its two layers has spectral norm at most 2.

The data are simulated. Run it with `python examples/lipschitz_network.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor, nn
from torch.nn import functional

from torch_pnsgld import PNSGLD, Ensemble, constraints, layer_groups

RADIUS = 2.0
NOISE = 0.15
CHAINS = 24
GRID = torch.linspace(-3, 3, 301).unsqueeze(-1)


def sample_curves(x: Tensor, y: Tensor, bounded: bool, steps: int) -> Tensor:
    """Return each chain's last network on the grid."""
    model = Ensemble(lambda: nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1)), CHAINS)
    rules = {nn.Linear: lambda shape: constraints.SpectralBall(RADIUS, shape)} if bounded else {}
    sampler = PNSGLD(
        layer_groups(model, rules),
        lr=1e-4,
        num_data=len(x),
        momentum=0.98,
        weight_decay=1 / (4 * len(x)),  # a N(0, 2^2) prior
        keep_feasible=True,  # the model itself obeys the bound after every step
        chains=CHAINS,
    )
    for _ in range(steps):
        sampler.zero_grad()
        (model.loss(functional.mse_loss, x, y) / (2 * NOISE**2)).backward()
        sampler.step()
    return model(GRID).detach().squeeze(-1)


def main(output: Path, steps: int = 4000) -> list[float]:
    """Draw the picture, and return the steepest slope without and with the bound."""
    torch.manual_seed(0)
    x = torch.cat([torch.linspace(-2, -0.8, 10), torch.linspace(0.8, 2, 10)]).unsqueeze(-1)
    y = 0.6 * torch.sin(x) + NOISE * torch.randn_like(x)

    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
    slopes = []
    for ax, name in zip(axes, ("No constraint", "SpectralBall"), strict=True):
        curves = sample_curves(x, y, name == "SpectralBall", steps)
        slopes.append(float((curves.diff() / GRID.diff(dim=0).T).abs().max()))
        print(title := f"{name}: steepest slope {slopes[-1]:.1f}")
        ax.plot(GRID, curves.T, color="C0", alpha=0.35, linewidth=1)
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

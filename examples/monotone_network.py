"""A Bayesian network that rises with x in every draw, beside one that is free.

The data are simulated. Run it with `python examples/monotone_network.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor
from torch.nn import functional

from torch_pnsgld import Ensemble, FisherPNSGLD, Trace, layer_groups
from torch_pnsgld.layers import MonotoneMLP

NOISE = 0.15
PRIOR_SD = 0.5
CHAINS = 10
ROUNDING = 1e-6
GRID = torch.linspace(-3, 3, 151).unsqueeze(-1)


def sample_curves(x: Tensor, y: Tensor, monotone: bool, steps: int) -> Tensor:
    """Return each draw's network on the grid, `[draws, points]`."""
    model = Ensemble(lambda: MonotoneMLP([1 if monotone else 0], hidden=16), CHAINS)
    sampler = FisherPNSGLD(
        layer_groups(model),
        lr=0.03,
        num_data=len(x),
        total_steps=steps,
        fit_fraction=0.2,
        prior_sd=PRIOR_SD,
        chains=CHAINS,
    )
    trace = Trace(sampler, model)
    for _ in range(steps):
        sampler.zero_grad()
        (model.loss(functional.mse_loss, x, y) / (2 * NOISE**2)).backward()
        sampler.step()
    return trace.predictions(GRID).squeeze(-1)


def main(output: Path, steps: int = 2000) -> list[float]:
    """Draw the picture, and return the share of draws that never fall, without and with the constraint."""
    torch.manual_seed(0)
    x = torch.cat([torch.linspace(-2, -0.8, 8), torch.linspace(0.8, 2, 8)]).unsqueeze(-1)
    y = torch.tanh(2 * x) + NOISE * torch.randn_like(x)

    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
    shares = []
    for ax, monotone in zip(axes, (False, True), strict=True):
        curves = sample_curves(x, y, monotone, steps)
        shares.append(float((curves.diff() >= -ROUNDING).all(-1).double().mean()))
        title = f"{'Monotone' if monotone else 'Free'}: {shares[-1]:.0%} of draws never fall"
        print(title)
        ax.plot(GRID, curves[:: max(1, len(curves) // 60)].T, color="C0", alpha=0.25, linewidth=1)
        ax.plot(x, y, "k.")
        ax.set(title=title, xlabel="x", ylim=(-3, 3))
    axes[0].set_ylabel("f(x)")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    return shares


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/monotone_network.png"))
    main(parser.parse_args().output)

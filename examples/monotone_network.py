"""A Bayesian network that rises with x in every draw, because its weights are never negative.

The data are simulated. Run it with `python examples/monotone_network.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor, nn

from torch_pnsgld import AdaptivePNSGLD, Ensemble, Trace, constraints, layer_groups

NOISE = 0.15
PRIOR_SD = 1.0
CHAINS = 10
GRID = torch.linspace(-3, 3, 151).unsqueeze(-1)


def sample_curves(x: Tensor, y: Tensor, monotone: bool, steps: int) -> Tensor:
    """Return each draw's network on the grid, `[draws, points]`."""
    model = Ensemble(lambda: nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)), CHAINS)
    # The rule leaves the biases free. The mirror keeps every step, and so every draw, inside the box.
    rules = {nn.Linear: {"constraint": constraints.Box(lower=0.0), "wall": "reflect"}} if monotone else {}
    sampler = AdaptivePNSGLD(
        layer_groups(model, rules),
        0.01,
        num_data=len(x),
        weight_decay=1 / (len(x) * PRIOR_SD**2),
        chains=CHAINS,
    )
    trace = Trace(sampler, model, thin=50)
    for _ in range(steps):
        sampler.zero_grad()
        (model.loss(nn.functional.mse_loss, x, y) / (2 * NOISE**2)).backward()
        sampler.step()
    return trace.predictions(GRID).squeeze(-1)


def main(output: Path, steps: int = 5000) -> list[float]:
    """Draw the picture, and return the share of draws that never fall, without and with the constraint."""
    torch.manual_seed(0)
    x = torch.cat([torch.linspace(-2, -0.8, 8), torch.linspace(0.8, 2, 8)]).unsqueeze(-1)
    y = torch.tanh(2 * x) + NOISE * torch.randn_like(x)

    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
    shares = []
    for ax, monotone in zip(axes, (False, True), strict=True):
        curves = sample_curves(x, y, monotone, steps)
        shares.append(float((curves.diff() >= 0).all(-1).double().mean()))
        print(
            title := f"{'Weights >= 0' if monotone else 'Free weights'}: {shares[-1]:.0%} of draws never fall"
        )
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

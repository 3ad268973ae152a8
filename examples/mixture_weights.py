"""The posterior of three mixture weights, on the simplex, beside its exact value on a grid.

The data are simulated. Run it with `python examples/mixture_weights.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor

from torch_pnsgld import PNSGLD, Trace, constraints

CENTERS = torch.tensor([-3.0, 0.0, 3.0])
TRUE_WEIGHTS = torch.tensor([0.63, 0.02, 0.35])
CORNERS = torch.tensor([[0.0, 0.0], [0.5, 0.866], [1.0, 0.0]])
NUM_DATA = 60
CHAINS = 200
LR = 0.003


def loss(weights: Tensor, data: Tensor) -> Tensor:
    """Return the mean negative log-likelihood of each row of weights."""
    densities = (-(data - CENTERS.unsqueeze(-1)).square() / 2).exp()
    return -(weights @ densities).log().mean(-1)


def sample(data: Tensor, steps: int) -> Tensor:
    weights = torch.full((CHAINS, 3), 1 / 3, requires_grad=True)
    sampler = PNSGLD(
        [("weights", weights)],
        lr=LR,
        num_data=NUM_DATA,
        constraint=constraints.Simplex(),
        delta=LR / NUM_DATA,  # the wall is then a mirror, which suits "reflect"
        keep_feasible=True,  # the logarithm never sees a negative weight
        chains=CHAINS,
    )
    trace = Trace(sampler, burn_in=steps // 4, thin=50)
    for _ in range(steps):
        sampler.zero_grad()
        loss(weights, data).sum().backward()
        sampler.step()
    return trace.feasible("reflect")["weights"]


def main(output: Path, steps: int = 3000) -> tuple[Tensor, Tensor]:
    """Draw the picture, and return the sampled and the exact posterior mean."""
    torch.manual_seed(0)
    components = torch.multinomial(TRUE_WEIGHTS, NUM_DATA, replacement=True)
    data = CENTERS[components] + torch.randn(NUM_DATA)
    draws = sample(data, steps)

    pairs = (torch.cartesian_prod(torch.arange(200), torch.arange(200)) + 1 / 3) / 200
    pairs = pairs[pairs.sum(-1) < 1]
    grid = torch.cat([pairs, 1 - pairs.sum(-1, keepdim=True)], -1)
    posterior = (-NUM_DATA * loss(grid, data)).softmax(0)
    print(f"posterior mean, sampled: {draws.mean(0).numpy().round(3)}")
    print(f"posterior mean, exact:   {(posterior @ grid).numpy().round(3)}")

    figure, ax = plt.subplots(figsize=(4.6, 4), layout="constrained")
    ax.fill(*CORNERS.T, facecolor="none", edgecolor="black")
    ax.scatter(*(draws[::3] @ CORNERS).T, s=2, color="C0", alpha=0.5, linewidths=0)
    ax.tricontour(*(grid @ CORNERS).T, posterior / posterior.max(), levels=[0.05, 0.3, 0.7], colors="C1")
    for i, (left, height) in enumerate(CORNERS.tolist()):
        ax.text(left, height + (0.02 if height else -0.06), f"$w_{i + 1} = 1$", ha="center")
    ax.set(aspect="equal", ylim=(-0.08, 0.95), title="Draws (blue) and exact contours (orange)")
    ax.set_axis_off()
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    return draws.mean(0), posterior @ grid


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/mixture_weights.png"))
    main(parser.parse_args().output)

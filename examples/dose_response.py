"""A response rate that can only rise with the dose.

The trial is simulated. Run it with `python examples/dose_response.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor
from torch.nn import functional

from torch_pnsgld import PNSGLD, Trace, constraints

DOSES = torch.arange(1.0, 11.0)
PATIENTS = 12
CHAINS = 100
LR = 0.002
TRUE_RATES = 0.1 + 0.75 * torch.sigmoid(1.2 * (DOSES - 5))


def sample(observed: Tensor, constraint: constraints.Constraint | None, steps: int) -> Tensor:
    """Return draws of the rates. Their logits have a N(0, 2^2) prior, and rise where the rates do."""
    logits = torch.linspace(-1, 1, len(DOSES)).repeat(CHAINS, 1).requires_grad_()
    sampler = PNSGLD(
        [("logits", logits)],
        lr=LR,
        num_data=1,
        weight_decay=1 / 4,
        constraint=constraint,
        delta=LR,
        chains=CHAINS,
    )
    trace = Trace(sampler, burn_in=steps // 3, thin=20)
    for _ in range(steps):
        sampler.zero_grad()
        losses = functional.binary_cross_entropy_with_logits(
            logits, observed.expand_as(logits), reduction="sum"
        )
        (PATIENTS * losses).backward()
        sampler.step()
    return trace.feasible("reflect")["logits"].sigmoid()


def main(output: Path, steps: int = 3000) -> tuple[Tensor, Tensor]:
    """Draw the picture, and return the draws without and with the constraint."""
    torch.manual_seed(0)
    observed = (torch.rand(PATIENTS, len(DOSES)) < TRUE_RATES).float().mean(0)
    free = sample(observed, None, steps)
    rising = sample(observed, constraints.Monotone(), steps)

    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
    for ax, draws, title in zip(axes, (free, rising), ("No constraint", "Monotone()"), strict=True):
        low, median, high = draws.quantile(torch.tensor([0.05, 0.5, 0.95]), dim=0)
        print(f"{title}: mean width of the 90% interval {(high - low).mean():.2f}")
        ax.fill_between(DOSES, low, high, alpha=0.25, label="90% interval")
        ax.plot(DOSES, median, label="median")
        ax.plot(DOSES, TRUE_RATES, "k--", label="truth")
        ax.plot(DOSES, observed, "o", color="C1", label="observed")
        ax.set(title=title, xlabel="dose")
    axes[0].set_ylabel("response rate")
    axes[1].legend(frameon=False)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    return free, rising


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/dose_response.png"))
    main(parser.parse_args().output)

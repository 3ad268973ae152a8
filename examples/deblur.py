"""Deblur a 128 x 128 image of photon counts under positivity, and map its uncertainty.

The image is simulated. `Moments` keeps no draws, so a longer run takes no more memory. Run it with
`python examples/deblur.py`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import Tensor

from torch_pnsgld import PNSGLD, Moments, constraints

SIZE = 128
CHAINS = 2
BLUR = 1.5  # the standard deviation of the point spread, in pixels
BACKGROUND = 2.0  # photons in every pixel. It keeps the likelihood finite where the image is 0
SMOOTHNESS = 0.15  # the weight of the total-variation prior
ROUNDING = 1.0  # where that prior's corner is rounded


def phantom() -> Tensor:
    """Return the true rates: a disc with a hole, a glow and three bars, on a sky that is exactly dark."""
    rows, columns = torch.meshgrid(torch.arange(SIZE), torch.arange(SIZE), indexing="ij")

    def distance(row: int, column: int) -> Tensor:
        return ((rows - row) ** 2 + (columns - column) ** 2).sqrt()

    image = 60.0 * ((distance(42, 42) < 26) & (distance(36, 48) > 7))
    image += 120 * (1 - (distance(40, 98) / 18) ** 2).clamp(min=0) ** 2
    for left, width in ((20, 16), (56, 8), (84, 4)):
        image[84:112, left : left + width] = 90
    return image


def blur(image: Tensor) -> Tensor:
    """Convolve `[..., SIZE, SIZE]` with a Gaussian, one axis at a time."""
    return _SPREAD @ image @ _SPREAD


_OFFSETS = (torch.arange(SIZE) - torch.arange(SIZE).unsqueeze(1)) / BLUR
_SPREAD = (-_OFFSETS.square() / 2).exp().where(_OFFSETS.abs() < 5, 0) / (BLUR * (2 * torch.pi) ** 0.5)


def observe(image: Tensor) -> Tensor:
    return torch.poisson(blur(image) + BACKGROUND)


def potential(image: Tensor, counts: Tensor) -> Tensor:
    """Return minus the log posterior, summed over chains."""
    rates = blur(image) + BACKGROUND
    down = image.diff(dim=-2)[..., :-1]
    across = image.diff(dim=-1)[..., :-1, :]
    variation = (down.square() + across.square() + ROUNDING**2).sqrt()
    return (rates - counts * rates.log()).sum() + SMOOTHNESS * variation.sum()


def posterior(counts: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return each pixel's posterior mean and standard deviation."""
    image = (counts - BACKGROUND).clamp(min=0.1).repeat(CHAINS, 1, 1).requires_grad_()
    # Thousands of pixels touch the wall at once, so no penalized draw would be inside: reflect instead.
    sampler = PNSGLD(
        [("image", image)],
        lr=0.05,
        num_data=1,
        momentum=0.95,
        constraint=constraints.Box(lower=0.0),
        wall="reflect",
        chains=CHAINS,
    )
    moments = Moments(sampler, burn_in=steps // 5)
    for _ in range(steps):
        sampler.zero_grad()
        potential(image, counts).backward()
        sampler.step()
    return moments.mean["image"], moments.std["image"]


def rms_error(image: Tensor, truth: Tensor) -> float:
    return float((image - truth).square().mean().sqrt())


def main(output: Path, steps: int = 5000) -> tuple[float, float]:
    """Save the picture and the two maps. Return the root mean square errors of the counts and of the mean."""
    torch.manual_seed(0)
    truth = phantom()
    counts = observe(truth)
    mean, std = posterior(counts, steps)
    before = rms_error(counts - BACKGROUND, truth)
    after = rms_error(mean, truth)
    covered = ((mean - truth).abs() <= 2 * std).float().mean()
    print(f"Root mean square error: {before:.1f} for the counts, {after:.1f} for the posterior mean.")
    print(f"{covered:.1%} of the true pixels are within two standard deviations of the mean.")

    figure, axes = plt.subplots(1, 4, figsize=(11, 2.9), layout="constrained")
    panels = {"truth": truth, "counts": counts, "posterior mean": mean, "posterior standard deviation": std}
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        style = {"cmap": "viridis"} if values is std else {"cmap": "magma", "vmax": float(truth.max())}
        shown = ax.imshow(values.numpy(), vmin=0, **style)
        ax.set(title=title, xticks=[], yticks=[])
        if values is mean or values is std:
            figure.colorbar(shown, ax=ax, shrink=0.85)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90)
    torch.save({"mean": mean, "std": std}, output.with_suffix(".pt"))
    return before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/deblur.png"))
    parser.add_argument("--steps", type=int, default=5000)
    arguments = parser.parse_args()
    main(arguments.output, arguments.steps)

"""Several samplers that advance together from the same start, with the same batches and noise."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_pnsgld import PNSGLD, skews
from torch_pnsgld.constraints import Constraint
from torch_pnsgld.skews import Skew

FIVE_METHODS = ("PSGLD", "Block", "Tridiagonal", "Circulant", "State-dependent")


def five_skews(gammas: Sequence[float], field: Callable[[float], Skew]) -> list[Skew | None]:
    """Return the J of each of `FIVE_METHODS`, from the strengths of the last four."""
    block, tridiagonal, circulant, state = gammas
    return [
        None,
        skews.Block(block),
        skews.Tridiagonal(tridiagonal),
        skews.Circulant(circulant),
        field(state),
    ]


class Lockstep:
    """One `PNSGLD` for each J. `start` is `[repetitions, particles, d]`, and every particle is a chain."""

    def __init__(
        self,
        start: Tensor,
        operators: Iterable[Skew | None],
        *,
        eta: float,
        delta: float,
        constraint: Constraint,
        rng: np.random.Generator,
    ) -> None:
        self._shape = start.shape
        seed = int(rng.integers(2**62))  # one seed for all, which makes their noise the same
        self._samplers = []
        for skew in operators:
            x = start.flatten(0, 1).to(torch.float32, copy=True).contiguous().requires_grad_()
            # The gradients are those of the whole potential, so num_data is 1 and lr is the paper's eta.
            sampler = PNSGLD(
                [x],
                lr=eta,
                num_data=1,
                constraint=constraint,
                skew=skew,
                delta=delta,
                chains=len(x),
                seed=seed,
            )
            self._samplers.append((x, sampler))

    def step(self, gradient: Callable[[Tensor], Tensor]) -> None:
        """Move every method once. `gradient` holds this step's batch, and keeps the shape of `start`."""
        for x, sampler in self._samplers:
            x.grad = gradient(x.detach().view(self._shape)).reshape(x.shape)
            sampler.step()

    def positions(self) -> Tensor:
        """Return a copy of the particles, as `[methods, repetitions, particles, d]`."""
        return torch.stack([sampler.iterates()[0].view(self._shape) for _, sampler in self._samplers])

"""Each chain's minibatches, and the rows that it holds out to tell when its fit should end."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_HELD_OUT_SHARE = 0.15
_BATCHES_AT_ONCE = 64


class Batch(NamedTuple):
    inputs: Tensor  # `[chains, batch, features]`
    target: Tensor  # `[chains, batch, ...]`


class Data(NamedTuple):
    inputs: Tensor  # `[rows, features]`, on the run's device
    target: Tensor  # `[rows, ...]`, likewise
    weights: Tensor  # `[rows]`, in float64 on the CPU

    def batches(self, weights: Tensor, size: int, generator: torch.Generator) -> Iterator[Batch]:
        """Yield endless batches. Each chain draws rows in proportion to its `weights`, `[chains, rows]`."""
        ends = (weights.cumsum(1) / weights.sum(1, keepdim=True))[:, :-1].contiguous()
        shape = (len(weights), _BATCHES_AT_ONCE * size)
        while True:
            uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
            drawn = torch.searchsorted(ends, uniform, right=True).to(self.inputs.device)
            for rows in drawn.split(size, 1):
                yield Batch(self.inputs[rows], self.target[rows])

    def split(self, chains: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return each chain's weights for its fit, and for its validation. Both are `[chains, rows]`.

        A row that stands for several observations is shared out between the two. With so few rows that one
        side would be empty, that side takes them all.
        """
        weights = self.weights.expand(chains, -1)
        counts = weights.round().clamp(min=1)
        held = torch.binomial(counts, torch.full_like(counts, _HELD_OUT_SHARE), generator=generator) / counts
        fitted = weights * (1 - held)
        held_out = weights * held
        return (
            fitted.where(fitted.any(1, keepdim=True), weights),
            held_out.where(held_out.any(1, keepdim=True), weights),
        )

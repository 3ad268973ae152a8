"""Noticing, from the training loss, that sampling has lost the fit."""

import math

import torch
from torch import Tensor

from ..optimizer import Sampler

_WINDOW = 20  # batches, whose mean loss is one reading
_BATCHES_BETWEEN_READS = 100  # a read waits for the device
_MOST_ALLOWED = 0.25  # nats; a guess between two classes is worse than a modest classifier by more


class Losses:
    """The mean loss of each batch of a run. The last `sampled` of them came after the first draw."""

    def __init__(self, values: Tensor | None = None, sampled: int = 0) -> None:
        self._values = torch.zeros(0, device="cpu") if values is None else values.cpu()
        self._unread: list[Tensor] = []
        self.sampled = sampled

    def add(self, loss: Tensor, *, is_sampled: bool) -> bool:
        """Return whether it is time to look at them again."""
        self._unread.append(loss.detach().float().mean())
        self.sampled += is_sampled
        return len(self._unread) >= _BATCHES_BETWEEN_READS

    def read(self) -> Tensor:
        if self._unread:
            self._values = torch.cat([self._values, torch.stack(self._unread).cpu()])
            self._unread = []
        return self._values

    def lost_fit(self, sampler: Sampler) -> str | None:
        """Return a warning if the loss has gone over half of the way back from its best to its start.

        A run may also start at its best. Faithful draws of d weights then raise the loss by up to about
        T d / 2N, so twice that is allowed, with room for the wandering of a chain of few weights.
        """
        values = self.read()
        values = values[values.isfinite()]
        if min(self.sampled, len(values)) < _WINDOW:
            return None
        windows = values[len(values) % _WINDOW :].view(-1, _WINDOW)
        means = windows.mean(1)
        margins = 2 * windows.std(1) / math.sqrt(_WINDOW)
        recent = math.ceil(self.sampled // _WINDOW / 2)
        start = float(values[0])
        best = float((means + margins).min())
        now = float((means - margins)[-recent:].median())
        if now - best <= max((start - best) / 2, _allowed_rise(sampler)):
            return None
        return (
            f"Sampling has lost the fit: the training loss went from {start:.3g} to {means.min():.3g}, and "
            f"is {means[-recent:].median():.3g} among the draws. Narrow the prior (a lower prior_sd, or a "
            "higher weight_decay), or lower the sampler's temperature or lr."
        )


def _allowed_rise(sampler: Sampler) -> float:
    """Return the nats by which faithful draws may raise the mean loss."""
    total = 0.0
    for group in sampler.param_groups:
        d = sum(param.numel() for param in group["params"] if param.requires_grad)
        total += float(group["temperature"]) * (d + 20)
    return min(total / sampler.num_data, _MOST_ALLOWED)

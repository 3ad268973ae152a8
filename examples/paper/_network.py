"""The network h(a) = w2 . softplus(W1 a + b1) + b2, for many parameter vectors x = (W1, b1, w2, b2) at once.

The gradient is written out because a run takes 400,000 of them.
"""

from functools import partial

import torch
from torch import Tensor

from ._scores import softplus
from ._splits import Rows

HIDDEN = 8
_MARGIN = 0.1  # the paper's rho, as a share of the radius


def dimension(inputs: int) -> int:
    return HIDDEN * (inputs + 2) + 1


def extend(x: Tensor, radius: float) -> Tensor:
    """Return the radial extension: x up to the norm R + rho, and the norm R + 2 rho from R + 3 rho on.

    In between, the new norm's slope falls from 1 to 0 as 1 - 3 t^2 + 2 t^3: the map has two derivatives.
    """
    rho = _MARGIN * radius
    norm = x.norm(dim=-1, keepdim=True).clamp(min=radius + rho)
    t = ((norm - (radius + rho)) / (2 * rho)).clamp(max=1)
    return x * ((radius + rho + 2 * rho * (t - t**3 + t**4 / 2)) / norm)


def predict(x: Tensor, features: Tensor, radius: float) -> Tensor:
    """Return logits `[methods, repetitions, chains, n]`, given features `[repetitions, n, p]`."""
    # One repetition at a time keeps the hidden layer in the cache.
    by_repetition = zip(extend(x, radius).unbind(1), features, strict=True)
    return torch.stack([_forward(each, rows)[-1].squeeze(-2) for each, rows in by_repetition], 1)


def gradient(x: Tensor, batch: Rows, num_data: int, radius: float) -> Tensor:
    """Estimate the gradient of the summed log loss at `extend(x)`, with one batch for each vector."""
    if x.norm(dim=-1).max() <= (1 + _MARGIN) * radius:
        return _plain_gradient(x, batch, num_data)
    extended, pull_back, *_ = torch.func.vjp(partial(extend, radius=radius), x)
    return pull_back(_plain_gradient(extended, batch, num_data))[0]


def _forward(x: Tensor, features: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return w2 `[..., 8]`, the hidden layer before and after softplus `[..., 8, n]`, and h `[..., 1, n]`."""
    w1, b1, w2, b2 = x.split([HIDDEN * features.shape[-1], HIDDEN, HIDDEN, 1], -1)
    before = (w1.unflatten(-1, (HIDDEN, -1)).contiguous() @ features.mT).add_(b1[..., None])
    after = softplus(before)
    return w2, before, after, (w2[..., None, :] @ after).add_(b2[..., None])


def _plain_gradient(x: Tensor, batch: Rows, num_data: int) -> Tensor:
    w2, before, after, logits = _forward(x, batch.features)
    error = logits.sigmoid_().sub_(batch.labels[..., None, :]).mul_(num_data / len(batch))
    back = before.sigmoid_().mul_(error)
    d_w1 = (batch.features.mT @ back.mT).mT * w2[..., None]
    return torch.cat([d_w1.flatten(-2), back.sum(-1) * w2, after.mul_(error).sum(-1), error.sum(-1)], -1)

"""Noticing that a script clips the gradient's norm. It clips no noise, so the draws spread too wide."""

import collections
from collections.abc import Sequence

import torch

from ._group import Group, is_plain

_LOOKS = 12
_FEWEST_AT_LIMIT = 4
_ROUNDING = 2e-5  # `clip_grad_norm_` adds 1e-6 to the norm
_DIFFERENT = 1e-2


class ClippingWatch:
    """Clipped gradients share the greatest norm, though their entries differ."""

    INTERVAL = 25  # steps between looks, each of which waits for the device

    def __init__(self) -> None:
        self._sizes: collections.deque[list[float]] = collections.deque(maxlen=_LOOKS)

    @torch.no_grad()
    def look(self, groups: Sequence[Group]) -> str | None:
        """Read the gradients, and return a warning if the recent ones were clipped."""
        grads = [param.grad for group in groups for param in group.params if param.grad is not None]
        grads = [grad for grad in grads if grad.numel()]
        is_readable = all(
            is_plain(grad) and grad.layout is torch.strided and not grad.is_meta for grad in grads
        )
        if not grads or not is_readable or len({grad.device for grad in grads}) > 1:
            return None
        norm = torch.stack([each.float() for each in torch._foreach_norm(grads)]).norm()
        largest = torch.stack([each.float() for each in torch._foreach_norm(grads, torch.inf)]).max()
        self._sizes.append(torch.stack([norm, largest]).tolist())
        limit = max(norm for norm, _ in self._sizes)
        at_limit = [largest for norm, largest in self._sizes if norm > limit * (1 - _ROUNDING)]
        if len(at_limit) < _FEWEST_AT_LIMIT or min(at_limit) > max(at_limit) * (1 - _DIFFERENT):
            return None
        return (
            f"The gradient's norm keeps stopping at {limit:.3g}, as under clip_grad_norm_. That clips the "
            "gradient but not the noise, so the draws spread wider than the posterior. Leave the clipping "
            "out, or clip only while sampler.warming_up."
        )

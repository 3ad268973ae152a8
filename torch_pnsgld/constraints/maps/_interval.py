"""The map onto a box, on which the other maps are built."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ._base import SmoothMap

_FAR = 20.0  # scales from a wall, beyond which its effect is below rounding
DEEPEST = 40.0  # scales outside a wall, up to which exp keeps clear of subnormals
_ROUNDINGS = 4  # x keeps this far from a wall, so that its gap can still be measured


class _Limits(NamedTuple):
    scale: Tensor
    lowest: Tensor
    highest: Tensor


class IntervalMap(SmoothMap):
    """x = lower + s softplus((z - lower) / s) - s softplus((z - upper) / s), for each entry.

    With p = 1 - exp(-(x - lower) / s) and q = 1 - exp(-(upper - x) / s), z = x + s log(p / q), and
    dx/dz = p q / (p + q - p q). A bound may be infinite.
    """

    def __init__(self, lower: Tensor, upper: Tensor, scale: Tensor, eps: float | None = None) -> None:
        self._lower = lower
        self._upper = upper
        self._scale = scale
        self._eps = eps or torch.finfo(scale.dtype).eps

    @cached_property
    def _limits(self) -> _Limits:
        lower = self._lower
        upper = self._upper
        scale = self._scale.minimum((upper - lower) / 4).clamp(min=torch.finfo(self._scale.dtype).tiny)
        margin = scale * math.exp(-DEEPEST)
        rounding = _ROUNDINGS * self._eps
        lowest = (lower * (1 + rounding * lower.sign()) + margin).minimum(upper)
        highest = (upper * (1 - rounding * upper.sign()) - margin).maximum(lowest)
        return _Limits(scale, lowest, highest)

    def forward(self, z: Tensor) -> Tensor:
        scale, lowest, highest = self._limits
        meets_lower, meets_upper = self._meets(z)
        if not (meets_lower or meets_upper):
            return z
        x = clamp(z, self._lower, self._upper)
        if meets_lower:
            x = x.addcmul(_excess((z - self._lower) / scale), scale)
        if meets_upper:
            x = x.addcmul(_excess((z - self._upper) / scale), scale, value=-1)
        return clamp(x, lowest, highest)

    def inverse(self, x: Tensor) -> Tensor:
        return self.pull_back(x, torch.zeros_like(x), x.new_zeros(()))[0]

    def log_jacobian(self, z: Tensor) -> Tensor:
        scale = self._limits.scale
        inside = torch.stack([(z - self._lower) / scale, (self._upper - z) / scale])
        return torch.nn.functional.logsigmoid(inside).sum((0, -1))

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        scale, lowest, highest = self._limits
        meets_lower, meets_upper = self._meets(x)
        if not (meets_lower or meets_upper):
            return x, gradient
        x = clamp(x, lowest, highest)
        push = weight / scale
        if not meets_upper:
            p = slope(x - self._lower, scale)
            z = x.addcmul_(p.log(), scale)
            return z, (gradient + push).mul_(p).sub_(push)
        q = slope(self._upper - x, scale)
        p = slope(x - self._lower, scale)
        both = p * q
        pulled = (p - q).mul_(push).addcmul_(both, gradient).div_((p + q).sub_(both))
        z = x.addcmul_(p.div_(q).log_(), scale)
        return z, pulled

    def _meets(self, x: Tensor) -> tuple[bool, bool]:
        """Return whether any entry may be near each wall. Only a CPU can tell with no wait."""
        if not x.is_cpu or type(x) is not Tensor or not x.numel():
            return True, True
        reach = _FAR * self._limits.scale.max()
        least, most = torch.aminmax(x)
        clears_lower = least - reach > self._lower.max()
        clears_upper = most + reach < self._upper.min()
        return not clears_lower, not clears_upper


def clamp(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A CPU takes four times as long for both bounds in one call."""
    return x.clamp(min=lower).clamp(max=upper)


def _excess(depth: Tensor) -> Tensor:
    """Return softplus(depth) - max(depth, 0). A CPU's log and exp are many times faster than its log1p."""
    small = depth.abs().clamp_(max=DEEPEST).neg_().exp_()
    rounded = small + 1
    return (small - (rounded - 1)).add_(rounded.log())


def slope(gap: Tensor, scale: Tensor) -> Tensor:
    """Return 1 - exp(-gap / scale). Where that would cancel, it is taken as linear in the gap."""
    depth = (gap / scale).clamp(math.exp(-DEEPEST), _FAR)
    resolved = depth.clamp(min=math.sqrt(torch.finfo(gap.dtype).eps))
    return (1 - resolved.neg().exp_()) * (depth / resolved)

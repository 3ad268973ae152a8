"""The maps onto balls."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._norms import norm, wide_dtype
from ._base import SmoothMap
from ._interval import IntervalMap

_SHORTEST = 1e-6  # of the radius. Nearer the center than this, the map is linear to rounding


class RadialMap(SmoothMap):
    """x = center + (z - center) f(r) / r, where r = |z - center|, and f maps onto (-radius, radius).

    Its Jacobian is f'(r) (f(r) / r)^(d - 1), for any norm. `total` adds a sum up over x's shards.
    """

    def __init__(
        self,
        center: Tensor | None,
        radius: Tensor,
        scale: Tensor,
        total: Callable[[Tensor], Tensor] = lambda sums: sums,
    ) -> None:
        self._center = center
        self._radius = radius
        self._scale = scale
        self._total = total
        self._along_radius: IntervalMap | None = None

    def forward(self, z: Tensor) -> Tensor:
        centered, length = self._locate(z)
        return self._stretched(z, centered, self._profile(z).forward(length) / length)

    def inverse(self, x: Tensor) -> Tensor:
        centered, length = self._locate(x)
        return self._stretched(x, centered, self._profile(x).inverse(length) / length)

    def log_jacobian(self, z: Tensor) -> Tensor:
        _, length = self._locate(z)
        profile = self._profile(z)
        across = (z.shape[-1] - 1) * (profile.forward(length) / length).log().squeeze(-1)
        return (across + profile.log_jacobian(length)).to(z.dtype)

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        centered, length = self._locate(x)
        along = torch.linalg.vecdot(gradient, centered).unsqueeze(-1).to(length.dtype)
        along, d = self._total(torch.stack([along, torch.full_like(along, x.shape[-1])]))
        outward = along / length
        volume_weight = weight * (d - 1)  # of log(f(r) / r), the Jacobian's term across the radius
        free_length, radial = self._profile(x).pull_back(length, outward - volume_weight / length, weight)
        shrink = length / free_length
        radial = radial + volume_weight / free_length - shrink * outward
        pulled = self._normal(centered, length, radial).addcmul_(gradient, shrink.to(x.dtype))
        return self._stretched(x, centered, free_length / length), pulled

    def _length(self, centered: Tensor) -> Tensor:
        return self._total(norm(centered).square()).sqrt()

    def _normal(self, centered: Tensor, length: Tensor, factor: Tensor) -> Tensor:
        """Return the norm's gradient times `factor`."""
        return centered * (factor / length).to(centered.dtype)

    def _normal_length(self, d: int) -> float:
        return 1.0

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        centered = x if self._center is None else x - self._center
        return centered, self._length(centered).clamp(min=_SHORTEST * self._radius)

    def _stretched(self, x: Tensor, centered: Tensor, factor: Tensor) -> Tensor:
        """Return center + factor (x - center). A factor of 1 leaves x as it is."""
        if self._center is None:
            return x * factor.to(x.dtype)
        return x.lerp(self._center.addcmul(centered, factor.to(x.dtype)), (factor != 1).to(x.dtype))

    def _profile(self, like: Tensor) -> IntervalMap:
        if self._along_radius is None:
            wide = wide_dtype(like.device)
            radius = self._radius.to(wide)
            scale = self._scale.to(wide) * self._normal_length(like.shape[-1])
            self._along_radius = IntervalMap(-radius, radius, scale, torch.finfo(like.dtype).eps)
        return self._along_radius


class L1RadialMap(RadialMap):
    """The same map, with r = sum |z - center|."""

    def _length(self, centered: Tensor) -> Tensor:
        return centered.abs().sum(-1, keepdim=True, dtype=wide_dtype(centered.device))

    def _normal(self, centered: Tensor, length: Tensor, factor: Tensor) -> Tensor:
        return centered.sign().mul_(factor.to(centered.dtype))

    def _normal_length(self, d: int) -> float:
        return d**0.5

"""The Euclidean ball."""

from typing import Any

import torch
from torch import Tensor

from .._checks import real
from .._norms import norm
from ._base import Constraint
from ._builtin import scalar
from ._forms import BallForm, padded_radius
from .geometry import Geometry, Quadric, host_vector, on_host


class L2Ball(Constraint):
    """The set |x - center| <= radius, with P(x) = center + (x - center) min(1, radius / |x - center|).

    Args:
        radius: a positive number.
        center: a scalar, a vector `[d]`, or a sequence of tensors such as `model.parameters()`, whose
            values are copied. The origin by default.

    Examples:
        >>> L2Ball(5.0).project(torch.tensor([6.0, 8.0]))
        tensor([3., 4.])
    """

    radius: Tensor
    center: Tensor | None

    def __init__(self, radius: float, center: Any = None) -> None:
        super().__init__()
        self.register_buffer("radius", scalar(real("radius", radius, above=0)))
        self.register_buffer("center", None if center is None else self._vector("center", center))

    def project(self, x: Tensor) -> Tensor:
        centered, length, inside = self._locate(x)
        radius = self.radius.to(length)
        shrink = (radius / torch.where(inside, radius, length)).to(x.dtype)
        if self.center is None:
            return x * shrink
        return torch.where(inside, x, self.center.to(x).addcmul(centered, shrink))

    def contains(self, x: Tensor) -> Tensor:
        return self._locate(x)[2].squeeze(-1)

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return x - center, its length, and whether that is within the radius up to rounding."""
        self._check_size(x.shape[-1])
        center = self.center
        if center is not None:
            center = center.to(x).expand(*center.shape[:-1], x.shape[-1])
        centered = x if center is None else x - center
        length, center_length = self._lengths(centered, center)
        return centered, length, length <= padded_radius(self.radius.to(length), center_length, x.dtype)

    def closed_form(self) -> BallForm:
        buffers = self._buffers
        return BallForm(buffers["center"], buffers["radius"])  # type: ignore[arg-type]

    def _geometry(self, near: Tensor) -> Geometry:
        center = host_vector(self.center, near)
        return Geometry.of(center, Quadric(center, 1 / on_host(self.radius)))

    def _lengths(self, centered: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor | float]:
        return norm(centered), 0.0 if center is None else norm(center)

    def _check_size(self, d: int) -> None:
        self._check_length("center", self.center, d)

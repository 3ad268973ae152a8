"""The paper's two state-dependent fields, which are cross products on triples of coordinates."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import real
from .._norms import norm
from ._base import Pattern


def _cross_on_triples(axis: Tensor, v: Tensor) -> Tensor:
    axis, v = torch.broadcast_tensors(axis, v)
    triples, leftover = divmod(v.shape[-1], 3)
    axis, v = (t[..., : 3 * triples].unflatten(-1, (triples, 3)) for t in (axis, v))
    product = torch.linalg.cross(axis, v).flatten(-2)
    return pad(product, (0, leftover)) if leftover else product


class TanhCross(Pattern):
    """J(x) v = gamma / sqrt(3) cross(tanh(x / scale), v) on each triple; leftover coordinates get 0.

    The operator norm is at most |gamma|. Shapes: `[..., d] -> [..., d]`.

    Example:
        >>> TanhCross(3**0.5)(torch.tensor([50.0, 0.0, 0.0]), torch.tensor([0.0, 1.0, 0.0]))
        tensor([0., 0., 1.])
    """

    _numbers = ("gamma", "scale")
    _smallest_d = 3

    def __init__(self, gamma: float, scale: float = 1.0) -> None:
        super().__init__(gamma)
        self.scale = real("scale", scale, above=0)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        return _cross_on_triples((x / self.scale).tanh_(), v).mul_(self._coefficient(v.shape[-1]))

    def _template_norm(self, d: int) -> float:
        return math.sqrt(3)


class RadialCross(Pattern):
    """J(x) v = gamma / sqrt(1 + |x|^2) cross(x, v) on each triple; leftover coordinates get 0.

    |x| is the whole vector's norm. The operator norm is at most |gamma|, and J(x) x = 0, so the field
    leaves the push of a centred ball's wall alone. Shapes: `[..., d] -> [..., d]`.

    Example:
        >>> RadialCross(2**0.5)(torch.tensor([1.0, 0.0, 0.0]), torch.tensor([0.0, 1.0, 0.0]))
        tensor([0., 0., 1.])
    """

    _smallest_d = 3

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        strength = self._coefficient(v.shape[-1]) * (1 + norm(x).square()).rsqrt()
        return _cross_on_triples(x * strength.to(x.dtype), v)

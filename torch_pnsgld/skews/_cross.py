"""The paper's two state-dependent fields, which are cross products on triples of coordinates."""

import math

from torch import Tensor

from .._checks import real
from .._norms import norm
from ._base import Pattern, Template


def _add_cross_products(out: Tensor, axis: Tensor, v: Tensor, weight: float) -> None:
    end = v.shape[-1] - v.shape[-1] % 3
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        out[..., i:end:3].addcmul_(axis[..., j:end:3], v[..., k:end:3], value=weight)
        out[..., i:end:3].addcmul_(axis[..., k:end:3], v[..., j:end:3], value=-weight)


class TanhCross(Pattern):
    """J(x) v = gamma / sqrt(3) cross(tanh(x / scale), v) on each triple; leftover coordinates get 0.

    The operator norm is at most |gamma|. Shapes: `[..., d] -> [..., d]`.

    Examples:
        >>> TanhCross(3**0.5)(torch.tensor([50.0, 0.0, 0.0]), torch.tensor([0.0, 1.0, 0.0]))
        tensor([0., 0., 1.])
    """

    _numbers = ("gamma", "scale")
    _smallest_d = 3
    _template = Template.TANH_CROSS

    def __init__(self, gamma: float, scale: float = 1.0) -> None:
        super().__init__(gamma)
        self.scale = real("scale", scale, above=0)

    def _add_template(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        _add_cross_products(out, (x / self.scale).tanh_(), v, weight)

    def _divisor(self, d: int) -> float:
        return math.sqrt(3)


class RadialCross(Pattern):
    """J(x) v = gamma / sqrt(1 + |x|^2) cross(x, v) on each triple; leftover coordinates get 0.

    |x| is the whole vector's norm. The operator norm is at most |gamma|, and J(x) x = 0, so the field
    leaves the push of a centred ball's wall alone. Shapes: `[..., d] -> [..., d]`.

    Examples:
        >>> RadialCross(1.0)(torch.tensor([0.75, 0.0, 0.0]), torch.tensor([0.0, 1.0, 0.0]))
        tensor([0.0000, 0.0000, 0.6000])
    """

    _smallest_d = 3
    _template = Template.RADIAL_CROSS

    def _add_template(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        _add_cross_products(out, x * (1 + norm(x).square()).rsqrt().to(x.dtype), v, weight)

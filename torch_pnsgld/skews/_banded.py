"""The paper's three constant patterns, which couple neighbouring coordinates."""

import math

from torch import Tensor

from ._base import Pattern, Template


class Block(Pattern):
    """A rotation of each pair of coordinates: J v = gamma (v_2, -v_1, v_4, -v_3, ...).

    The operator norm is |gamma|. An odd last coordinate gets 0. Shapes: `[..., d] -> [..., d]`.

    Examples:
        >>> Block(2.0)(torch.zeros(3), torch.tensor([1.0, 2.0, 3.0]))
        tensor([ 4., -2.,  0.])
    """

    _smallest_d = 2
    _template = Template.PAIRS

    def _add_template(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        out[..., :-1:2].add_(v[..., 1::2], alpha=weight)
        out[..., 1::2].sub_(v[..., :-1:2], alpha=weight)


class Tridiagonal(Pattern):
    """`(J v)_j = gamma (v_{j+1} - v_{j-1}) / (2 cos(pi / (d + 1)))`, with `v_0 = v_{d+1} = 0`.

    The operator norm is |gamma|. Shapes: `[..., d] -> [..., d]`.

    Examples:
        >>> Tridiagonal(2**0.5)(torch.zeros(3), torch.tensor([1.0, 2.0, 4.0]))
        tensor([ 2.,  3., -2.])
    """

    _smallest_d = 2
    _template = Template.BAND

    def _divisor(self, d: int) -> float:
        return 2 * math.cos(math.pi / (d + 1))

    def _add_template(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        out[..., :-1].add_(v[..., 1:], alpha=weight)
        out[..., 1:].sub_(v[..., :-1], alpha=weight)


class Circulant(Pattern):
    """`(J v)_j = gamma (v_{j-1} - v_{j+1}) / (2 max_k |sin(2 pi k / d)|)`, with indices modulo d.

    The operator norm is |gamma|. For d < 3 the two neighbours coincide and J = 0.
    Shapes: `[..., d] -> [..., d]`.

    Examples:
        >>> Circulant(2.0)(torch.zeros(4), torch.tensor([1.0, 2.0, 4.0, 8.0]))
        tensor([ 6., -3., -6.,  3.])
    """

    _smallest_d = 3
    _template = Template.RING

    def _divisor(self, d: int) -> float:
        return -2 * math.sin(2 * math.pi * round(d / 4) / d)  # the paper's sign is the template's opposite

    def _add_template(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        out[..., 1:].sub_(v[..., :-1], alpha=weight)
        out[..., :1].sub_(v[..., -1:], alpha=weight)
        out[..., :-1].add_(v[..., 1:], alpha=weight)
        out[..., -1:].add_(v[..., :1], alpha=weight)

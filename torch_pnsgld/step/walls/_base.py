"""What a preconditioned step asks of a wall, and what the penalty and the mirror share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...constraints import Constraint
from .._group import Group


class Metric(Protocol):
    """The coordinates F x in which a preconditioner P is diagonal. They may be more than x has."""

    group: Group
    is_diagonal: bool  # F = I, and the set is a box
    has_equalities: bool
    tangent: Callable[[Tensor], Tensor]

    def constraint(self) -> Constraint: ...

    def rotate(self, flat: Tensor) -> Tensor: ...

    def rotate_back(self, flat: Tensor) -> Tensor: ...

    def rotated_dots(self, *pairs: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]: ...


class Move(NamedTuple):
    """A sampling step, once the wall has acted on it."""

    x: Tensor
    momentum: Tensor
    log_growth: Tensor | None = None  # the logarithm of a factor by which later steps could be longer


class Wall:
    """No wall at all. Vectors are `[chains, d]`; p = P^(1/2) m and `root` = P^(1/2) are in the metric."""

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.group = metric.group

    def confine(self, x: Tensor, preconditioner: Tensor) -> Tensor:
        """Return the fit's next x, which is inside under every wall. `preconditioner` is P.

        A plain projection would settle where the preconditioned step is normal to the wall, which is no
        optimum. So x first goes back, in the metric, to the plane that supports the set.
        """
        if self.group.constraint is None:
            return x
        metric = self.metric
        group = self.group
        project = metric.constraint().project
        nearest = project(x)
        if metric.is_diagonal:
            return nearest
        gap = x - nearest
        distance = group.length(gap)
        if x.is_cpu and not distance.any():  # another device would have to be waited for
            return nearest
        root = preconditioner.sqrt()
        normal, depth, _ = supporting_plane(metric, x, gap, root)
        x = x.addcmul(metric.tangent(metric.rotate_back(normal.mul_(root))), depth, value=-1)
        # Along a curved wall, a very uneven metric can lead further out.
        second = project(x)
        is_closer = group.length(x.sub_(second)) <= distance
        return second if x.is_cpu and is_closer.all() else second.where(is_closer, nearest)

    def leave(self, x: Tensor, p: Tensor, root: Tensor) -> Move:
        """Act on a sampling step that has reached x."""
        return Move(x, p)


class SupportingPlane(NamedTuple):
    normal: Tensor  # n = P^(1/2) F gap
    depth: Tensor  # |gap|^2 / |n|^2, or 0 if x is inside
    squared_length: Tensor  # |n|^2


def supporting_plane(metric: Metric, x: Tensor, gap: Tensor, root: Tensor) -> SupportingPlane:
    """Return the plane that touches the set at x - gap, the projection of x, as the metric sees it.

    x - depth F' P^(1/2) n lies on it, and is the point of it that is nearest to x in the metric.
    """
    group = metric.group
    gap = metric.tangent(gap)
    if metric.has_equalities:  # rounding leaves every point a little outside
        gap = gap * (group.length(gap) > 16 * torch.finfo(x.dtype).eps * group.length(x))
    normal = metric.rotate(gap).mul_(root)
    (squared_length,) = metric.rotated_dots((normal, normal))
    (squared_gap,) = group.dots((gap, gap))
    return SupportingPlane(normal, ratio(squared_gap, squared_length, x), squared_length)


def ratio(numerator: Tensor, denominator: Tensor, like: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0).to(like.dtype)

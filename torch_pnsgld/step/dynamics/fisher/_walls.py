"""Walls and the skew in the metric P. Vectors are `[chains, d]`. p = P^(1/2) m and P^(1/2) are rotated."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ....constraints import BoxForm
from ..._group import Group
from ..._mirror import reflect
from ._block import REACH, Block
from ._schedule import Coefficients

_MOST_MIRRORS = 4
# A projection does what the mirrors have left, which biases the draws. So the stride adapts until that moves
# a chain by over a tenth of its step, in the metric, at one step in fifty (Robbins-Monro).
_LEFT_OVER, _SELDOM = 0.1, 0.02
_PULL = 0.25  # the share of the distance to the set that the penalty adds to the velocity in a step
_LARGEST_TURN = 0.2  # radians. The series for the skew's turn then keeps |m|^2 to 4e-4


class Frame:
    """A group's blocks, as coordinates for flat vectors."""

    def __init__(
        self, group: Group, blocks: Sequence[Block], tangent: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.group, self.blocks = group, blocks
        self.has_equalities = tangent is not None
        self.tangent = tangent or (lambda vector: vector)

    def split(self, flat: Tensor) -> list[Tensor]:
        views = self.group.flat.views(flat)
        return [block.stack(views) for block in self.blocks]

    def join(self, stacks: Iterable[Tensor]) -> Tensor:
        tensors: dict[int, Tensor] = {}
        for block, stacked in zip(self.blocks, stacks, strict=True):
            tensors.update(zip(block.indices, block.unstack(stacked), strict=True))
        return self.group.flat.gather([tensors.get(index) for index in range(len(self.group.params))])

    def rotate(self, flat: Tensor, back: bool = False) -> Tensor:
        return self.join(b.rotate(part, back) for b, part in zip(self.blocks, self.split(flat), strict=True))


def is_entrywise(options: dict[str, Any], d: int) -> bool:
    """A step meets many walls of a large box, and only a diagonal metric mirrors at all of them at once."""
    constraint = options["constraint"]
    return constraint is not None and isinstance(constraint._form(), BoxForm) and d > options["max_side"]


def turn_by_skew(frame: Frame, x: Tensor, p: Tensor, friction: float) -> Tensor:
    """Return exp(friction J(x)) p.

    A turn keeps the law of p, and so the target, at either wall. Over many steps it gives the drift
    -P^(1/2) (I - J)^-1 P^(1/2) g. That is the paper's I + J, on a step so much shorter that the skew does not
    amplify the heat of minibatch noise.
    """
    skew = frame.group.skew
    assert skew is not None
    count = math.ceil(friction * skew.norm_bound(frame.group.d) / _LARGEST_TURN)
    p = frame.rotate(p, back=True)
    for _ in range(count):
        midway = p.clone()
        skew._add_product(midway, x, p, friction / count / 2)
        skew._add_product(p, x, midway, friction / count)
    return frame.rotate(p)


def meet_wall(frame: Frame, x: Tensor, p: Tensor, root: Tensor, c: Coefficients) -> tuple[Tensor, Tensor]:
    """Return x and p after the wall has acted. The fit stays inside under either wall, and keeps its m."""
    group, is_fitting = frame.group, c.is_fitting
    nearest = group.project(x)
    if is_entrywise(group.options, group.d):
        if is_fitting:
            return nearest, p
        if group.reflects:
            x, turned = reflect(group, x, p)
            return x, p if turned is None else turned
        return x, p.addcmul_(x - nearest, (_PULL / root).nan_to_num_(posinf=0))
    if not (is_fitting or group.reflects):
        normal, depth, _ = _supporting_plane(frame, x, nearest, p, root)
        return x, p.addcmul_(normal, _PULL * depth)

    best, gap = nearest, x - nearest
    least = group.length(gap)
    for _ in range(1 if is_fitting else _MOST_MIRRORS):
        if x.is_cpu and not least.any():  # another device would have to be waited for
            break
        normal, depth, speed = _supporting_plane(frame, x, nearest, p, root)
        x = x - frame.tangent(frame.rotate(root * normal, back=True)) * (depth if is_fitting else 2 * depth)
        if not is_fitting:
            p = p.addcmul(normal, speed.clamp(max=0), value=-2)
        # Along a curved wall, a very uneven metric can lead further out.
        nearest = group.project(x)
        distance = group.length(x - nearest)
        best, gap = nearest.where(distance <= least, best), (x - nearest).where(distance <= least, gap)
        least = distance.minimum(least)
    if not is_fitting:
        is_biased = group.length(frame.rotate(frame.tangent(gap)) / root) > _LEFT_OVER * group.length(p)
        change = (c.averaging * (_SELDOM - is_biased.to(p.dtype))).exp_()
        for block in frame.blocks:
            block.state[REACH].view(-1, len(p)).mul_(change.view(-1)).clamp_(max=1)
    return best, p


def _supporting_plane(
    frame: Frame, x: Tensor, nearest: Tensor, p: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the normal n = P^(1/2) (x - nearest), and |x - nearest|^2 and n.p over |n|^2; 0 if inside."""
    group, gap = frame.group, frame.tangent(x - nearest)
    if frame.has_equalities:  # rounding leaves every point a little outside
        gap = gap * (group.length(gap) > 16 * torch.finfo(x.dtype).eps * group.length(x))
    normal = root * frame.rotate(gap)
    reach, *products = group.dots((normal, normal), (gap, gap), (p, normal))
    depth, speed = (torch.where(reach > 0, product / reach, 0).to(x.dtype) for product in products)
    return normal, depth, speed

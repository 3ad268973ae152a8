"""Walls and the skew in the metric P, for groups that stand side by side as if they were more chains.

Vectors are `[groups * chains, d]`. p = P^(1/2) m and P^(1/2) are in the metric's coordinates, and so longer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ....constraints import BallForm, Box, BoxForm, Constraint, L2Ball
from ..._group import Group
from ..._mirror import fold
from ._sides import run
from ._stack import Stack

_MOST_MIRRORS = 4
# A projection does what the mirrors have left, which biases the draws. So the step adapts until that moves a
# chain by over a tenth of its step, in the metric, at one step in fifty (Robbins-Monro).
_LEFT_OVER = 0.1
_SELDOM = 0.02
_PULL = 0.25  # the share of the distance to the set that the penalty adds to the velocity in a step
_LARGEST_TURN = 0.2  # radians. The series for the skew's turn then keeps |m|^2 to 4e-4
_LARGEST_ROTATED_BOX = 256  # entries, unless max_side is more


def is_entrywise(options: dict[str, Any], d: int) -> bool:
    """A step meets many walls of a large box, and only a diagonal metric mirrors at all of them at once."""
    constraint = options["constraint"]
    largest = max(_LARGEST_ROTATED_BOX, options["max_side"])
    return constraint is not None and isinstance(constraint._form(), BoxForm) and d > largest


class Vectors:
    """The stacks of some groups, as coordinates for flat vectors."""

    def __init__(
        self, groups: Sequence[Group], stacks: Sequence[Stack], tangent: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.groups = groups
        self.group = groups[0]
        self.stacks = stacks
        self.count = len(groups) * self.group.flat.chains
        self.has_equalities = tangent is not None
        self.tangent = tangent or (lambda vector: vector)
        # For each of a group's tensors in turn: its stack, and its place among that stack's tensors.
        places = {
            member.position: (at, place)
            for at, stack in enumerate(stacks)
            for place, member in enumerate(stack.members[:: len(groups)])
        }
        self._places = [places[position] for position in sorted(places)]

    def join(self, stacked: Sequence[Tensor]) -> Tensor:
        """Return one tensor for each stack as flat vectors. It may be a view."""
        if len(self._places) == 1:
            return stacked[0].flatten(1)
        parts = [each.flatten(1).split(self.count) for each in stacked]
        return torch.cat([parts[at][place] for at, place in self._places], 1)

    def split(self, flat: Tensor, is_rotated: bool = False) -> list[Tensor]:
        """Undo `join`. The results may be views."""
        shapes = [stack.frame_shape if is_rotated else stack.shape for stack in self.stacks]
        pieces = flat.split([shapes[at][1] * shapes[at][2] for at, _ in self._places], 1)
        parts: list[list[Tensor]] = [[] for _ in shapes]
        for (at, _), piece in zip(self._places, pieces, strict=True):
            parts[at].append(piece)
        joined = (torch.cat(each) if len(each) > 1 else each[0] for each in parts)
        return [each.reshape(shape) for each, shape in zip(joined, shapes, strict=True)]

    def rotate(self, flat: Tensor) -> Tensor:
        rotated = []
        for stack, part in zip(self.stacks, self.split(flat), strict=True):
            x = flat.new_empty(stack.frame_shape)
            stack.body(x).copy_(part)
            rotation, result, _ = stack.rotate(x, torch.empty_like(x))
            run(stack.deflate(x) + rotation)
            rotated.append(result)
        return self.join(rotated)

    def rotate_back(self, flat: Tensor) -> Tensor:
        """It overwrites `flat`."""
        bodies = []
        for stack, part in zip(self.stacks, self.split(flat, is_rotated=True), strict=True):
            x = part.contiguous()
            rotation, result, _ = stack.rotate(x, torch.empty_like(x), back=True)
            run(rotation + stack.inflate(result))
            bodies.append(stack.body(result))
        return self.join(bodies)

    def rotated_dots(self, *pairs: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        if self.group.shards:
            weights = self.join([stack.counted_once() for stack in self.stacks])
            pairs = tuple((first * weights, second) for first, second in pairs)
        return self.group.dots(*pairs)

    def constraint(self) -> Callable[[Tensor], Tensor]:
        """Return the projection of each vector on its own group's set, as that is now."""
        if len(self.groups) == 1:
            return self.group.project
        form = self.form()
        return _Boxes(form).project if isinstance(form, BoxForm) else _Balls(form).project

    def form(self) -> Any:
        """Return the groups' boxes or balls, with a row for each vector."""
        forms: list[Any] = [group.local_form() for group in self.groups]
        if len(forms) == 1:
            return forms[0]
        return forms[0]._make(self._rows(values) for values in zip(*forms, strict=True))

    def _rows(self, values: Sequence[Any]) -> Tensor | None:
        if values[0] is None:
            return None
        by_group = torch.stack(list(values)).view(len(values), 1, -1)
        return by_group.expand(-1, self.group.flat.chains, -1).reshape(self.count, -1)


class _Boxes(Box):
    def __init__(self, boxes: BoxForm) -> None:
        Constraint.__init__(self)
        self.lower, self.upper = boxes


class _Balls(L2Ball):
    def __init__(self, balls: BallForm) -> None:
        Constraint.__init__(self)
        self.center, self.radius = balls


def turn_by_skew(vectors: Vectors, x: Tensor, p: Tensor, friction: float) -> Tensor:
    """Return exp(friction F J(x) F') p.

    A turn keeps the law of p, and so the target, at either wall. Over many steps it gives the drift
    -P^(1/2) (I - J)^-1 P^(1/2) g. That is the paper's I + J, on a step so much shorter that the skew does not
    amplify minibatch noise.
    """
    skew = vectors.group.skew
    assert skew is not None
    count = math.ceil(friction * skew.norm_bound(vectors.group.d) / _LARGEST_TURN)
    before = vectors.rotate_back(p.clone())
    turned = before.clone(memory_format=torch.contiguous_format)
    for _ in range(count):
        midway = turned.clone()
        skew._add_product(midway, x, turned, friction / count / 2)
        skew._add_product(turned, x, midway, friction / count)
    return p.add_(vectors.rotate(turned.sub_(before)))  # what F' does not see of p stays


def confine(vectors: Vectors, x: Tensor, preconditioner: Tensor) -> Tensor:
    """Return the fit's next x, which is inside under either wall."""
    project = vectors.constraint()
    nearest = project(x)
    group = vectors.group
    if is_entrywise(group.options, group.d):
        return nearest
    distance = group.length(x - nearest)
    if x.is_cpu and not distance.any():  # another device would have to be waited for
        return nearest
    root = preconditioner.sqrt()
    normal, depth, _ = _supporting_plane(vectors, x, nearest, root)
    x = x - vectors.tangent(vectors.rotate_back(normal.mul_(root))) * depth
    # Along a curved wall, a very uneven metric can lead further out.
    second = project(x)
    return second.where(group.length(x - second) <= distance, nearest)


def penalize(vectors: Vectors, x: Tensor, p: Tensor, root: Tensor) -> Tensor:
    """Return p after the penalty's pull."""
    nearest = vectors.constraint()(x)
    if is_entrywise(vectors.group.options, vectors.group.d):
        return p.addcmul_(x - nearest, (_PULL / root).nan_to_num_(posinf=0))
    normal, depth, _ = _supporting_plane(vectors, x, nearest, root)
    return p.addcmul_(normal, _PULL * depth)


def reflect(vectors: Vectors, x: Tensor, p: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return x and p after the mirrors, and by how much the next steps could be longer, `[vectors, 1]`."""
    group = vectors.group
    if is_entrywise(group.options, group.d):
        x, turned = fold(vectors.form(), x, p)
        assert turned is not None
        return x, turned, None

    project = vectors.constraint()
    best = nearest = project(x)
    gap = x - nearest
    least = group.length(gap)
    for _ in range(_MOST_MIRRORS):
        if x.is_cpu and not least.any():
            break
        normal, depth, squared_length = _supporting_plane(vectors, x, nearest, root)
        (outward,) = vectors.rotated_dots((p, normal))
        p = p.addcmul_(normal, _ratio(outward, squared_length, p).clamp_(max=0), value=-2)
        x = x - vectors.tangent(vectors.rotate_back(normal.mul_(root))) * (2 * depth)
        nearest = project(x)
        distance = group.length(x - nearest)
        is_closer = distance <= least
        best = nearest.where(is_closer, best)
        gap = (x - nearest).where(is_closer, gap)
        least = distance.minimum(least)
    left_over = vectors.rotate(vectors.tangent(gap)) / root
    left_over_squared, step_squared = vectors.rotated_dots((left_over, left_over), (p, p))
    is_biased = left_over_squared > _LEFT_OVER**2 * step_squared
    return best, p, _SELDOM - is_biased.to(p.dtype)


def _supporting_plane(
    vectors: Vectors, x: Tensor, nearest: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the normal n = P^(1/2) F (x - nearest), |x - nearest|^2 / |n|^2 or 0 if inside, and |n|^2."""
    group = vectors.group
    gap = vectors.tangent(x - nearest)
    if vectors.has_equalities:  # rounding leaves every point a little outside
        gap = gap * (group.length(gap) > 16 * torch.finfo(x.dtype).eps * group.length(x))
    normal = vectors.rotate(gap).mul_(root)
    (squared_length,) = vectors.rotated_dots((normal, normal))
    (squared_gap,) = group.dots((gap, gap))
    return normal, _ratio(squared_gap, squared_length, x), squared_length


def _ratio(numerator: Tensor, denominator: Tensor, like: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0).to(like.dtype)

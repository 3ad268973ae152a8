"""The metric as walls and skews see it, for groups that stand side by side as if they were more chains.

Vectors are `[groups * chains, d]`. p = P^(1/2) m and P^(1/2) are in the metric's coordinates, and so longer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ....constraints import BoxForm, Constraint
from ..._group import Group
from ..._shards import constraint_of
from ._sides import run
from ._stack import Stack

_LARGEST_ANGLE = 0.2  # radians. The series for the skew's rotation then keeps |m|^2 to 4e-4
_LARGEST_ROTATED_BOX = 256  # entries, unless max_side is more


def is_entrywise(group: Group) -> bool:
    """A step meets many walls of a large box, and only a diagonal metric mirrors at all of them at once."""
    if group.constraint is None or group.is_mapped:
        return False
    is_large = group.d > max(_LARGEST_ROTATED_BOX, group.options["max_side"])
    return is_large and isinstance(group.constraint.closed_form(), BoxForm)


class Vectors:
    """The stacks of some groups, as coordinates for flat vectors."""

    def __init__(
        self, groups: Sequence[Group], stacks: Sequence[Stack], tangent: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.groups = groups
        self.group = groups[0]
        self.stacks = stacks
        self.count = len(groups) * self.group.flat.chains
        self.is_diagonal = is_entrywise(self.group)
        self.has_equalities = tangent is not None
        self.tangent = tangent or (lambda vector: vector)
        # For each of a group's tensors in turn: its stack, and its place among that stack's tensors.
        places = {}
        for index, stack in enumerate(stacks):
            of_first_group = stack.members[:: len(groups)]
            for place, member in enumerate(of_first_group):
                places[member.position] = (index, place)
        self._places = [places[position] for position in sorted(places)]

    def join(self, stacked: Sequence[Tensor]) -> Tensor:
        """Return one tensor for each stack as flat vectors. It may be a view."""
        if len(self._places) == 1:
            return stacked[0].flatten(1)
        by_stack = [each.flatten(1).split(self.count) for each in stacked]
        return torch.cat([by_stack[index][place] for index, place in self._places], 1)

    def split(self, flat: Tensor, is_rotated: bool = False) -> list[Tensor]:
        """Undo `join`. The results may be views."""
        shapes = [stack.frame_shape if is_rotated else stack.shape for stack in self.stacks]
        pieces = flat.split([shapes[index][1] * shapes[index][2] for index, _ in self._places], 1)
        by_stack: list[list[Tensor]] = [[] for _ in shapes]
        for (index, _), piece in zip(self._places, pieces, strict=True):
            by_stack[index].append(piece)
        joined = (torch.cat(each) if len(each) > 1 else each[0] for each in by_stack)
        return [each.reshape(shape) for each, shape in zip(joined, shapes, strict=True)]

    def rotate(self, flat: Tensor) -> Tensor:
        rotated = []
        for stack, stacked in zip(self.stacks, self.split(flat), strict=True):
            x = flat.new_empty(stack.frame_shape)
            stack.body(x).copy_(stacked)
            rotation, result, _ = stack.rotate(x, torch.empty_like(x))
            run(stack.to_frame(x) + rotation)
            rotated.append(result)
        return self.join(rotated)

    def rotate_back(self, flat: Tensor) -> Tensor:
        """It overwrites `flat`."""
        bodies = []
        for stack, stacked in zip(self.stacks, self.split(flat, is_rotated=True), strict=True):
            x = stacked.contiguous()
            rotation, result, _ = stack.rotate(x, torch.empty_like(x), back=True)
            run(rotation + stack.from_frame(result))
            bodies.append(stack.body(result))
        return self.join(bodies)

    def rotated_dots(self, *pairs: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        if self.group.shards:
            weights = self.join([stack.counted_once() for stack in self.stacks])
            pairs = tuple((first * weights, second) for first, second in pairs)
        return self.group.dots(*pairs)

    def mean(self, rotated: Tensor) -> Tensor:
        """Return each vector's mean over all shards, `[vectors, 1]`."""
        if not self.group.shards:
            return rotated.mean(1, keepdim=True)
        ones = torch.ones_like(rotated)
        total, count = self.rotated_dots((rotated, ones), (ones, ones))
        return (total / count).to(rotated.dtype)

    def constraint(self) -> Constraint:
        """Return the set that acts on each vector as its own group's does now."""
        if len(self.groups) > 1:
            return constraint_of(self.form())
        return self.group.local_constraint()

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


def rotate_by_skew(vectors: Vectors, x: Tensor, p: Tensor, friction: float) -> Tensor:
    """Return exp(friction F J(x) F') p.

    A rotation keeps the law of p, and so the target, at either wall. Over many steps it gives the drift
    -P^(1/2) (I - J)^-1 P^(1/2) g. That is the paper's I + J, on a step so much shorter that the skew does not
    amplify minibatch noise.
    """
    skew = vectors.group.skew
    assert skew is not None
    count = math.ceil(friction * skew.norm_bound(vectors.group.d) / _LARGEST_ANGLE)
    before = vectors.rotate_back(p.clone())
    turned = before.clone(memory_format=torch.contiguous_format)
    for _ in range(count):  # the midpoint rule for dq/dt = J q
        midway = turned.clone()
        skew._add_product(midway, x, turned, friction / count / 2)
        skew._add_product(turned, x, midway, friction / count)
    return p.add_(vectors.rotate(turned.sub_(before)))  # what F' does not see of p stays

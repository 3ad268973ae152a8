"""A set as an exact sampler needs it: its affine hull, its walls, and a point strictly inside."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._walls import Bounds, Copies, Halfspaces, Wall


class Equalities(NamedTuple):
    """A x = b, with independent rows, on each row of `entries` `[copies, width]`."""

    A: Tensor
    b: Tensor
    correction: Tensor  # x - (A x - b) correction solves them
    entries: Tensor

    @classmethod
    def of(cls, A: Tensor, b: Tensor, entries: Tensor, units: Tensor | float = 1.0) -> "Equalities":
        """A correction is the shortest in `units`, so that it spares the entries that are small."""
        q, r = torch.linalg.qr((A * units).T)
        return cls(A, b, torch.linalg.solve_triangular(r, q.T, upper=True) * units, entries)


@dataclass(frozen=True)
class Geometry:
    """The x with lower <= x <= upper that meet the `equalities` and lie within the `walls`.

    Its tensors are float64, on the CPU. No equality is hidden among the inequalities, and no entry takes part
    in two `Equalities`, or two copies of one.

    Attributes:
        interior: a point `[d]` of the set that touches no wall.
        lower, upper: `[d]`. They are equal for an entry that is fixed.
    """

    interior: Tensor
    lower: Tensor
    upper: Tensor
    equalities: list[Equalities] = field(default_factory=list)
    walls: list[Copies] = field(default_factory=list)

    @classmethod
    def of(cls, interior: Tensor, *walls: Wall) -> "Geometry":
        """Return the set within some walls that each take the whole vector."""
        far = torch.full_like(interior, math.inf)
        return cls(interior, -far, far, [], [Copies(wall, all_entries(len(far))) for wall in walls])

    @classmethod
    def box(cls, lower: Tensor, upper: Tensor, near: Tensor) -> "Geometry":
        """The interior point is `near` where that is inside, and else a unit from the bound, at most."""
        nearest = near.clamp(lower, upper)
        depth = (1e-3 * nearest.abs()).clamp(min=1).minimum(upper / 2 - lower / 2)
        inward = near.clamp(lower + depth, upper - depth)
        return cls(near.where((lower < near) & (near < upper), inward), lower, upper)

    @classmethod
    def product(cls, factors: Iterable[tuple["Geometry", int]]) -> "Geometry":
        """Lay sets end to end, each repeated its number of times."""
        vectors = []
        equalities = []
        walls = []
        start = 0
        for factor, count in factors:
            width = len(factor.lower)
            starts = start + width * torch.arange(count, device="cpu").view(-1, 1, 1)
            vectors.append(torch.stack([factor.interior, factor.lower, factor.upper]).repeat(1, count))
            equalities += [e._replace(entries=(starts + e.entries).flatten(0, 1)) for e in factor.equalities]
            walls += [w._replace(entries=(starts + w.entries).flatten(0, 1)) for w in factor.walls]
            start += width * count
        interior, lower, upper = torch.cat(vectors, 1)
        return cls(interior, lower, upper, equalities, walls)

    @cached_property
    def moving(self) -> Tensor:
        """Which entries are not fixed, `[d]`."""
        return self.lower < self.upper

    @cached_property
    def bounded(self) -> Tensor:
        """Which entries move and have a bound, `[d]`."""
        return self.moving & (self.lower.isfinite() | self.upper.isfinite())

    @cached_property
    def separate(self) -> Tensor:
        """Which entries take part in no equality and no wall but their own bounds, `[d]`."""
        alone = torch.ones_like(self.moving)
        for entries in [e.entries for e in self.equalities] + [w.entries for w in self.walls]:
            alone[entries] = False
        return alone

    @cached_property
    def dimension(self) -> int:
        """The dimension of the affine hull."""
        return int(self.moving.sum()) - sum(len(e.A) * len(e.entries) for e in self.equalities)

    @cached_property
    def flat_walls(self) -> list[Any]:
        """The `walls` that are copies of `Halfspaces`."""
        return [copies for copies in self.walls if isinstance(copies.wall, Halfspaces)]

    @property
    def is_linear(self) -> bool:
        return len(self.flat_walls) == len(self.walls)

    @property
    def is_box(self) -> bool:
        return not self.walls and not self.equalities

    @cached_property
    def face_count(self) -> int:
        """The number of rows of `halfspaces()`."""
        bounds = int((self.moving & torch.stack([self.lower, self.upper]).isfinite()).sum())
        return bounds + sum(len(A) * len(entries) for (A, _), entries in self.flat_walls)

    @cached_property
    def boundary(self) -> list[Wall]:
        """The walls, bounds included."""
        return self.walls_with_bounds(self.bounded)

    def walls_with_bounds(self, chosen: Tensor) -> list[Wall]:
        """Return the walls with the bounds of the `chosen` entries, those that are quick to test first."""
        whole = all_entries(len(chosen))
        walls = sorted(self.walls, key=lambda copies: not isinstance(copies.wall, Halfspaces))
        if chosen.any():
            walls.insert(0, Copies(Bounds(self.lower[chosen], self.upper[chosen]), whole[:, chosen]))
        # A wall on the whole vector needs no entries picked out.
        return [copies.wall if torch.equal(copies.entries, whole) else copies for copies in walls]

    def inside(self, x: Tensor) -> Tensor:
        """Return whether points `[n, d]` of the hull are finite and touch no wall."""
        inside = (x * 0).sum(-1) == 0  # finite, and several times faster than isfinite().all(-1)
        if self.walls and not inside.all():
            x = x.where(inside.unsqueeze(-1), self.interior)
        for wall in self.boundary:
            inside &= wall.inside(x)
        return inside

    def onto_hull(self, x: Tensor) -> Tensor:
        """Return points `[n, d]` whose fixed entries are right, with the other equalities made to hold."""
        for A, b, correction, entries in self.equalities:
            flat = entries.view(-1)
            residuals = torch.addmm(b, x.index_select(1, flat).view(-1, A.shape[1]), A.T, alpha=-1)
            x = x.index_add(1, flat, (residuals @ correction).view(len(x), -1))
        return x

    def halfspaces(self) -> Halfspaces:
        """Return the bounds and the linear walls as one dense system."""
        d = len(self.lower)
        rows = []
        limits = []
        for (A, b), entries in self.flat_walls:
            shape = (len(entries), *A.shape)
            places = entries.unsqueeze(1).expand(shape)
            rows.append(A.new_zeros(*shape[:2], d).scatter_(2, places, A.expand(shape)).flatten(0, 1))
            limits.append(b.repeat(len(entries)))
        for sign, bound in ((-1.0, self.lower), (1.0, self.upper)):
            entries = (self.moving & bound.isfinite()).nonzero()
            rows.append(bound.new_zeros(len(entries), d).scatter_(1, entries, sign))
            limits.append(sign * bound[entries.squeeze(-1)])
        return Halfspaces(torch.cat(rows), torch.cat(limits))


def all_entries(d: int) -> Tensor:
    return torch.arange(d, device="cpu").unsqueeze(0)


def on_host(tensor: Tensor) -> Tensor:
    """Return a tensor in float64 on the CPU, by a route that a device with no float64 allows."""
    return tensor.detach().cpu().double()


def host_vector(value: Tensor | None, like: Tensor) -> Tensor:
    """Return a set's scalar or vector, where None is 0, with the length of `like`."""
    zeros = torch.zeros(len(like), dtype=torch.float64, device="cpu")
    return zeros if value is None else zeros + on_host(value)

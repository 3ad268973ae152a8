"""The polytope that the linear conditions of an intersection's members make together.

With the curved walls, it gives the geometry. If there are none, it projects in finitely many steps.
"""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from ._base import Constraint
from ._box import Box
from ._composite import Product, Rows
from ._factored import precision
from ._linear import Affine, Halfspace
from ._monotone import Monotone
from ._polytope import Polytope
from ._probing import geometry_of, host_projection, scatter_within
from ._simplex import Simplex
from .geometry import Copies, Geometry, Halfspaces, on_host
from .solvers import LinearSystem

_MOST_ENTRIES = 300  # each bound becomes a dense row
_DISTANCES = (1.0, 0.1, 1e-2, 1e-4, 1e-6)  # of the probes for an interior point
_DEPTH = 1e-6  # a point is clear of the walls if it stays inside this much further from every other one


def _common_system(members: Sequence[Constraint], near: Tensor) -> tuple[LinearSystem, list[Geometry]]:
    """Return the members' linear conditions, and the geometries of those that are not written as rows."""
    systems = []
    geometries = []
    for member in members:
        # Rows are taken as they were written, since solving them on their own would add to their rounding.
        if type(member) is Affine or type(member) is Halfspace or type(member) is Polytope:
            systems.append(member._system())
        else:
            geometry = geometry_of(member, near)
            geometries.append(geometry)
            planes = [Copies(Halfspaces(e.A, e.b), e.entries) for e in geometry.equalities]
            systems.append(LinearSystem(geometry.lower, geometry.upper, geometry.flat_walls, planes))
    lower = torch.stack([system.lower for system in systems]).amax(0)
    upper = torch.stack([system.upper for system in systems]).amin(0)
    inequalities = [rule for system in systems for rule in system.inequalities]
    equalities = [rule for system in systems for rule in system.equalities]
    return LinearSystem(lower, upper, inequalities, equalities, _common_precision(members)), geometries


def _common_precision(members: Sequence[Constraint]) -> float:
    data = []
    for member in members:
        for name, buffer in member.named_buffers():
            if buffer.is_floating_point() and "_remainder" not in name:
                data.append(on_host(buffer))
    return precision(*data)


def common_geometry(intersection: Constraint, members: Sequence[Constraint], near: Tensor) -> Geometry | None:
    """Return None if curved walls hide an equality, as two balls do that only touch."""
    system, geometries = _common_system(members, near)
    linear = system.solve()
    walls = [copies for geometry in geometries for copies in geometry.walls]
    curved = [copies for copies in walls if not isinstance(copies.wall, Halfspaces)]
    if not curved:
        return linear
    geometry = dataclasses.replace(linear, walls=linear.walls + curved)

    def on_hull(x: Tensor) -> Tensor:
        return geometry.onto_hull(x.where(geometry.moving, geometry.interior))

    def is_clear(point: Tensor, others: Tensor) -> bool:
        directions = torch.cat([point - others, others - point])
        return bool(geometry.inside(on_hull(point + _DEPTH * directions)).all())

    # Between the members' own centres there is often a point inside all, which saves the projections.
    centers = on_hull(torch.stack([member.interior for member in (*geometries, linear)]))
    shares = centers.new_tensor([1.0, *(0.5**k for k in (1, 2, 4, 7, 10)), 0.0]).view(-1, 1, 1)
    candidates = centers.lerp(centers[-1], shares).flatten(0, 1)
    generator = torch.Generator().manual_seed(0)
    for point in candidates[geometry.inside(candidates)]:
        if is_clear(point, scatter_within(lambda x: x, point, 1.0, generator)):
            return dataclasses.replace(geometry, interior=point)

    project = host_projection(intersection, near)
    seen = project(centers.mean(0, keepdim=True))
    for distance in _DISTANCES:
        seen = torch.cat([seen, scatter_within(project, seen.mean(0), distance, generator)])
        point = on_hull(seen.mean(0, keepdim=True))[0]
        if is_clear(point, seen):
            return dataclasses.replace(geometry, interior=point)
    return None


class Merged(Polytope):
    """The rows of several linear sets. Mixed values no longer show whether some were rounded to float32."""

    def __init__(self, members: Sequence[Constraint], d: int) -> None:
        axes = torch.eye(d, dtype=torch.float64, device="cpu")
        system, _ = _common_system(members, 0 * axes[0])
        opposites = [Copies(Halfspaces(-A, -b), entries) for (A, b), entries in system.equalities]
        walls = [*system.inequalities, *system.equalities, *opposites]
        A, b = dataclasses.replace(Geometry.of(axes[0]), walls=walls).halfspaces()
        A = torch.cat([A, axes, -axes])
        b = torch.cat([b, system.upper, 0.0 - system.lower])
        kept = b.isfinite()
        kept[0] |= not kept.any()  # all of space still needs a row, switched off
        self._rounding = system.precision
        super().__init__(A[kept], b[kept])

    def _precision(self) -> float:
        return self._rounding


def is_small_polytope(members: Sequence[Constraint], d: int) -> bool:
    return d <= _MOST_ENTRIES and all(map(_is_linear, members))


def _is_linear(member: Constraint | None) -> bool:
    if type(member) is Rows:
        return _is_linear(member.constraint)
    if type(member) is Product:
        return all(_is_linear(factor) for factor, _ in member.parts)
    return member is None or type(member) in (Affine, Box, Halfspace, Monotone, Polytope, Simplex)

"""The geometry of any set: as it states it, or else from its projection alone."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._norms import wide_dtype
from ._base import Constraint
from ._promote import Operator, promoting
from .geometry import Copies, Equalities, Geometry, LevelSet, all_entries, on_host

_EPS = torch.finfo(torch.float64).eps
_PROBES = 16  # at each distance
_DISTANCES = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)  # in units of each entry's size
_PASSES = 6
_MARGIN = 64  # a difference is real if it is this many times the rounding that was seen


def geometry_of(constraint: Constraint | None, near: Tensor) -> Geometry:
    """Return a set's geometry, for vectors like `near` `[d]`. A user's code runs on the device of `near`."""
    if constraint is None:
        return Geometry.of(on_host(near))
    constraint._check_size(len(near))
    # A subclass with a projection of its own is another set, whatever it inherits.
    owner = next(kind for kind in type(constraint).__mro__ if {"project", "_geometry"} & vars(kind).keys())
    stated = constraint._geometry(near) if "_geometry" in vars(owner) else None
    return stated or by_probing(constraint, near)


def host_projection(constraint: Constraint | None, near: Tensor) -> Operator:
    """Return the projection of float64 CPU points `[n, d]`, computed on the device of `near`."""
    if constraint is None:
        return lambda x: x
    dtype = wide_dtype(near.device)
    project = promoting(copy.deepcopy(constraint).to(near.device, dtype).project)

    @torch.inference_mode(False)
    @torch.no_grad()
    def call(x: Tensor) -> Tensor:
        given = x.to(dtype, copy=True)
        nearest = project(given.to(near.device))
        if not isinstance(nearest, Tensor) or nearest.shape != x.shape:
            got = tuple(nearest.shape) if isinstance(nearest, Tensor) else type(nearest).__name__
            raise ValueError(
                f"{type(constraint).__name__}.project must return x's shape {tuple(x.shape)}, got {got}. It "
                "acts on the last axis of [chains, d]."
            )
        nearest = nearest.cpu()
        return x.where(nearest == x.to(nearest.dtype), nearest)  # rounding alone must move nothing

    return call


def scatter_within(project: Operator, center: Tensor, distance: float, generator: torch.Generator) -> Tensor:
    """Return points of the set around `center`. Their mean tends to lie off the walls."""
    noise = torch.randn(_PROBES // 2, len(center), generator=generator, dtype=center.dtype, device="cpu")
    return project(center + distance * center.abs().clamp(min=1) * torch.cat([noise, -noise]))


def by_probing(constraint: Constraint, near: Tensor) -> Geometry:
    """Find the hull and the interior from projections, with the rounding of each entry judged on its own.

    Around a point of the relative interior, and nowhere else, P is the affine projection onto the hull.
    """
    project = host_projection(constraint, near)
    generator = torch.Generator().manual_seed(0)
    center = project(on_host(near).unsqueeze(0))[0]
    seen = center.unsqueeze(0)
    for _ in range(_PASSES):
        for distance in _DISTANCES:
            seen = torch.cat([seen, project(scatter_within(project, center, distance, generator))])
            center = seen[0] + (seen - seen[0]).mean(0)
        extent = (seen - center).abs().amax(0)
        rounding = (project(seen) - seen).abs().amax(0) + _EPS * (center.abs() + extent)
        if wide_dtype(near.device) != torch.float64:
            rounding = rounding + torch.finfo(torch.float32).eps / _MARGIN * (center.abs() + extent)
        extent = extent.where(extent > _MARGIN * rounding, 0.0)
        normals = _normal_space(project, center, extent, _MARGIN * rounding, generator)
        if normals is not None:
            return _assemble(project, center, extent, _MARGIN * rounding, normals)
    raise ValueError(
        f"No point strictly inside this {type(constraint).__name__} was found from its projection. The set "
        "must be convex, and project must return the nearest point, and leave a point inside as it is."
    )


def _normal_space(
    project: Operator, center: Tensor, extent: Tensor, tolerance: Tensor, generator: torch.Generator
) -> Tensor | None:
    """Return orthonormal rows across the equalities, or None if `center` is on a wall."""
    moving = extent > 0

    def steps(count: int, distance: float) -> Tensor:
        noise = torch.randn(count, len(center), generator=generator, dtype=center.dtype, device="cpu")
        return distance * extent * noise

    # Shorten the steps until P is affine along them, so that its second difference is 0.
    for distance in _DISTANCES[1:]:
        step = steps(_PROBES, distance)
        bend = 2 * project(center + step) + project(center - 2 * step) - 3 * center
        if (bend.abs() <= tolerance).all():
            break
    else:
        return None
    if (_MARGIN * tolerance > distance * extent)[moving].any():
        return None  # the steps have sunk into the rounding, so the test says nothing

    # The gaps x - P(x) then span the normal space. Take more probes until they outnumber its dimension.
    count = _PROBES
    while True:
        probes = center + steps(count, distance / 10)
        gaps = (probes - project(probes))[:, moving]
        _, sizes, rows = torch.linalg.svd(gaps / tolerance[moving], full_matrices=False)
        rank = int((sizes > math.sqrt(count)).sum())
        if rank < count:
            break
        count *= 4
    normals = center.new_zeros(rank, len(center))
    normals[:, moving] = torch.linalg.qr((rows[:rank] * tolerance[moving]).T)[0].T
    if not rank:
        return normals

    # Far along a normal the gap is long, and so its direction has more digits.
    for length in (math.sqrt(distance), 1.0):
        probes = center + length * normals / (normals / extent.where(moving, 1.0)).norm(dim=-1, keepdim=True)
        normals[:, moving] = torch.linalg.qr((probes - project(probes))[:, moving].T)[0].T
    return normals


def _assemble(
    project: Operator, center: Tensor, extent: Tensor, tolerance: Tensor, normals: Tensor
) -> Geometry:
    moving = extent > 0
    entries = all_entries(len(center))[:, moving]
    across = normals[:, moving]
    equalities = [Equalities.of(across, across @ center[moving], entries)] if len(normals) else []
    hull = Geometry(center, center.where(~moving, -math.inf), center.where(~moving, math.inf), equalities)

    def distance(x: Tensor) -> tuple[Tensor, Tensor]:
        x = hull.onto_hull(center.expand(len(x), -1).index_copy(1, entries[0], x))
        gap = (x - project(x))[:, moving]
        reach = ((x - center).abs() / extent)[:, moving].amax(-1, keepdim=True)
        length = torch.linalg.vector_norm(gap, dim=-1)
        # Further out than the probes went, the rounding grows in proportion.
        within = (gap.abs() <= tolerance[moving] * reach.clamp(min=1)).all(-1)
        return length.masked_fill(within, 0.0), gap / length.unsqueeze(-1)

    margin = 4 * float((tolerance / extent)[moving].max()) if moving.any() else 0.0
    wall = _Distance(distance, center[moving], margin)
    return dataclasses.replace(hull, walls=[Copies(wall, entries)] if moving.any() else [])


class _Distance(NamedTuple):
    """The wall on which the distance to the set starts to grow."""

    distance: Callable[[Tensor], tuple[Tensor, Tensor]]
    center: Tensor
    margin: float

    def inside(self, x: Tensor) -> Tensor:
        # The distance is 0 on the wall too, so look a little further out.
        return self.distance(x + max(self.margin, 1e-9) * (x - self.center))[0] == 0

    def exit(self, x: Tensor, v: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        return LevelSet(self.distance).exit(x, v, horizon)

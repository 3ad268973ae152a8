"""The shape of a constraint, learned from its projection alone."""

import copy

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints._builtin import widen

_MIRRORS = 4
TOUCH = 1e-3  # a depth below this share of a step is rounding


class Region:
    """A set in wide arithmetic, with its affine hull.

    Attributes:
        basis: orthonormal columns `[d, k]` that span the directions in which the set extends.
        interior: a point `[d]` that touches no wall.
    """

    def __init__(self, constraint: Constraint | None, point: Tensor, generator: torch.Generator) -> None:
        self.generator = generator
        self.constraint = constraint
        self.interior = wide = widen(point)
        self.basis = torch.eye(len(point), dtype=wide.dtype, device=point.device)
        self.has_equalities = False
        if constraint is None:
            return
        constraint._check_size(len(point))
        self.constraint, self._dtype = copy.deepcopy(constraint).to(point.device, wide.dtype), wide.dtype
        try:
            nearest = self.constraint.project(wide.unsqueeze(0))
        except RuntimeError:  # a user's own set may hold tensors that are not buffers
            self.constraint, self._dtype = (
                copy.deepcopy(constraint).to(point.device, point.dtype),
                point.dtype,
            )
            nearest = self.constraint.project(point.unsqueeze(0))
        if nearest.shape != (1, len(point)):
            raise ValueError(
                f"{type(constraint).__name__}.project must return x's shape {(1, len(point))}, got "
                f"{tuple(nearest.shape)}. It acts on the last axis of [chains, d]."
            )
        self._find_hull(widen(nearest[0]))

    def random(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.basis.dtype, device=self.basis.device)

    def project(self, x: Tensor) -> Tensor:
        if self.constraint is None:
            return x
        if self._dtype == x.dtype:
            return self.constraint.project(x).to(x.dtype)
        narrow = x.to(self._dtype)
        nearest = self.constraint.project(narrow)
        return x.where(nearest == narrow, nearest)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return P(x), and x - P(x) without its rounding error across the equalities."""
        nearest = self.project(x)
        excess = x - nearest
        return nearest, excess @ self.basis @ self.basis.T if self.has_equalities else excess

    def mirror(self, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Reflect points `[n, d]` into the set. Also say which could not be, and were projected instead.

        `unit` is the size of a step along each coordinate.
        """
        for attempt in range(_MIRRORS + 1):
            nearest, excess = self.split(x)
            outside = (excess.abs() > TOUCH * unit).any(-1)
            if attempt == _MIRRORS or not outside.any():
                break
            x = nearest - excess
        return nearest, outside

    def factors(self, outside: Tensor, scales: Tensor) -> Tensor:
        """Label the coordinates `[d]`, alike where the projection couples them at the points `outside`.

        The set is a product of such factors, and each can have a `delta` and a unit of its own.
        """
        d = len(scales)
        linked = torch.eye(d, dtype=torch.bool, device=scales.device)
        for x in outside:
            moved = self.project(torch.cat([x.unsqueeze(0), x + torch.diag(0.1 * scales)]))
            linked |= (moved[1:] - moved[0]).abs() > 1e-5 * scales
        linked = linked | linked.T
        labels = torch.arange(d, device=scales.device)
        while not torch.equal(labels, lowest := labels.where(linked, d).amin(-1)):
            labels = lowest
        return labels

    def _find_hull(self, point: Tensor) -> None:
        """A direction is across an equality just if both point + v and point - v project back to point."""
        size = max(1.0, float(point.abs().max()))
        across, along, seen = self.basis, [], [point.unsqueeze(0)]
        # The short probes find a set that is thin, but not flat.
        for length in (1e-2 * size, 1e-5 * size)[: 2 if self._dtype == torch.float64 else 1]:
            while count := across.shape[1]:
                probes = length * torch.linalg.qr(self.random(count, count))[0] @ across.T
                seen.append(self.project(point + torch.cat([probes, -probes])))
                _, extents, directions = torch.linalg.svd((seen[-1] - point) @ across, full_matrices=False)
                found = int((extents > 1e-3 * length).sum())
                if not found:
                    break
                along.append(across @ directions[:found].T)
                across = across @ directions[found:].T
        if not along:
            raise ValueError(
                f"This {type(self.constraint).__name__} is a single point, to within {1e-8 * size:g}, "
                "so there is nothing to sample. Widen it, or change its units."
            )
        self.interior = torch.cat(seen).mean(0)
        self.has_equalities = across.shape[1] > 0
        if self.has_equalities:
            self.basis = torch.cat(along, dim=1)


def along_metric(excess: Tensor, frame: Tensor, units: Tensor | float = 1.0) -> Tensor:
    """Return the w with least |w / units| such that frame w goes as far beyond a wall as `excess`."""
    normal = excess @ frame * units
    share = excess.square().sum(-1, keepdim=True) / normal.square().sum(-1, keepdim=True)
    return normal * units * share.nan_to_num(0.0, 0.0)

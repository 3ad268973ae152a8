"""A group's set, and how a Gaussian model of the posterior meets its walls."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..constraints import Constraint, geometry_of, host_projection, on_host
from ..sampling import Target, hull_basis, warm_up

_CHAINS = 48
_WARMUP = 200
_STEPS = 60
_PROBE = 0.5  # the length of the steps that feel for the walls, in posterior widths
_OVERSHOOT = 0.266  # steps of deviation s from a density rho cross a wall with E[depth^2] = this rho s^3
_TOUCH = 1e-3  # a depth below this share of a step is rounding


class Truncation(NamedTuple):
    """A Gaussian, cut to a set."""

    mean: Tensor  # `[d]`
    root: Tensor  # `[d, k]`, of the covariance
    normals: Tensor  # `[n, d]`: the unit normals of the walls, at places drawn by their density
    wall_density: float  # on the walls, summed, in units of the width across each


class Region:
    """A set, in float64 on the CPU. `basis` `[d, k]` has orthonormal columns that span its affine hull."""

    def __init__(self, constraint: Constraint | None, point: Tensor, seed: int) -> None:
        self.geometry = geometry_of(constraint, point)
        self._generator = torch.Generator().manual_seed(seed)
        if self.geometry.dimension == 0:
            raise ValueError(f"This {type(constraint).__name__} is a single point: nothing can be tuned.")
        self.basis = hull_basis(self.geometry)
        self.has_equalities = self.geometry.dimension < len(point)
        self._project = host_projection(constraint, point)

    def truncate(self, center: Tensor, gradient: Tensor, hessian: Tensor) -> Truncation:
        """Sample the quadratic potential with this gradient and Hessian at `center`, within the set."""

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            pull = (x - center) @ hessian
            return ((x - center) * (gradient + pull / 2)).sum(-1), gradient + pull

        starts = on_host(center).expand(_CHAINS, -1)
        draws = []
        target = Target(evaluate, self.geometry, self._project)
        kernel, state, step_size, _ = warm_up(target, starts, _WARMUP, self._generator, dense=True)
        for _ in range(_STEPS):
            state = kernel.step(state, step_size)[0]
            draws.append(state.x)
        x = torch.cat(draws)
        mean = x.mean(0)
        root = self.basis @ torch.linalg.qr((x - mean) @ self.basis / len(x) ** 0.5, mode="r")[1].T

        x = x + _PROBE * torch.empty_like(x[:, : root.shape[1]]).normal_(generator=self._generator) @ root.T
        excess = (x - self._project(x)) @ self.basis @ self.basis.T
        crossed = (excess.abs() > _TOUCH * root.norm(dim=-1)).any(-1)
        depths = excess[crossed].square().sum(-1) / (excess[crossed] @ root).norm(dim=-1)
        density = float(depths.square().sum()) / (len(x) * _OVERSHOOT * _PROBE**3)
        return Truncation(mean, root, normalize(excess[crossed], dim=-1, eps=1e-300), density)

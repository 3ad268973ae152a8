"""What one window of the warm-up says about the metric, the friction, the transform and lost chains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints import Geometry
from ._metric import Dense, Diagonal, Metric
from ._transform import Transform, mappable, simplices

FRICTION = 0.7  # for a direction of unit width
_SLOWEST = 30.0  # the widest direction, in the metric's units, that the friction is lowered for
_LARGEST_SCALE = 1e100  # only an improper posterior gets here
_NEGLIGIBLE = 1.3  # a ratio of widths that is not worth a dense metric
_WEAK = 5.0
_FEW_CHAINS = 4
RIDGE=1e-12
_OUTLYING = 2.0  # a chain counts for at most this many times the median chain's spread
WALLS = 0.5
WALLCOST = 0.0
TILT = 0.0


class Window(NamedTuple):
    """Some steps of the chains, `[steps, chains, ...]`."""

    x: Tensor
    gradient: Tensor
    energy: Tensor
    impulse: Tensor  # from the walls, per root of the time, in the metric's coordinates


def in_coordinates(window: Window, transform: Transform) -> tuple[Tensor, Tensor]:
    """Return y and the gradient in y."""
    y = transform.inverse(window.x.flatten(0, 1))
    gradient = transform.pull(y, transform(y), window.gradient.flatten(0, 1))
    return y.view_as(window.x), gradient.view_as(window.x)


def whitened(y: Tensor, gradient: Tensor, metric: Metric) -> tuple[Tensor, Tensor]:
    shape = (*y.shape[:2], metric.size)
    centered = (y - y.mean((0, 1))).flatten(0, 1)
    return metric.whiten(centered).view(shape), metric.pull(gradient.flatten(0, 1)).view(shape)


class _Deviations(NamedTuple):
    """A window in a metric's coordinates, `[steps, chains, k]`."""

    pooled: Tensor  # the points, about the mean of all
    points: Tensor  # about each chain's own mean, as it may be in a mode of its own
    forces: Tensor  # likewise

    @classmethod
    def of(cls, y: Tensor, gradient: Tensor, pushes: Tensor, metric: Metric) -> "_Deviations":
        pooled, forces = whitened(y, gradient, metric)
        forces = forces - forces.mean(0) - metric.whiten(pushes) * WALLS**0.5
        return cls(pooled, pooled - pooled.mean(0), forces)

    def widths(self, growth: Tensor | float) -> Tensor:
        """Return the best scale for each axis alone."""
        pooled, points, forces = (_clipped(t).square().mean(0) for t in self)
        variances = (points / forces).sqrt().fmin(growth * pooled)
        return variances.sqrt().where((variances > 0) & variances.isfinite(), 1.0)

    def axes(self, growth: float) -> Tensor:
        """Return the eigenvectors of the best dense metric, as columns."""
        pooled, points, forces = (_moment(_clipped(t)) for t in self)
        # In coordinates where the ceiling is I, solve H C H = G for the inverse H of S, and keep H >= I.
        outer, inverse_outer = _roots(growth * pooled)
        root, inverse_root = _roots(inverse_outer @ points @ inverse_outer)
        curvature = inverse_root @ _roots(root @ outer @ forces @ outer @ root)[0] @ inverse_root
        values, vectors = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
        half = outer @ vectors * values.clamp(min=1).rsqrt()
        return torch.linalg.eigh(half @ half.T)[1]

    def in_units(self, units: Tensor) -> "_Deviations":
        return _Deviations(self.pooled / units, self.points / units, self.forces * units)

    def principal_widths(self, growth: float) -> tuple[Tensor, Tensor]:
        """Return axes found from half of the draws, and the widths along them in the other half.

        So the correlations that few draws show by chance come to nothing (Lam 2016).
        """
        axis = 1 if self.points.shape[1] >= _FEW_CHAINS else 0
        finding, measuring = zip(*(t.tensor_split(2, axis) for t in self), strict=True)
        axes = _Deviations(*finding).axes(growth)
        return axes, _Deviations(*(t @ axes for t in measuring)).widths(growth)


def fit_metric(
    y: Tensor, gradient: Tensor, pushes: Tensor, metric: Metric, geometry: Geometry, *, dense: bool, growth: float
) -> Metric:
    """Return the metric S with S G S = C, for the covariances C of the points and G of the forces.

    It minimises the Fisher divergence from N(0, I), as nutpie's does. On a Gaussian it is the inverse
    Hessian, however little the chains have moved. A flat potential exerts no force, so the walls' `pushes`
    count as forces too, and S is at most `growth` times the covariance of all the chains together.
    """
    moved = (y != y[0]).any(-1).any(0)
    if not moved.any() or metric.scale.max() > _LARGEST_SCALE:
        return metric
    y, gradient, pushes = y[:, moved], gradient[:, moved], pushes[:, moved]
    if not dense:
        units = _Deviations.of(y, gradient, pushes, metric).widths(growth / metric.axis_variances)
        return Diagonal(metric.scale * units, geometry)

    def refined(metric: Dense) -> tuple[Tensor, Tensor, Tensor]:
        seen = _Deviations.of(y, gradient, pushes, metric)
        units = seen.widths(growth)
        return units, *seen.in_units(units).principal_widths(growth)

    metric = metric.dense()
    units, axes, widths = refined(metric)
    fitted = Dense((axes * widths).T * units @ metric.factor, metric.inverse / units @ axes / widths)
    if not geometry.equalities and torch.linalg.cond(fitted.standardized()) < _WEAK:
        units, _, widths = refined(Diagonal(fitted.scale, geometry).dense())
        if widths.max() < _NEGLIGIBLE * widths.min():
            return Diagonal(fitted.scale.masked_scatter(geometry.moving, fitted.scale[geometry.moving] * units), geometry)
    return fitted


def fit_friction(y: Tensor, metric: Metric) -> float:
    """Return the friction for the widest direction, as MEADS does (Hoffman and Sountsov 2022).

    Half of the chains find that direction and the others measure it, since chance alone makes the widest
    direction of a sample too wide.
    """
    z = metric.whiten((y - y.mean((0, 1))).flatten(0, 1)).view(*y.shape[:2], -1).transpose(0, 1).flatten(0, 1)
    finding, measuring = z[: len(z) // 2], z[len(z) // 2 :]
    direction = finding.square().sum(0).sqrt()
    for _ in range(20):
        direction = torch.nn.functional.normalize(finding @ direction @ finding, dim=0)
    return FRICTION / float((measuring @ direction).square().mean().sqrt().nan_to_num(1.0).clamp(1, _SLOWEST))


def choose_transform(window: Window, current: Transform, geometry: Geometry, *, jointly: bool) -> Transform:
    """Map the entries whose gradient is then nearer to linear, which is to say their law nearer to normal."""
    possible = mappable(geometry)
    if not possible.any():
        return current
    costs = []
    for transform in (Transform(geometry, torch.zeros_like(possible)), Transform(geometry, possible)):
        y, gradient = in_coordinates(window, transform)
        for entries, total in simplices(geometry) if transform.is_identity else ():
            gradient = gradient.clone()
            gradient[..., entries] -= (gradient * y)[..., entries].sum(-1, keepdim=True) / total
        tilt = gradient.mean((0, 1)).square() * y.var((0, 1))
        y, gradient = ((t - t.mean((0, 1))).flatten(0, 1) for t in (y, gradient))
        spread = y.square().mean(0).sqrt()
        y, gradient = (y / spread).nan_to_num(0.0, 0.0, 0.0), gradient * spread
        if jointly:
            gram = y.T @ y + 1e-12 * len(y) * torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
            residual = gradient - y @ torch.linalg.solve_ex(gram, y.T @ gradient).result
        else:
            residual = gradient - y * (y * gradient).mean(0)
        cost = residual.square().mean(0).nan_to_num(math.inf)
        if transform.is_identity:
            cost = cost + WALLCOST + TILT * tilt
        for entries, _ in simplices(geometry):
            cost[entries] = cost[entries].mean(-1, keepdim=True)
        costs.append(cost)
    plain, smooth = costs
    mapped = possible & torch.where(current.mapped, smooth < 1.5 * plain + 0.02, 1.5 * smooth + 0.02 < plain)
    return current if torch.equal(mapped, current.mapped) else Transform(geometry, mapped)


def find_lost(y: Tensor, energy: Tensor, metric: Metric, dimension: int) -> Tensor:
    """Return the chains whose surroundings hold next to none of the mass, by Laplace's approximation.

    They are still far away, stuck, or in a minor mode. One in a mode that may matter stays, for R-hat to see.
    """
    z = metric.whiten((y - y.mean(0)).flatten(0, 1)).view(*y.shape[:2], -1)
    volumes = z.square().mean(0)[:, metric.axis_variances > 0].log().sum(-1) / 2
    free_energy = energy.mean(0) - volumes
    leading, margin = math.ceil(len(volumes) / 10), 15 + 4 * math.sqrt(dimension)
    high = [level > level.kthvalue(leading)[0] + margin for level in (energy.mean(0), free_energy)]
    return (high[0] | free_energy.isinf()) & high[1]


def _clipped(deviations: Tensor) -> Tensor:
    """Return `[steps, chains, k]` as rows, with the chains that spread far more than most scaled down."""
    sizes = torch.linalg.vector_norm(deviations, dim=(0, 2))
    limit = _OUTLYING * sizes.median()
    return (deviations * (limit / sizes).clamp(max=1).where(limit > 0, 1.0).unsqueeze(-1)).flatten(0, 1)


def _moment(rows: Tensor) -> Tensor:
    return rows.T @ rows / len(rows)


def _roots(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the square root of a positive semidefinite matrix, and the inverse of that."""
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp(min=RIDGE * float(values[-1]) + 1e-300).sqrt()
    return vectors * roots @ vectors.T, vectors / roots @ vectors.T

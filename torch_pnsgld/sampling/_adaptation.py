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
_NEGLIGIBLE = 1.2  # a ratio of variances that is not worth a dense metric
_OUTLYING = 2.0  # a chain counts for at most this many times the median chain's spread
WALLS = 0.5
WALLCOST = 0.0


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


def fit_metric(
    y: Tensor, gradient: Tensor, impulse: Tensor, metric: Metric, geometry: Geometry, *, dense: bool, growth: float, samples: float
) -> Metric:
    """Return the metric S with S G S = C, for the covariances C of the points and G of the forces.

    It minimises the Fisher divergence from N(0, I) (Seyboldt et al., nutpie). On a Gaussian it is the inverse
    Hessian, however little the chains have moved. A flat potential exerts no force, so the walls' impulses
    count as forces too, and S is at most `growth` times the covariance of all the chains together.

    `samples` is about how many independent draws the window holds. Correlations that so few would show by
    chance, by the law of Marchenko and Pastur, are left out.
    """
    if dense:
        impulse, metric = metric.push(impulse.flatten(0, 1)), metric.dense()
        impulse = metric.whiten(impulse).view(*y.shape[:2], -1)
    pooled, forces = whitened(y, gradient, metric)
    points, forces = pooled - pooled.mean(0), forces - forces.mean(0) - impulse * WALLS**0.5

    # First each axis alone, by the median over the chains, which may be in very different places.
    spread, force = points.square().mean(0), forces.square().mean(0)
    moved = spread.sum(-1) > 0
    if not moved.any():
        return metric
    pooled, points, forces = pooled[:, moved], points[:, moved], forces[:, moved]
    ceiling = growth * _clipped(pooled).square().mean(0) / metric.axis_variances
    variances = (_clipped(points).square().mean(0) / _clipped(forces).square().mean(0)).sqrt().fmin(ceiling)
    units = variances.sqrt().where(variances > 0, 1.0).clamp(max=_LARGEST_SCALE / float(metric.scale.max()))
    if isinstance(metric, Diagonal):
        return Diagonal(metric.scale * units, geometry)

    k = metric.size
    pooled, points, forces = (_moment(_clipped(t)) for t in (pooled / units, points / units, forces * units))
    ridge = 1e-10 * torch.eye(k, dtype=y.dtype, device=y.device)
    if samples < 2 * k:
        ridge = ridge * 1e10 * (k / samples) * 0.5
    pooled, points, forces = (t + ridge * t.trace() / k for t in (pooled, points, forces))
    # In coordinates where the ceiling is I, solve H C H = G for the inverse H of S, and keep H >= I.
    outer, inverse_outer = _roots(growth * pooled)
    root, inverse_root = _roots(inverse_outer @ points @ inverse_outer)
    curvature = inverse_root @ _roots(root @ outer @ forces @ outer @ root)[0] @ inverse_root
    values, vectors = torch.linalg.eigh(curvature)
    half = outer @ vectors * values.clamp(min=1).rsqrt()
    values, vectors = torch.linalg.eigh(half @ half.T)
    chance = max((1 + math.sqrt(k / samples)) ** 2, _NEGLIGIBLE)
    values = values.clamp(min=1e-12)
    widths = values.where(values.log().abs() > math.log(chance), 1.0).sqrt()
    change, undo = (vectors * widths @ vectors.T) * units, (vectors / widths @ vectors.T) / units.unsqueeze(-1)
    fitted = Dense(change @ metric.factor, metric.inverse @ undo)
    correlations = torch.linalg.svdvals(fitted.standardized()).square()
    if not geometry.equalities and correlations.log().abs().max() <= math.log(chance):
        return Diagonal(fitted.scale, geometry)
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
            cost = cost + WALLCOST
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
    return free_energy > free_energy.kthvalue(math.ceil(len(volumes) / 10))[0] + 15 + 4 * math.sqrt(dimension)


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
    roots = values.clamp(min=1e-15 * float(values[-1]) + 1e-300).sqrt()
    return vectors * roots @ vectors.T, vectors / roots @ vectors.T

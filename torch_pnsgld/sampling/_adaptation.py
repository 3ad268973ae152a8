"""What one window of the warm-up says about the metric, the friction, the chart and lost chains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg import identity_like, leading_direction, solve_riccati, square_roots
from ..constraints import Monotone
from ..constraints.geometry import Chart, Geometry
from ._metric import Dense, Diagonal, Metric

# The constants without a source were chosen on the posteriors of benchmarks/sample_accuracy.py.
FRICTION = 0.7  # for a direction of unit width
_WIDEST = 30.0  # the friction is lowered for no wider a direction, in the metric's units
_LARGEST_SCALE = 1e100  # only an improper posterior gets here
_WEAK_CORRELATION = 5.0  # the ratio of widths up to which a diagonal metric is considered
_NEGLIGIBLE = 1.3  # a ratio of widths that is not worth a dense metric
_OUTLYING = 2.0  # a chain counts for at most this many times the median chain's spread
_WALL_WEIGHT = 0.7  # of a wall's impulse, beside the potential's force
_TILT_WEIGHT, _FREE_TILT = 2.0, 0.3  # to map an exponential entry, but not a few half-normal ones
_SWITCH_RATIO, _SWITCH_MARGIN = 1.5, 0.02  # a chart changes only for a clear gain
_LOST_MARGIN = 15.0  # in log mass, so a share of 3e-7; four roots of the dimension are added for noise


class Window(NamedTuple):
    """Some steps of the chains, `[steps, chains, ...]`."""

    x: Tensor
    gradient: Tensor
    energy: Tensor
    impulse: Tensor  # from the walls, per root of the time, as a velocity of x

    def through(self, chart: Chart) -> "Window":
        """Return the window in the chart's coordinates."""
        y = chart.inverse(self.x.flatten(0, 1))
        gradient = chart.pull(y, chart(y), self.gradient.flatten(0, 1))
        return self._replace(x=y.view_as(self.x), gradient=gradient.view_as(self.x))


class _Deviations(NamedTuple):
    """A window in a metric's coordinates, `[steps, chains, k]`."""

    pooled: Tensor  # the points, about the mean of all
    points: Tensor  # about each chain's own mean, as it may be in a mode of its own
    forces: Tensor  # likewise

    @classmethod
    def of(cls, window: Window, metric: Metric) -> "_Deviations":
        pooled = metric.whiten(window.x - window.x.mean((0, 1)))
        forces = metric.pull((window.gradient - window.gradient.mean(0)).flatten(0, 1)).view_as(pooled)
        return cls(pooled, pooled - pooled.mean(0), forces - _WALL_WEIGHT * metric.whiten(window.impulse))

    def widths(self, growth: Tensor | float) -> Tensor:
        """Return the best scale for each axis alone."""
        pooled, points, forces = (_winsorized(t).square().mean(0) for t in self)
        variances = (points / forces).sqrt().fmin(growth * pooled)
        return variances.sqrt().where((variances > 0) & variances.isfinite(), 1.0)

    def axes(self, growth: float) -> Tensor:
        """Return the eigenvectors of the best dense metric as columns, from the narrowest to the widest."""
        pooled, points, forces = (rows.T @ rows / len(rows) for rows in map(_winsorized, self))
        # In coordinates where the ceiling is I, solve H C H = G for the inverse H of S, and keep H >= I.
        outer, inverse_outer = square_roots(growth * pooled)
        curvature = solve_riccati(inverse_outer @ points @ inverse_outer, outer @ forces @ outer)
        values, vectors = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
        half = outer @ vectors * values.clamp(min=1).rsqrt()
        return torch.linalg.eigh(half @ half.T)[1]

    def cross_validated(self, growth: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return a unit for each axis, and in those units the principal axes and their widths.

        Half of the draws find the axes and the others measure them (Lam 2016), in an order that is kept
        (Bartz 2016). So the correlations that few draws show by chance come to nothing.
        """
        units, split = self.widths(growth), int(self.points.shape[1] >= 4)  # by chains, or else by steps
        scaled = (self.pooled / units, self.points / units, self.forces * units)
        finding, measuring = zip(*(t.tensor_split(2, split) for t in scaled), strict=True)
        axes = _Deviations(*finding).axes(growth)
        widths = _Deviations(*(t @ axes for t in measuring)).widths(growth)
        return units, axes, Monotone().project(widths.log()).exp()


def fit_metric(window: Window, metric: Metric, geometry: Geometry, *, dense: bool, growth: float) -> Metric:
    """Return the metric S with S G S = C, for the covariances C of the points and G of the forces.

    It minimises the Fisher divergence from N(0, I), as nutpie's does. On a Gaussian it is the inverse
    Hessian, however little the chains have moved. A flat potential exerts no force, so the walls' impulses
    count as forces too, and S is at most `growth` times the covariance of all the chains together.
    """
    moved = (window.x != window.x[0]).any(-1).any(0)
    if not moved.any() or metric.scale.max() > _LARGEST_SCALE:
        return metric
    window = Window(*(t[:, moved] for t in window))
    if not dense:
        units = _Deviations.of(window, metric).widths(growth / metric.axis_variances)
        return Diagonal(metric.scale * units, geometry)
    metric = metric.dense()
    units, axes, widths = _Deviations.of(window, metric).cross_validated(growth)
    fitted = Dense((axes * widths).T * units @ metric.factor, metric.inverse / units @ axes / widths)
    if not geometry.equalities and torch.linalg.cond(fitted.standardized()) < _WEAK_CORRELATION:
        diagonal = Diagonal(fitted.scale, geometry)
        units, _, widths = _Deviations.of(window, diagonal.dense()).cross_validated(growth)
        if widths.max() < _NEGLIGIBLE * widths.min():
            return Diagonal(diagonal.scale * diagonal.scale.masked_scatter(geometry.moving, units), geometry)
    return fitted


def fit_friction(window: Window, metric: Metric) -> float:
    """Return the friction for the widest direction, as MEADS does (Hoffman and Sountsov 2022).

    Half of the chains find that direction and the others measure it, as chance alone widens a sample's.
    """
    z = metric.whiten(window.x - window.x.mean((0, 1))).transpose(0, 1).flatten(0, 1)
    finding, measuring = z.tensor_split(2)
    width = (measuring @ leading_direction(finding)).square().mean().sqrt()
    return FRICTION / float(width.nan_to_num(1.0).clamp(1, _WIDEST))


def choose_chart(window: Window, current: Chart, geometry: Geometry, *, jointly: bool) -> Chart:
    """Map the entries whose force is then nearer to linear, which is to say their law nearer to normal."""
    full = Chart(geometry, geometry.moving)
    if full.is_identity:
        return current
    gradient = window.gradient.clone()
    for entries, total in full.simplices:  # the part across a simplex moves nothing
        gradient[..., entries] -= (gradient * window.x)[..., entries].sum(-1, keepdim=True) / total
    plain, smooth = (
        _nonlinearity(w, jointly) for w in (window._replace(gradient=gradient), window.through(full))
    )
    # A bounce against a force is an error of first order in the step, and those of many entries add up.
    # With fewer draws than dimensions, the chains have moved too little to show what the map would cost.
    if window.energy.numel() > geometry.dimension:
        tilt = gradient.mean((0, 1)).square() * window.x.var((0, 1))
        plain += _TILT_WEIGHT * (tilt - _FREE_TILT / math.sqrt(geometry.dimension)).clamp(min=0)
    for entries, _ in full.simplices:
        plain[entries], smooth[entries] = (cost[entries].mean(-1, keepdim=True) for cost in (plain, smooth))
    leave, enter = (_SWITCH_RATIO * a + _SWITCH_MARGIN < b for a, b in ((plain, smooth), (smooth, plain)))
    mapped = full.mapped & (~leave).where(current.mapped, enter)
    return current if torch.equal(mapped, current.mapped) else Chart(geometry, mapped)


def find_lost(window: Window, metric: Metric, dimension: int) -> Tensor:
    """Return the chains whose surroundings hold next to none of the mass, by Laplace's approximation.

    They are still far away, stuck, or in a minor mode. One in a mode that may matter stays, for R-hat to see.
    """
    z, energy = metric.whiten(window.x - window.x.mean(0)), window.energy.mean(0)
    free_energy = energy - z.square().mean(0)[:, metric.axis_variances > 0].log().sum(-1) / 2
    leaders, margin = math.ceil(len(energy) / 10), _LOST_MARGIN + 4 * math.sqrt(dimension)
    high, light = (level > level.kthvalue(leaders)[0] + margin for level in (energy, free_energy))
    return (high | free_energy.isinf()) & light


def _nonlinearity(window: Window, jointly: bool) -> Tensor:
    """Return the variance of each entry's force that a regression on the position leaves, in its own sd."""
    x, force = ((t - t.mean((0, 1))).flatten(0, 1) for t in (window.x, window.gradient))
    spread = x.square().mean(0).sqrt()
    x, force = (x / spread).nan_to_num(0.0, 0.0, 0.0), force * spread
    if jointly:
        gram = x.T @ x + 1e-12 * len(x) * identity_like(x)  # equalities make it singular
        explained = x @ torch.linalg.solve_ex(gram, x.T @ force).result
    else:
        explained = x * (x * force).mean(0)
    return (force - explained).square().mean(0).nan_to_num(math.inf)


def _winsorized(deviations: Tensor) -> Tensor:
    """Return `[steps, chains, k]` as rows, with the chains that spread far more than most scaled down."""
    sizes = deviations.square().sum(-1).sum(0).sqrt()
    limit = _OUTLYING * sizes.median()
    return (deviations * (limit / sizes).clamp(max=1).where(limit > 0, 1.0).unsqueeze(-1)).flatten(0, 1)

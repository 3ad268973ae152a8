"""What one window of the warm-up says about the metric, the friction, the chart and lost chains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg import identity_like, leading_direction, solve_riccati, square_roots
from ..constraints import Monotone
from ..constraints.geometry import Chart, Geometry
from ._metric import Dense, Diagonal, LowRank, Metric, stretch
from ._placement import moved
from ._settings import SETTINGS

_QUARTILES = 1.349  # the distance between those of N(0, 1)


class Window(NamedTuple):
    """Some steps of the chains, `[steps, chains, ...]`, on the CPU."""

    x: Tensor
    gradient: Tensor
    energy: Tensor
    impulse: Tensor | None  # from the walls, per root of the time, as a velocity of x

    def of_chains(self, chains: Tensor | slice) -> "Window":
        return Window._make(None if field is None else field[:, chains] for field in self)

    def to_chart_(self, chart: Chart) -> "Window":
        """Put the window in the chart's coordinates, in place."""
        if chart.is_identity:
            return self
        chart = moved(chart, self.x)
        for x, gradient in zip(self.x, self.gradient, strict=True):
            x.copy_(chart.inverse(x))
            gradient.copy_(chart.pull(x, chart(x), gradient))
        return self


class _Deviations(NamedTuple):
    """A window in a metric's coordinates, `[steps, chains, k]`."""

    pooled: Tensor  # the points, about the mean of all
    points: Tensor  # about each chain's own mean, as it may be in a mode of its own
    forces: Tensor  # likewise

    @classmethod
    def of(cls, window: Window, metric: Metric) -> "_Deviations":
        metric = moved(metric, window.x)
        center = window.x.mean((0, 1))
        mean_gradient = window.gradient.mean(0)
        pooled = window.x.new_empty(*window.energy.shape, metric.size)
        forces = torch.empty_like(pooled)
        for step, (x, gradient) in enumerate(zip(window.x, window.gradient, strict=True)):  # in little memory
            pooled[step] = metric.whiten(x - center)
            forces[step] = metric.pull(gradient - mean_gradient)
            if window.impulse is not None:
                forces[step].sub_(metric.whiten(window.impulse[step]), alpha=SETTINGS.wall_weight)
        return cls(pooled, pooled - pooled.mean(0), forces)

    def halves(self) -> tuple["_Deviations", "_Deviations"]:
        """Split them by chains, or else by steps."""
        axis = 1 if self.points.shape[1] >= 4 else 0
        first, second = zip(*(field.tensor_split(2, axis) for field in self), strict=True)
        return _Deviations(*first), _Deviations(*second)

    def along(self, axes: Tensor) -> "_Deviations":
        return _Deviations(*(t @ axes for t in self))

    def rescale_(self, units: Tensor) -> "_Deviations":
        return _Deviations(self.pooled.div_(units), self.points.div_(units), self.forces.mul_(units))

    def bulk(self) -> "_Deviations":
        """Combine the steps so that the few stiffest directions cancel, which would narrow every entry."""
        points = _winsorized(self.points)
        forces = _winsorized(self.forces).nan_to_num_(0.0, 0.0, 0.0)
        standard = torch.nn.functional.normalize(forces, dim=0)
        values, vectors = torch.linalg.eigh(standard @ standard.T)
        top = vectors[:, values > SETTINGS.stiff * values.quantile(0.75)]
        rest = (rows.addmm_(top, top.T @ rows, alpha=-1).view_as(self.points) for rows in (points, forces))
        return _Deviations(self.pooled, *rest)

    def widths(self, growth: Tensor | float) -> Tensor:
        """Return the best scale for each axis alone."""
        pooled, points, forces = (_winsorized(t).square_().mean(0).double() for t in self)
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
        units = self.widths(growth)
        finding, measuring = self.rescale_(units).halves()
        axes = finding.axes(growth)
        widths = measuring.along(axes).widths(growth)
        return units, axes, Monotone().project(widths.log()).exp()


def fit_metric(
    window: Window, metric: Metric, geometry: Geometry, metric_type: type, growth: float
) -> Metric:
    """Return the metric S with S G S = C, for the covariances C of the points and G of the forces.

    It minimises the Fisher divergence from N(0, I), as nutpie's does. On a Gaussian it is the inverse
    Hessian, however little the chains have moved. A flat potential exerts no force, so the walls' impulses
    count as forces too, and S is at most `growth` times the covariance of all the chains together.
    """
    moving = (window.x != window.x[0]).any(-1).any(0)
    is_improper = metric.scale.max() > torch.finfo(window.x.dtype).max ** 0.4
    if is_improper or not moving.any():
        return metric
    if not moving.all():
        window = window.of_chains(moving)
    if metric_type is LowRank:
        free = _free_entries(window, metric, geometry)
        if free.any():
            return _fit_low_rank(window, metric, geometry, free, growth)
    if metric_type is not Dense:
        units = _Deviations.of(window, metric).widths(growth / metric.axis_variances)
        return Diagonal(metric.scale * units, geometry)
    return _fit_dense(window, metric.dense(), geometry, growth)


def _fit_dense(window: Window, metric: Dense, geometry: Geometry, growth: float) -> Metric:
    """Correct a dense metric. Where the correlations are negligible, return the cheaper diagonal one."""
    units, axes, widths = _Deviations.of(window, metric).cross_validated(growth)
    factor = (axes * widths).T * units @ metric.factor
    inverse = metric.inverse / units @ axes / widths
    fitted = Dense(factor, inverse)
    if not geometry.equalities and torch.linalg.cond(fitted.standardized()) < SETTINGS.weak_correlation:
        diagonal = Diagonal(fitted.scale, geometry)
        units, _, widths = _Deviations.of(window, diagonal.dense()).cross_validated(growth)
        if widths.max() < SETTINGS.negligible * widths.min():
            return Diagonal(diagonal.scale * diagonal.scale.masked_scatter(geometry.moving, units), geometry)
    return fitted


def _fit_low_rank(window: Window, metric: Metric, geometry: Geometry, free: Tensor, growth: float) -> Metric:
    """Correct the metric by a scale for each entry, and then within the span of the points and the forces.

    Half of the chains find the axes. The others measure them, with those of earlier windows.
    """
    chains = SETTINGS.rows // len(window.x)  # the cost is cubic in the rows
    window = window.of_chains(slice(chains))
    deviations = _Deviations.of(window, metric)
    units = deviations.bulk().widths(growth / metric.axis_variances)
    scale = metric.scale * units
    units = units.to(window.x.dtype)
    # A wide direction shows only between the chains, so their own means count here.
    mean_gradient = window.gradient.mean(0)
    deviations.forces.add_(moved(metric, mean_gradient).pull(mean_gradient - mean_gradient.mean(0)))
    found, widths = _outlying_axes(deviations.rescale_(units).halves()[0], free)
    del deviations
    # The last stretch, the units and this stretch are together a scale and a stretch along the span of all.
    old = found[:, :0]
    old_widths = widths[:0]
    if isinstance(metric, LowRank):
        old = metric.axes.to(found) * free[:, None]
        old_widths = metric.widths.to(found)
    span = torch.linalg.qr(torch.cat([old * units[:, None], old / units[:, None], found], 1))[0]
    both = stretch(stretch(span.T, found, widths).mul_(units), old, old_widths).div_(units) @ span
    _, widths, axes = torch.linalg.svd(both.double())
    axes, widths = _outliers(span.mul_(free[:, None]), axes.T, widths)
    del span, found, old
    measuring = _Deviations.of(window, LowRank(scale, geometry, axes, widths)).halves()[1]
    widths = widths * measuring.along(axes).widths(growth)
    axes, widths = _outliers(axes, identity_like(axes), widths)
    return LowRank(scale, geometry, axes.double(), widths) if len(widths) else Diagonal(scale, geometry)


def _outlying_axes(deviations: _Deviations, free: Tensor) -> tuple[Tensor, Tensor]:
    """Solve S G S = C in the joint span of the points and the forces, as nutpie does."""
    rows = torch.cat([_winsorized(deviations.pooled), _winsorized(deviations.forces)]).mul_(free)
    span, coordinates = torch.linalg.qr(rows.T.nan_to_num_(0.0, 0.0, 0.0))
    points, forces = (half @ half.T for half in coordinates.double().tensor_split(2, 1))
    unit = (points.trace() * forces.trace()).sqrt() / len(span)
    ridge = SETTINGS.ridge * unit * identity_like(points)
    covariance = solve_riccati(forces + ridge, points + ridge)
    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0.0, 0.0, 0.0))
    axes, widths = _outliers(span, vectors, values.sqrt())
    return axes, widths.to(axes)


def _outliers(span: Tensor, vectors: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Return those of the axes `span @ vectors` whose widths are far from 1, and their widths."""
    sizes, order = widths.log().abs().nan_to_num(0.0, 0.0).sort(descending=True)
    kept = order[2 * sizes > math.log(SETTINGS.cutoff)][: SETTINGS.largest_rank]
    limit = torch.finfo(span.dtype).eps ** 0.6  # a stretch subtracts, and must leave some digits
    return span @ vectors[:, kept].to(span), widths[kept].clamp(limit, 1 / limit)


def _free_entries(window: Window, metric: Metric, geometry: Geometry) -> Tensor:
    """Return the entries that a low rank may mix. Those with a scale of their own can all bounce at once."""
    spread, mean = torch.std_mean(window.x.flatten(0, 1), 0)
    room = (mean - geometry.lower).minimum(geometry.upper - mean)
    bouncing = geometry.separate & (room < SETTINGS.clearance * metric.scale.maximum(spread))
    free = geometry.moving & ~(bouncing & (bouncing.sum() > SETTINGS.most_bouncing))
    for equalities in geometry.equalities:
        free[equalities.entries] = False
    return free


def fit_friction(window: Window, metric: Metric) -> float:
    """Return the friction for the widest direction, as MEADS does (Hoffman and Sountsov 2022).

    Half of the chains find that direction and the others measure it, as chance alone widens a sample's.
    """
    z = moved(metric, window.x).whiten(window.x - window.x.mean((0, 1)))
    z = z.transpose(0, 1).flatten(0, 1)  # chain after chain
    finding, measuring = z.tensor_split(2)
    width = (measuring @ leading_direction(finding)).square().mean().sqrt()
    # Among thousands of entries the power method can miss a single wide one.
    widest_entry = finding.square().sum(0).argmax()
    width = width.fmax(measuring[:, widest_entry].square().mean().sqrt())
    return SETTINGS.friction / float(width.nan_to_num(1.0).clamp(1, SETTINGS.widest))


def choose_chart(window: Window, current: Chart, geometry: Geometry, jointly: bool, settled: bool) -> Chart:
    """Map the entries whose force is then nearer to linear, which is to say their law nearer to normal.

    Until the chains have `settled`, those that lag would look like heavy tails.
    """
    tails = current.tails.where(current.mapped, _heavy_tails(window.x.flatten(0, 1)) if settled else 0.0)
    full = Chart(geometry, geometry.moving, tails)
    if full.is_identity:
        return current
    # A map from a bound that is very far away would round the entry off.
    placed = moved(full, window.x)
    last = window.x[-1]
    nudged = placed.inverse(last) * (1 + torch.finfo(last.dtype).eps)
    rounding = (placed(nudged).x - last).abs().amax(0)

    gradient = window.gradient.clone() if full.simplices else window.gradient
    for entries, total in full.simplices:  # the part across a simplex moves nothing
        gradient[..., entries] -= (gradient * window.x)[..., entries].sum(-1, keepdim=True) / total
    unmapped_cost = _nonlinearity(window._replace(gradient=gradient), jointly)
    copied = Window(window.x.clone(), window.gradient.clone(), *window[2:])
    mapped_cost = _nonlinearity(copied.to_chart_(full), jointly)
    mapped_cost = mapped_cost.where(rounding <= SETTINGS.coarsest_map * window.x.std((0, 1)), math.inf)
    # A bounce against a force is an error of first order in the step, and those of many entries add up.
    # With fewer draws than dimensions, the chains have moved too little to show what the map would cost.
    if window.energy.numel() > geometry.dimension:
        tilt = gradient.mean((0, 1)).square() * window.x.var((0, 1)) * geometry.bounded
        excess = tilt - SETTINGS.free_tilt / math.sqrt(geometry.dimension)
        unmapped_cost += SETTINGS.tilt_weight * excess.clamp(min=0)
    for entries, _ in full.simplices:
        unmapped_cost[entries] = unmapped_cost[entries].mean(-1, keepdim=True)
        mapped_cost[entries] = mapped_cost[entries].mean(-1, keepdim=True)

    leave = SETTINGS.switch_ratio * unmapped_cost + SETTINGS.switch_margin < mapped_cost
    enter = SETTINGS.switch_ratio * mapped_cost + SETTINGS.switch_margin < unmapped_cost
    mapped = full.mapped & (~leave).where(current.mapped, enter)
    return current if torch.equal(mapped, current.mapped) else Chart(geometry, mapped, tails)


def _heavy_tails(x: Tensor) -> Tensor:
    """Return each entry's median, and its width if it has heavy tails, or else 0."""
    low, median, high = (x.kthvalue(math.ceil(share * len(x)), 0)[0] for share in (0.25, 0.5, 0.75))
    width = (high - low) / _QUARTILES
    return torch.stack([median, width * (x.std(0) > SETTINGS.heavy_tails * width)]).double()


def find_lost(window: Window, metric: Metric, dimension: int) -> tuple[Tensor, Tensor]:
    """Return the chains whose surroundings hold next to none of the mass, by Laplace's approximation.

    The first are still far away, stuck, or in a minor mode. The second are in a neck, where the density is
    high, but their forces show little room. In few dimensions, where the forces of a slanted mode could
    mislead, their moves must show it too. One in a mode that may matter stays, for R-hat to see.
    """
    placed = moved(metric, window.x)
    energy = window.energy.mean(0)
    spread = placed.whiten(window.x - window.x.mean(0)).square_().mean(0)
    curvature = torch.stack([placed.pull(gradient) for gradient in window.gradient]).square_().mean(0)
    # A chain's free energy is -log of the mass around it, whose width its moves or its forces show.
    by_moves = energy - spread[:, metric.axis_variances > 0].log().sum(-1) / 2
    by_forces = energy + curvature.log1p().sum(-1) / 2
    leaders = math.ceil(len(energy) / 10)
    margin = SETTINGS.lost_margin + 4 * math.sqrt(dimension)

    def lags(free_energy: Tensor) -> Tensor:
        return free_energy > free_energy.kthvalue(leaders).values + margin

    is_high = lags(energy)
    is_light = lags(by_moves)
    is_steep = lags(by_forces)
    far_away = (is_high | by_moves.isinf()) & is_light
    in_a_neck = is_steep & ~is_high & (is_light | (dimension > SETTINGS.largest_dense))
    return far_away, in_a_neck


def _nonlinearity(window: Window, jointly: bool) -> Tensor:
    """Return the variance of each entry's force that a regression on the position leaves, in its own sd."""
    x, force = ((t - t.mean((0, 1))).flatten(0, 1) for t in (window.x, window.gradient))
    spread = torch.linalg.vector_norm(x, dim=0) / math.sqrt(len(x))
    x = x.div_(spread).nan_to_num_(0.0, 0.0, 0.0)
    force = force.mul_(spread)
    if jointly:
        gram = x.T @ x + 1e-12 * len(x) * identity_like(x)  # equalities make it singular
        explained = x @ torch.linalg.solve_ex(gram, x.T @ force).result
    else:
        explained = x.mul_((x * force).mean(0))
    return force.sub_(explained).square_().mean(0).nan_to_num(math.inf)


def _winsorized(deviations: Tensor) -> Tensor:
    """Return `[steps, chains, k]` as rows, with the chains that spread far more than most scaled down."""
    sizes = torch.linalg.vector_norm(deviations, dim=(0, 2))
    limit = SETTINGS.outlying * sizes.median()
    shrink = (limit / sizes).clamp(max=1).where(limit > 0, 1.0)
    return (deviations * shrink.unsqueeze(-1)).flatten(0, 1)

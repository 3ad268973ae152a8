"""Finding a posterior's place, shape and walls, from any start and at any scale.

The surveying chains are not the sampler. They take Langevin steps in a metric that they learn, reflect off
the walls, refuse bad steps and adapt a step size each. That is robust and quick, but only roughly unbiased.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..theory import _matrix_power
from ._region import TOUCH, Region, along_metric

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]  # `[chains, d]` -> values and gradients

_WINDOW_SHARES = (4, 4, 4, 5, 6, 8, 12, 27)
_SCOUTING_SHARE = 0.3
_LEAPS = 6
_MEMORY = 10  # steps over which a scouting chain averages
_SHORTEST_WINDOW = 10
_ACCEPTANCE = 0.75
_LARGEST_ETA = 0.4  # in the learned metric
_STRETCH = 6.0  # where no force is felt, the metric is this many times the variance seen so far
_LARGEST_SCALE = 1e30  # only an improper posterior gets here
_KEPT_NORMALS = 256


class Survey(NamedTuple):
    """A posterior in coordinates w, x = center + frame w, in which it is about as wide as N(0, I)."""

    points: Tensor  # `[chains, d]`, in the set
    center: Tensor  # `[d]`
    frame: Tensor  # `[d, k]`
    coframe: Tensor  # `[k, d]`, with w = coframe (x - center)
    covariance: Tensor  # `[k, k]`
    stiffness: Tensor  # `[k, k]`: the mean curvature, walls included
    gradient: Tensor  # `[d]`: the potential's mean gradient, in x
    slopes: Tensor  # `[n, k]`: the gradients seen, less their mean
    hessian: Tensor  # `[k, k]`: the potential's own curvature
    white_frame: (
        Tensor  # `[d, k]`: the best frame for a sampler, between the covariance's and the stiffness's
    )
    crossings: Tensor  # `[n, d]`: some points that stepped over a wall
    normals: Tensor  # `[n, d]`: the walls' unit normals there
    wall_density: float  # the posterior's density on the walls, summed, in units of its width across each


class _Window(NamedTuple):
    """What the chains saw, `[steps, chains, ...]`."""

    x: Tensor
    gradients: Tensor  # in w
    forces: Tensor  # in w: the gradients, reversed across a wall that was hit
    proposals: Tensor
    excess: Tensor
    eta: Tensor


def survey(evaluate: Evaluate, region: Region, start: Tensor, steps: int) -> Survey:
    """Run the chains from `start` `[chains, d]`, for `steps` evaluations."""
    walkers = _Walkers(evaluate, region, start)
    scouting = int(_SCOUTING_SHARE * steps)
    walkers.leave_corners(min(_LEAPS, scouting // 5))
    walkers.scout(scouting)
    lengths = _window_lengths(steps - scouting - walkers.evaluations)
    for index, length in enumerate(lengths):
        early = 2 * index < len(lengths) - 1
        window = walkers.walk(length, gain=2.0 if early else 0.5)
        if index < len(lengths) - 1:
            walkers.learn_metric(window, _STRETCH if early else 1.5)
            walkers.rescue_stragglers(window)
    return _summarize(walkers, window)


def record_every(steps: int, chains: int, d: int) -> int:
    """Return the spacing that keeps a window's record small, but large enough for d x d estimates."""
    return max(1, min(steps // 4, steps * chains // max(20_000, 40 * d)))


class _Walkers:
    def __init__(self, evaluate: Evaluate, region: Region, start: Tensor) -> None:
        self.evaluate, self.region = evaluate, region
        self.frame, self.coframe = region.basis, region.basis.T
        self.evaluations = 0
        self.x, self.value, self.gradient = self._finite_start(region.project(start))
        self.eta = torch.full_like(self.x[:, :1], _LARGEST_ETA)
        self.far = 4 + 3 * math.sqrt(len(self.coframe))  # more than the potential varies at equilibrium

    def _finite_start(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A density may vanish on a wall, so move such starts inward."""
        for share in (1e-2, 0.1, 1.0, None):
            value, gradient = self.evaluate(x)
            self.evaluations += 1
            bad = ~(value + gradient.sum(-1)).isfinite()
            if not bad.any():
                return x, value, gradient
            if share is not None:
                # The jitter leaves a point where only the gradient is undefined, such as a norm's origin.
                inward = (
                    self.region.interior + 1e-3 * self.region.random(*x.shape) @ self.frame @ self.coframe
                )
                goal = inward.where(self.region.project(inward) == inward, self.region.interior)
                if self.region.constraint is None:
                    goal = x + inward - self.region.interior
                x = self.region.project(x.lerp(goal, share)).where(bad.unsqueeze(-1), x)
        chain = int(bad.nonzero()[0])
        raise ValueError(
            f"The potential or its gradient is not finite at the start of chain {chain}, nor near it (the "
            f"potential is {float(value[chain])}). Start elsewhere, or pass a constraint where it is finite."
        )

    def leave_corners(self, leaps: int) -> None:
        """Leap toward the middle of the set, at growing scales, where that costs little potential.

        In a sharp corner a chain could take only steps that are far smaller than its distance from the tip.
        """
        region, size = self.region, max(1.0, float(self.x.abs().max()))
        for leap in range(leaps if region.constraint is not None else 0):
            reach = 10.0 ** (leap - 2) * size
            ends = [region.project(self.x + reach * region.random(*self.x.shape)) for _ in range(4)]
            x = torch.stack([self.x, *ends]).mean(0)
            value, gradient = self.evaluate(x)
            self.evaluations += 1
            self._accept(
                x, value, gradient, ((value + 0 * gradient.sum(-1) - self.value).abs() < 1).unsqueeze(-1)
            )

    def scout(self, steps: int) -> None:
        """Let each chain find a unit for each axis as it goes, by `learn_metric`'s rule. Then pool them."""
        slope = self.gradient @ self.frame
        units = (100 + slope.abs()).rsqrt()
        means = torch.stack([self.x @ self.coframe.T, slope])
        variances = torch.stack([units.square() / _STRETCH, 0 * units])
        for _ in range(steps):
            seen = self._step(2.0, units)
            deviations = torch.stack([seen.x @ self.coframe.T, seen.forces]) - means
            means = means + deviations / _MEMORY
            variances = variances.lerp(deviations.square(), 1 / _MEMORY)
            wanted = _axis_units(variances[0], variances[1], _STRETCH)
            units = wanted.where(wanted > 0, units).clamp(units / 2, units * 2).clamp(max=_LARGEST_SCALE)
        pooled = units.median(0)[0]
        self._change_frame(pooled, torch.eye(len(pooled)).to(pooled))
        self.eta = self.eta * (units / pooled).amin(-1, keepdim=True).square().clamp(max=1)

    def walk(self, steps: int, gain: float) -> _Window:
        every, records = record_every(steps, *self.x.shape), []
        for step in range(steps):
            record = self._step(gain, 1.0)
            if (steps - 1 - step) % every == 0:
                records.append(record)
        # The chains spend the start of a window adjusting to the new metric.
        return _Window(*map(torch.stack, zip(*records[len(records) // 4 :], strict=True)))

    def _step(self, gain: float, units: Tensor | float) -> _Window:
        eta, frame, region = self.eta * units**2, self.frame, self.region
        slope, spread = self.gradient @ frame, (2 * eta).sqrt()
        move = spread * region.random(*slope.shape) - eta * slope
        x = proposal = self.x + move @ frame.T
        excess, stranded = torch.zeros_like(x), None
        if region.constraint is not None:
            x, excess = region.split(proposal)
            reach = (spread.expand_as(slope).square() @ frame.T.square()).sqrt()
            excess = excess * (excess.abs() > TOUCH * reach).any(-1, keepdim=True)
            if excess.any():
                x, stranded = region.mirror(
                    proposal - 2 * along_metric(excess, frame, units) @ frame.T, reach
                )
        value, gradient = self.evaluate(x)
        taken, new_slope, rise = (x - self.x) @ self.coframe.T, gradient @ frame, value - self.value

        # Metropolis's ratio, were there no walls. Far from the mode only the potential's rise counts.
        log_ratio = ((slope + new_slope) * (taken / 2 + eta / 4 * (slope - new_slope))).sum(-1) - rise
        chance = log_ratio.clamp(max=0).exp().where(rise > -self.far, 1.0)
        usable = (rise < self.far) & log_ratio.isfinite()
        chance = chance.where(usable if stranded is None else usable & ~stranded, 0.0).unsqueeze(-1)
        accepted = torch.special.ndtr(region.random(len(x), 1)) < chance

        self._accept(x, value, gradient, accepted)
        used = self.eta
        self.eta = (used * (gain * (chance - _ACCEPTANCE)).exp()).clamp(1 / _LARGEST_SCALE, _LARGEST_ETA)
        force = slope = new_slope.where(accepted, slope)
        if stranded is not None:
            # A constant force against a wall confines as curvature does.
            normal = functional.normalize((move - taken) / units, dim=-1) * excess.any(-1, keepdim=True)
            force = slope - 2 * normal * (normal * slope * units).sum(-1, keepdim=True) / units
        return _Window(self.x, slope, force, proposal, excess, used)

    def learn_metric(self, window: _Window, stretch: float) -> None:
        """Take the metric S with S G S = C, for the covariances C of the points and G of the forces.

        On a Gaussian that is the inverse Hessian, however little the chains have moved. Across the walls that
        they met it is kept below `stretch` C, since a flat potential says nothing.
        """
        points, forces = _centered(window.x @ self.coframe.T, window.forces)
        typical = float(self.eta.median())
        trust = 1 / (1 + (3 * points.shape[1] / len(points)) ** 4)
        # A short or slow walk sees less than the whole variance.
        stretch *= 1 + 3 / (typical * len(window.x))
        scales = _axis_units(points.square().mean(0), forces.square().mean(0), stretch).clamp(min=1e-3)
        if not self.frame.abs().max() * scales.max() < _LARGEST_SCALE:
            return
        spread, pull = (_moment(part, part) for part in (points / scales, forces * scales))
        spread, pull = (part.diagonal().diag().lerp(part, trust) for part in (spread, pull))
        root = _matrix_power(spread, 0.5, low=1e-12)
        normals = functional.normalize(
            window.excess.flatten(0, 1) @ self.frame * scales @ root, dim=-1, eps=1e-300
        )
        walls = _matrix_power(_moment(normals, normals) * 100 * len(scales), 1, high=1) / stretch**2
        metric = root @ _matrix_power(root @ pull @ root + walls, -0.5, low=stretch**-6) @ root
        self._change_frame(scales, _matrix_power(metric, 0.5, low=1e-4, high=1e4))
        self.eta = (self.eta / typical).clamp(max=1) * _LARGEST_ETA / len(scales) ** (1 / 3)

    def rescue_stragglers(self, window: _Window) -> None:
        """Move the chains that are far above the others, and still on a slope, to where the others are.

        A chain that has settled in another mode stays, so that the mixing check can see it.
        """
        sloping = (window.forces.mean(0).abs() > 5 * window.forces.std(0)).any(-1)
        leading = self.value.kthvalue(math.ceil(len(self.value) / 10))[0]
        lost = sloping & (self.value > leading + 2 * self.far)
        leaders = (self.value <= leading + self.far).nonzero().squeeze(-1)
        index = torch.arange(len(lost), device=lost.device)
        index = leaders[index % len(leaders)].where(lost, index)
        self.x, self.value, self.gradient, self.eta = (
            t[index] for t in (self.x, self.value, self.gradient, self.eta)
        )

    def _accept(self, x: Tensor, value: Tensor, gradient: Tensor, accepted: Tensor) -> None:
        self.x, self.gradient = x.where(accepted, self.x), gradient.where(accepted, self.gradient)
        self.value = value.where(accepted.squeeze(-1), self.value)

    def _change_frame(self, scales: Tensor, turn: Tensor) -> None:
        self.frame = self.frame * scales @ turn
        self.coframe = torch.linalg.solve(turn, self.coframe / scales.unsqueeze(-1))


def _axis_units(point_variance: Tensor, force_variance: Tensor, stretch: float) -> Tensor:
    return (point_variance / force_variance).sqrt().fmin(stretch * point_variance).sqrt()


def _summarize(walkers: _Walkers, window: _Window) -> Survey:
    coordinates = (window.x - (center := window.x.mean((0, 1)))) @ walkers.coframe.T
    points, gradients = _centered(coordinates, window.gradients)
    within = _moment(points, points)
    steps = float(window.eta.median()) * len(window.x)
    effective = len(points) * min(1.0, float(window.eta.median()))
    # Each chain is taken about its own mean, as it may be in a mode of its own. That hides some variance.
    covariance = _shrunk(within * (1 + min(2 / steps, 10)), effective)
    root, inverse_root = _matrix_power(covariance, 0.5), _matrix_power(covariance, -0.5)
    # E[g g'] is the mean Hessian, and at least inv(C), unless walls do the confining.
    pull = _shrunk(root @ _moment(gradients, gradients) @ root, effective)
    stiffness = inverse_root @ _matrix_power(pull, 1, low=1) @ inverse_root
    spread = within + covariance * len(covariance) / len(points)
    slope = root @ torch.linalg.solve(spread, _moment(points, gradients)) @ root
    hessian = inverse_root @ _matrix_power((slope + slope.T) / 2, 1, high=1) @ inverse_root

    excess, sigma = window.excess.flatten(0, 1), (2 * window.eta).sqrt().flatten()
    depths = along_metric(excess, walkers.frame).norm(dim=-1)
    # Steps of deviation sigma from a density rho overshoot a wall with E[depth^2] = 0.266 rho sigma^3.
    density = (
        float(depths.square().sum() / sigma.pow(3).sum()) / 0.266 * float(covariance.diagonal().mean().sqrt())
    )
    hits = depths.nonzero().flatten()
    hits = hits[:: math.ceil(len(hits) / _KEPT_NORMALS) or 1]
    return Survey(
        walkers.x,
        center,
        walkers.frame,
        walkers.coframe,
        covariance,
        stiffness,
        window.gradients.mean((0, 1)) @ walkers.coframe,
        gradients,
        hessian,
        walkers.frame @ root @ _matrix_power(pull, -0.25, low=1),
        window.proposals.flatten(0, 1)[hits],
        functional.normalize(excess[hits], dim=-1, eps=1e-300),
        density,
    )


def _centered(points: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
    """Return both as `[n, k]`, about each chain's own mean, with the rare huge forces tamed."""
    points, forces = (points - points.mean(0)).flatten(0, 1), (forces - forces.mean(0)).flatten(0, 1)
    sizes = forces.norm(dim=-1, keepdim=True)
    limit = 2 * sizes.flatten().kthvalue(math.ceil(0.98 * len(sizes)))[0]
    weights = (limit / sizes).clamp(max=1).where((sizes > 0) & (limit > 0), 1.0)
    return points * weights, forces * weights


def _moment(first: Tensor, second: Tensor) -> Tensor:
    return first.T @ second / len(first)


def _shrunk(matrix: Tensor, effective: float) -> Tensor:
    """Pull a covariance toward a multiple of I, by as much as sampling error can explain."""
    k, level = len(matrix), float(matrix.diagonal().mean())
    sphere = level * torch.eye(k).to(matrix)
    error = (k * level) ** 2 / effective
    share = min(1.0, error / max(float((matrix - sphere).square().sum()), 1e-300))
    return _matrix_power(matrix.lerp(sphere, share), 1, low=max(0.05 * level, 1e-2))


def _window_lengths(steps: int) -> list[int]:
    shares = list(_WINDOW_SHARES)
    while len(shares) > 1 and steps * min(shares) < _SHORTEST_WINDOW * sum(shares):
        shares.remove(min(shares))
    lengths = [steps * share // sum(shares) for share in shares]
    lengths[-1] += steps - sum(lengths)
    return lengths

"""The chains of `sample`: a `PNSGLD`, and the gradient that it is handed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..optimizer import PNSGLD
from ..skews import Dense, Skew
from ..theory import _continuous_lyapunov, _matrix_power
from ._region import TOUCH, Region, along_metric
from ._survey import Evaluate, Survey, record_every

# A wall's variance delta / 2, over the variance of a step across it: the noise's part and the drift's.
_WALL_NOISE, _WALL_DRIFT = 1.4, 6.0
_INWARD = 1e-3  # a density may vanish on the wall, so the potential is evaluated this much nearer the center
SOFTEST = 3.0  # the most that a wall's variance may exceed what it needs
_BATCHES = 5
_WORTH_FUSING = 2**13  # entries; below this, loading the CPU kernel costs more than it saves
_CLIP = 4.5  # a drift is cut short if it exceeds both the noise and this many of its own deviations


@dataclass
class Setting:
    """Coordinates z with x = center + frame z, that make the mean curvature diagonal, and a step there."""

    frame: Tensor  # `[d, k]`
    coframe: Tensor  # `[k, d]`
    curvatures: Tensor  # `[k]`
    factors: Tensor  # `[d]`, from `Region.factors`
    eta: float = 0.0
    matrix: Tensor | None = None  # J in z, at the center
    given: Skew | None = None  # a user's J in z, which may vary with z and so is not extrapolated
    mirrored: bool = False  # the walls reflect, as with delta = eta

    @property
    def mixer(self) -> Tensor:
        identity = torch.eye(len(self.curvatures)).to(self.frame)
        return identity if self.matrix is None else identity + self.matrix


class Kept(NamedTuple):
    draws: Tensor  # `[chains, n, d]`
    inside: Tensor  # `[chains, n]`


class Observation(NamedTuple):
    """How a stretch of the run went. The shares are of all chains and steps."""

    bias: float  # the relative error of the standard deviation in the worst direction
    certain_bias: float  # as much of it as chance cannot explain
    inside: float
    walls_crossed: float  # the mean number of walls that a chain is beyond
    clipped: float
    undefined: float  # the potential or its gradient was not finite, and the step was taken back


class Chains:
    """Penalized nonreversible Langevin chains that evaluate the potential only inside the set.

    Three things make the gradient that the sampler is handed differ from that under `keep_feasible`:

    - The chains move in the set's affine hull, so equalities hold exactly.
    - At a point x outside, the potential is evaluated at a point y of the set, and the Hessian carries its
      gradient back to x. That is a true gradient for a quadratic, so J leaves the target alone.
    - J multiplies (3 g_k - g_{k-1}) / 2. With averaged noise, this cancels the step's first-order bias.
    """

    def __init__(self, evaluate: Evaluate, region: Region, survey: Survey, seed: int) -> None:
        self.evaluate, self.region, self.survey, self.seed = evaluate, region, survey, seed
        self.x = survey.points
        self._inside = self._everywhere = torch.ones_like(self.x[:, 0], dtype=torch.bool)
        self._spread = survey.frame @ _matrix_power(survey.covariance, 0.5)
        self._hessian = survey.coframe.T @ survey.hessian @ survey.coframe

    def use(self, setting: Setting) -> None:
        """Go on from the present points with another setting."""
        self.setting, self.seed = setting, self.seed + 1
        eta, mixer = setting.eta, setting.mixer
        self.z = ((self.x - self.survey.center) @ setting.coframe.T).contiguous().requires_grad_()
        self.skew = setting.given or (None if setting.matrix is None else Dense(setting.matrix))
        self.sampler = PNSGLD(
            [self.z],
            eta,
            num_data=1,
            skew=self.skew,
            chains=len(self.z),
            # Averaged noise would push a reflected chain straight back into the wall.
            noise="euler" if setting.mirrored else "averaged",
            seed=self.seed,
            fused=None if self.z.numel() >= _WORTH_FUSING else False,
            check_finite=False,
        )
        self._lead = None
        if setting.matrix is not None and setting.given is None:
            self._lead = torch.linalg.solve(mixer, setting.matrix).T / 2
        drift, identity = eta * mixer * setting.curvatures.sqrt(), torch.eye(len(mixer)).to(mixer)
        gauge = eta * mixer.T @ _matrix_power(_CLIP**2 * drift @ drift.T + 2.4 * eta * identity, -0.5)
        self._gauge = gauge / (1 + 2 * setting.curvatures @ gauge.square().sum(-1)).sqrt()
        self.wall_variance = wall_variance(setting, self.survey)
        self._unit = math.sqrt(eta) * setting.frame.norm(dim=-1)
        self._before: tuple[Tensor, Tensor, Tensor] | None = None

    def run(self, steps: int, kept: Kept | None = None, thin: int = 1) -> Observation:
        """Take `steps` steps, and write every `thin`-th point into `kept`."""
        every = record_every(steps, *self.x.shape)
        self._counts = dict.fromkeys(("outside", "walls", "clipped", "undefined"), 0.0)
        records: list[tuple[Tensor, ...]] = []
        z, handed = self.z.detach(), None
        for step in range(steps):
            gradient = self._gradient(z, step % every == 0)
            previous, handed = handed, gradient
            if self._lead is not None and self._before is not None:
                handed = torch.addmm(gradient, gradient - self._before[2], self._lead)
            self._before = z.clone(), self.x, gradient
            self.z.grad = handed
            self.sampler.step()
            if previous is not None and step % every == 0:
                records.append((self._before[0], z.clone(), gradient, handed, previous))
            if kept is not None and (step + 1) % thin == 0:
                kept.draws[:, step // thin], kept.inside[:, step // thin] = self.x, self._inside
        outside, walls, clipped, undefined = (count / (steps * len(z)) for count in self._counts.values())
        return Observation(*self._bias(records), 1 - outside, walls, clipped * every, undefined)

    def _gradient(self, z: Tensor, recorded: bool) -> Tensor:
        """Return the gradient in z. It may move z: off a mirror, or back from an undefined potential."""
        setting, center = self.setting, self.survey.center
        x = torch.addmm(center, z, setting.frame.T)
        near, rows = x, None
        if setting.mirrored:
            x, stranded = self.region.mirror(x, self._unit)
            near = x = x.lerp(center, _INWARD * stranded.unsqueeze(-1).to(x))
            z.copy_((x - center) @ setting.coframe.T)
        elif self.region.constraint is not None:
            x, near, rows, push = self._locate(x)
        value, force = self.evaluate(
            near if self.region.constraint is None else near.lerp(center, _INWARD**2)
        )
        if rows is not None:
            force = force.addmm(x - near, self._hessian)
        inside = self._everywhere if rows is None else self._everywhere.index_fill(0, rows, False)
        gradient = force @ setting.frame
        lengths = torch.linalg.vector_norm(gradient @ self._gauge, dim=-1) + 0 * value
        longest = float(lengths.max())
        if not longest <= 1:
            self._clip(z, x, gradient, (lengths > 1).nonzero().squeeze(-1), recorded)
        if rows is not None:
            push = push @ setting.frame  # a wall that the survey never met may be far too hard
            gradient.index_add_(
                0, rows, push / ((push @ self._gauge).norm(dim=-1, keepdim=True) / 4).clamp(min=1)
            )
        if not math.isfinite(longest):
            back = ~lengths.isfinite().unsqueeze(-1)
            self._counts["undefined"] += int(back.sum())
            start = self.survey.points
            before = self._before or ((start - center) @ setting.coframe.T, start, 0 * z)
            z.copy_(before[0].where(back, z))
            inside = (self._inside if self._before else self._everywhere).where(back.squeeze(-1), inside)
            x, gradient = before[1].where(back, x), before[2].where(back, gradient)
        self.x, self._inside = x, inside
        return gradient

    def _clip(self, z: Tensor, x: Tensor, gradient: Tensor, rows: Tensor, recorded: bool) -> None:
        """Shorten what these rows have beyond the linear model, which keeps other directions' pull."""
        frame = self.setting.frame
        linear = torch.addmm(self.survey.gradient, z[rows] @ frame.T, self._hessian) @ frame
        surplus = gradient[rows] - linear
        shares = (
            torch.linalg.vector_norm(surplus @ self._gauge, dim=-1, keepdim=True).clamp(min=1).reciprocal()
        )
        # Cutting to the limit would heat the chain; the steeper the gradient, the less it is believed.
        gradient[rows] = linear + surplus * shares * (0.4 + 0.6 * shares.square())
        if recorded:
            # Next to a wall on which the density vanishes, a cut does far less harm.
            uphill = 4 * math.sqrt(self.setting.eta) * functional.normalize(surplus, dim=-1) @ frame.T
            by_wall = (self.region.split(x[rows] + uphill)[1].abs() > TOUCH * self._unit).any(-1)
            self._counts["clipped"] += float((shares.squeeze(-1) < 1).to(x) @ (1 - 0.85 * by_wall.to(x)))

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """Return x less its rounding error, near points of the set, the rows outside and their push."""
        nearest, excess = self.region.split(x)
        push = excess / self.wall_variance
        depths = torch.linalg.vecdot(push, excess)
        weights = depths
        if self.skew is None:
            # One delta cannot suit all the walls of a thin set, so those left far too soft are hardened.
            # That push is a gradient only where a wall is flat: fewer chains may feel it, and no skew.
            reach = (excess @ self.setting.frame).square().sum(-1) * (
                SOFTEST * _WALL_NOISE * self.setting.eta
            )
            hardening = (
                (excess.square().sum(-1).square() / (reach * depths)).nan_to_num(1.0, 1.0).clamp(min=1)
            )
            push, depths = push * hardening.unsqueeze(-1), depths * hardening
            weights = depths * hardening.clamp(max=2)
        (rows,) = (depths > 1e-6).nonzero(as_tuple=True)
        if not len(rows):
            return nearest, nearest, None, push
        self._counts["outside"] += len(rows)
        self._counts["walls"] += float(weights.sum())
        # Straight back to the wall may lead far off a narrow ridge, so go back along the ridge.
        outside = x[rows]
        near = outside - along_metric(excess[rows], self._spread) @ self._spread.T
        # Moved inward first, most of these points are inside, which a projection is quick to see.
        near = self.region.project(near.lerp(self.survey.center, _INWARD)).lerp(self.survey.center, _INWARD)
        return nearest.index_copy(0, rows, outside), nearest.index_copy(0, rows, near), rows, push[rows]

    def _bias(self, records: list[tuple[Tensor, ...]]) -> tuple[float, float]:
        """Measure the step's error in the standard deviations, without knowing the target.

        The target has E[g z'] = I. In a stationary chain E[z z'] does not change, which gives the
        symmetric part of (I + J) E[g z'] - I from single steps: a surplus of heat, which the drift spreads.
        """
        setting = self.setting
        if len(records) * len(self.x) < 2 * _BATCHES or setting.mirrored:
            return 0.0, 0.0
        size = len(records) * len(self.x) // _BATCHES
        before, after, gradient, handed, previous = (
            torch.cat(part)[: _BATCHES * size].unflatten(0, (_BATCHES, size))
            for part in zip(*records, strict=True)
        )
        moved, drift, change = after - before, handed, handed - previous
        if self.skew is not None:
            drift, change = drift + self.skew(before, drift), change + self.skew(before, change)
        # The drift before is independent of this step's noise; subtracting it only removes variance.
        heat = setting.eta / 2 * drift.mT @ drift - change.mT @ (moved + setting.eta * drift)
        if self._lead is not None and setting.matrix is not None:
            heat += setting.matrix @ (gradient.mT @ moved) / 2
        spread = setting.coframe @ self._spread
        errors = _continuous_lyapunov(setting.mixer @ (spread @ spread.T).inverse(), (heat + heat.mT) / size)
        directions = torch.cat([torch.eye(len(spread)).to(spread), setting.frame])
        variances = (directions @ spread).square().sum(-1)
        shares = ((directions @ errors * directions).sum(-1) / (2 * variances))[:, variances > 0]
        if not shares.isfinite().all():
            return math.inf, math.inf
        bias, chance = shares.mean(0).abs(), shares.var(0) / _BATCHES
        margin = (2 * math.log(2 * len(spread)) * chance.maximum(chance.mean())).sqrt()
        return float(bias.max()), float((bias - margin).max().clamp(min=0))


def step_variances(setting: Setting, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return u and v `[n]` such that a wall with each normal needs the variance u eta + v eta^2."""
    along = directions @ setting.frame
    turned = along @ setting.mixer * setting.curvatures.sqrt() if setting.matrix is not None else 0 * along
    return _WALL_NOISE * along.square().sum(-1), _WALL_DRIFT * turned.square().sum(-1)


def wall_variance(setting: Setting, survey: Survey) -> Tensor:
    """Return delta / 2 for each coordinate: what the most demanding wall of its factor needs."""
    factors, eta = setting.factors, setting.eta
    variance = torch.empty_like(survey.center)
    for label in factors.unique():
        members = factors == label
        normals = survey.normals * members
        lengths = normals.norm(dim=-1, keepdim=True)
        normals = (normals / lengths)[lengths.squeeze(-1) > 1e-9]
        if not len(normals):
            normals = torch.diag(members.to(variance))[members]
        u, v = step_variances(setting, normals)
        variance[members] = (u * eta + v * eta**2).max()
    # A coordinate that an equality fixes needs no wall.
    return variance.where(variance > 1e-24 * variance.max(), variance.max())

"""From one group's measurements to its eta, delta and skew.

The models are in units where the temperature is 1: x / sqrt(T) takes the same steps.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linalg import identity_like, matrix_power
from ..constraints import on_host
from ..skews import Paired, planes
from ..step import default_softness
from ._planner import Model, Setting
from ._probe import Curvature
from ._region import Region, Truncation

TUNED_DELTA = "tuned_delta"  # a group's entry, which tells a delta that `tune` chose from one that was given
_FLAT = 1e7  # beyond this condition number, the lowest curvature may be rounding
_WALLS_CROSSED = 0.7  # on average, so that about half of the draws are inside


class Decision(NamedTuple):
    plan: Setting
    plain: Setting  # the best with no skew
    skew: Paired | None
    delta: float | None  # None: the default
    knows_slowest: bool
    reasons: list[str]

    def backed_off(self) -> "Decision":
        """Return a safer decision: half the skew and half the step, then no skew, then smaller steps."""
        plan = self.plan
        plain = self.plain
        skew = self.skew
        if skew is not None and 8 * plan.time < plain.time:
            skew = Paired(skew.slow, skew.fast, skew.coefficients / 2)
            plan = plan._replace(eta=plan.eta / 2, time=8 * plan.time)
        else:
            eta = min(plan.eta, plain.eta) / (3 if skew is None else 2)
            plan = plain = plain._replace(eta=eta, time=plain.time * plain.eta / eta)
            skew = None
        return self._replace(plan=plan, plain=plain, skew=skew)


class Decider:
    """Plans for one group, within `tolerance`."""

    def __init__(
        self, options: dict[str, Any], local: Curvature, tolerance: float, wants_skew: bool, is_coupled: bool
    ) -> None:
        self.options = options
        self.local = local
        self.tolerance = tolerance
        self.wants_skew = wants_skew
        self.is_coupled = is_coupled
        self.has_walls = options["constraint"] is not None
        is_given = self.has_walls and options["delta"] != options.get(TUNED_DELTA)
        self.given: float | None = options["delta"] if is_given else None
        self.reasons = [] if self.given is None else ["delta was given, so it is kept."]
        if local.noise_peak:
            ratio = local.noise_peak / (local.stiffness * local.temperature)
            self.reasons.append(f"The minibatch noise is {ratio:.3g} times the gradient's own variance.")

    def from_extremes(self, outliers: tuple[Tensor, Tensor] | None) -> Decision:
        """Decide for a large group, from its stiffest direction and from `outlying_directions`."""
        local = self.local
        skew = None
        self.reasons.insert(0, f"The largest curvature is {local.stiffness:.3g}.")
        stiffest = torch.tensor([local.stiffness], dtype=torch.float64, device="cpu")
        curvatures = stiffest if outliers is None else outliers[0]
        # The noise of a likelihood's gradient is proportional to the curvature; the rest is spread evenly.
        even = local.noise_norm**2 / local.direction.shape[1] if outliers else 0.0
        proportional = local.noise_peak * curvatures / curvatures[-1]
        noise = proportional.clamp(min=min(even, local.noise_peak)).diag()
        model = self._model(curvatures, noise, self.given or math.inf)
        plan = plain = model.plain()
        if outliers is not None:
            plan = model.best(plain, sizes=(2,))
        if outliers is not None and plan.skew is not None:
            k = len(curvatures) // 2
            directions = outliers[1]
            skew = Paired(directions[:k], directions[k:].flip(0), plan.skew.flip(1).diagonal()[:k])
        elif self.wants_skew:
            self.reasons.append("No few slow directions lie well below the rest, so a skew cannot help.")
        return Decision(plan, plain, skew, self.given, outliers is not None, self.reasons)

    def from_hessian(self, hessian: Tensor, concave: Tensor, basis: Tensor, region: Region) -> Decision:
        """Decide for a small group, from `dense_hessian` along `basis`."""
        local = self.local
        curvature = hessian
        softest = math.inf
        meets_walls = False
        if self.has_walls:
            center = on_host(local.x).mean(0)
            temperature = local.temperature
            seen = region.truncate(center, local.gradient / temperature, hessian / temperature)
            meets_walls = len(seen.normals) > 0
            if meets_walls:
                # Walls make up whatever curvature the potential lacks to explain so narrow a spread.
                explained = seen.root.T @ hessian @ seen.root / temperature
                walls = matrix_power(identity_like(explained) - explained, 1) * temperature
                inverse = torch.linalg.pinv(seen.root)
                curvature = hessian + inverse.T @ walls @ inverse
            softest = self._softest_wall(hessian, seen, region, center)
        softest = self.given or softest

        # Under keep_feasible, a J that crossed an equality would change the target, so it stays in the hull.
        model, axes = self._dense_model(curvature, region.basis, softest)
        condition = float(model.curvatures[-1] / model.curvatures[0])
        self.reasons.insert(0, f"The curvature, walls included, has condition number {condition:.3g}.")
        is_concave = ((axes.T @ concave @ axes).diagonal() >= model.curvatures / 2).any()
        is_bowl = condition < _FLAT and not is_concave
        if not is_bowl:
            self.wants_skew = False
            self.reasons.append("The potential is flat or concave in some direction, so no skew is modelled.")
        plan = plain = model.plain()
        delta = self.given
        if self.wants_skew:
            plan = model.best(plain)
        if self.wants_skew and region.has_equalities and not self.options["keep_feasible"]:
            # The penalty makes the directions across the equalities stiff, and J can borrow that stiffness.
            across = identity_like(basis) - region.basis @ region.basis.T
            fixed = self.given or default_softness(0.0) * plain.eta
            stiffened = curvature + 2 / fixed * across
            whole, whole_axes = self._dense_model(stiffened, basis, fixed if meets_walls else math.inf)
            borrowing = whole.best(plain)
            if borrowing.time < plan.time:
                plan = borrowing
                axes = whole_axes
                delta = fixed
        skew = None
        if plan.skew is not None:
            slow, fast, coefficients = planes(plan.skew)
            skew = Paired(slow @ axes.T, fast @ axes.T, coefficients)
        elif self.wants_skew:
            self.reasons.append("No skew is predicted to help.")
        return Decision(plan, plain, skew, delta, is_bowl, self.reasons)

    def _softest_wall(self, hessian: Tensor, seen: Truncation, region: Region, center: Tensor) -> float:
        """Return the largest delta that keeps enough draws inside, and the bias within tolerance."""
        temperature = self.local.temperature
        normals = seen.normals
        spread = seen.root
        hardness = [0.0]  # lower bounds on 2 / delta
        if len(normals):
            widths = (normals @ spread).norm(dim=-1)
            density = float((seen.wall_density / widths).mean())
            hardness.append(temperature * math.pi / 2 * (density / _WALLS_CROSSED) ** 2)
            if self.options["keep_feasible"]:
                # The gradient at P(x) lacks H (x - P(x)). Its part along the normal only softens the wall.
                lack = normals @ hessian @ spread
                unit = normals @ spread / widths.unsqueeze(-1)
                lack = lack - unit * (lack * unit).sum(-1, keepdim=True)
                error = float((lack.norm(dim=-1) / widths).mean())
                hardness.append(seen.wall_density * error / self.tolerance)
        if region.has_equalities and not self.options["keep_feasible"]:
            # The potential's force holds the chain off the equalities, where the slope along them differs.
            force = self.local.gradient + hessian @ (seen.mean - center)
            force = force - region.basis @ (region.basis.T @ force)
            hardness.append(float((force @ hessian @ spread).norm()) / temperature / self.tolerance)
            across = hessian - region.basis @ (region.basis.T @ hessian)
            coupling = float(torch.linalg.matrix_norm(across @ spread, 2))
            hardness.append(coupling**2 / temperature / (2 * self.tolerance))
        return 2 / max(hardness) if max(hardness) else math.inf

    def _dense_model(self, curvature: Tensor, basis: Tensor, softest: float) -> tuple[Model, Tensor]:
        values, vectors = torch.linalg.eigh(basis.T @ curvature @ basis)
        axes = basis @ vectors
        least = max(1e-12 * float(values[-1]), 1e-6 * self.local.stiffness if values[-1] <= 0 else 0.0)
        return self._model(values.clamp(min=least), (axes.T @ self.local.noise @ axes), softest), axes

    def _model(self, curvatures: Tensor, noise: Tensor, softest: float) -> Model:
        local = self.local
        largest = float(curvatures[-1])
        averaged = self.options["noise"] == "averaged"

        def wall_limit(skew: Tensor) -> float:
            return softest / default_softness(float(torch.linalg.norm(skew, 2)), self.options["momentum"])

        return Model(
            curvatures,
            # The measured stiffness includes the coupling to other groups, which adds to the bias.
            self.tolerance * (min(1.0, largest / local.stiffness) if self.is_coupled else 1.0),
            gradient_noise=noise / local.temperature if local.noise_peak else None,
            momentum=self.options["momentum"],
            averaged=averaged,
            # Half of the stable range at most; less with averaged noise, which shows no bias on a Gaussian.
            stability=min(0.5 if averaged else 1.0, largest / local.peak),
            wall_limit=wall_limit if softest < math.inf else None,
        )

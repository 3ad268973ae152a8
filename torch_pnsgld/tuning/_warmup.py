"""From a survey to the coordinates, the skew and the step size of `sample`."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..skews import Skew
from ..theory import _matrix_power
from ._chains import SOFTEST, Chains, Observation, Setting, step_variances
from ._planner import Model, Plan
from ._region import Region
from ._survey import Survey

TOLERANCE = 0.03  # for the relative error of a standard deviation
CLIPPED = 0.01  # the share of steps whose drift may be cut short
_WALLS_CROSSED = 1.0  # on average, so that about 1 / e of the draws are inside
_FEWEST_INSIDE = 0.25
_MIRROR_REACH = 0.04  # a mirror's bias is of first order in eta
_MANY_WALLS = 4.0  # as a wall density; a half-normal coordinate has 0.5
_HOPELESS_CONDITION = 1e4
_SLOW = 150  # steps per effective sample
_TRIALS = 8


class Choice(NamedTuple):
    setting: Setting
    time: float  # predicted steps per effective sample
    plain_time: float  # the same with no skew
    reason: str = ""
    handicap: float = 0.0  # it competes as if its time were at least this

    def scaled(self, factor: float) -> "Choice":
        setting = dataclasses.replace(self.setting, eta=self.setting.eta * factor)
        plain_time = self.plain_time / (factor if setting.matrix is None else 1)
        return self._replace(setting=setting, time=self.time / factor, plain_time=plain_time)

    @property
    def cost(self) -> float:
        return max(self.time, self.handicap)


class _InFrame(Skew):
    """A user's skew, seen from orthonormal coordinates."""

    def __init__(self, skew: Skew, center: Tensor, frame: Tensor) -> None:
        super().__init__()
        self.skew, self.center, self.frame = skew, center, frame

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        return self.skew(self.center + x @ self.frame.T, v @ self.frame.T) @ self.frame

    def norm_bound(self, d: int) -> float:
        return self.skew.norm_bound(len(self.frame))


def candidates(
    survey: Survey, region: Region, skew: Skew | Literal["auto"] | None, whiten: bool | None
) -> tuple[list[Choice], list[str]]:
    """Return the settings worth a trial, by the survey's Gaussian model, and some findings."""
    factors = _factors(survey, region)
    own = _diagonalized(survey, region.basis, factors)
    condition = float(own.curvatures[-1] / own.curvatures[0])
    findings = [f"The curvature, walls included, has condition number {condition:.3g}."]
    if region.has_equalities:
        findings.append(
            f"The chains move in the {region.basis.shape[1]} dimensions that the equalities leave."
        )
    if isinstance(skew, Skew):
        return [_with_given(own, survey, skew)], findings

    choices = []
    if whiten is False or (whiten is None and condition < _HOPELESS_CONDITION):
        choices = _planned(own, survey)
    # The user's coordinates are judged with a skew, so that `skew=None` switches off nothing else.
    if whiten is not False and (skew or len(choices) < 2 or choices[1].time > _SLOW):
        reason = "The coordinates are whitened" + (
            ", as asked." if whiten else ": in yours, mixing is too slow."
        )
        for choice in _planned(_diagonalized(survey, survey.white_frame, factors), survey):
            choices.append(choice._replace(reason=reason, handicap=_SLOW if whiten is None else 0.0))
    if survey.wall_density > _MANY_WALLS:
        choices.append(_mirrored(survey, region, 0 * factors if whiten is False else factors))
    return [choice for choice in choices if skew or choice.setting.matrix is None], findings


def calibrate(chains: Chains, choices: list[Choice], steps: int) -> tuple[Choice, list[str]]:
    """Try the best choice, and shrink its eta until it is as accurate as promised, or another is better."""
    count = max(1, min(_TRIALS, steps // 40))
    levels, causes = [1.0] * len(choices), [""] * len(choices)
    tried: set[int] = set()

    def best(among: Iterable[int]) -> int:
        return min(among, key=lambda i: (choices[i].scaled(levels[i]).cost, choices[i].time / levels[i]))

    for trial in range(count):
        closing = trial >= count - 2  # too late to check a new choice or a larger step
        index = best(tried if closing and tried else range(len(choices)))
        tried.add(index)
        chains.use(choices[index].scaled(levels[index]).setting)
        factor, cause = _correction(chains.run((steps + trial) // count))
        if factor < 0.5:  # the chains may be far astray, and the next trial would take the blame
            chains.x = chains.survey.points
        if factor < 1:
            causes[index] = cause
        if factor < 1 or not closing:
            levels[index] = min(1.0, max(levels[index] * factor, 1e-3))
    index = best(tried)
    choice = choices[index].scaled(levels[index])
    chains.use(choice.setting)
    reasons = [choice.reason] if choice.reason else []
    if levels[index] < 0.95:
        reasons.append(f"A trial {causes[index]}, so the step is {levels[index]:.2g} of the model's.")
    return choice, reasons


def _correction(seen: Observation) -> tuple[float, str]:
    """Return the factor for eta that the most pressing symptom calls for, and that symptom."""
    tiny = 1e-9
    factors = {
        "showed more bias than the model": (0.8 * TOLERANCE / max(seen.certain_bias, tiny)) ** 0.7,
        "met very steep or undefined gradients": (CLIPPED / max(seen.clipped + seen.undefined, tiny)) ** 0.5,
        "left few draws inside": min(
            (_WALLS_CROSSED / max(seen.walls_crossed, tiny)) ** 1.2,
            (seen.inside / _FEWEST_INSIDE) ** 0.7 + 0.1,
        ),
    }
    cause = min(factors, key=factors.__getitem__)
    return min(max(factors[cause], 0.2), 1.3), cause


def _factors(survey: Survey, region: Region) -> Tensor:
    scales = survey.frame.norm(dim=-1)
    moving = scales > 1e-12 * scales.max()
    if region.constraint is None or scales.max() < 2 * scales[moving].min():
        return torch.zeros_like(scales, dtype=torch.long)
    far = survey.center + 4 * region.random(8, survey.frame.shape[1]) @ survey.frame.T
    crossings = survey.crossings[:: math.ceil(len(survey.crossings) / 8) or 1]
    return region.factors(torch.cat([crossings, far]), scales.where(moving, scales.max()))


def _diagonalized(survey: Survey, frame: Tensor, factors: Tensor) -> Setting:
    """Turn `frame` `[d, k]` so that the mean curvature is diagonal in it, and ascending."""
    inner = survey.coframe @ frame
    _, roots, turn = torch.linalg.svd(_matrix_power(survey.stiffness, 0.5) @ inner)
    roots, turn = roots.flip(0), turn.flip(0)
    coframe = turn @ torch.linalg.solve(inner, survey.coframe)
    return Setting(frame @ turn.T, coframe, roots.square().clamp(min=1e-30 * float(roots[-1]) ** 2), factors)


def _variances(survey: Survey, directions: Tensor) -> Tensor:
    along = directions @ survey.frame
    return (along @ survey.covariance * along).sum(-1)


def _peak_curvature(setting: Setting, survey: Survey) -> float:
    """Return a curvature that is rarely exceeded. One that varies gives the gradients heavy tails."""
    squares = (survey.slopes @ (survey.coframe @ setting.frame)).square()
    kurtosis = squares.square().mean(0) / squares.mean(0).square()
    variation = (kurtosis / 3 - 1 - 8 / math.sqrt(len(squares))).nan_to_num(0.0).clamp(min=0).sqrt()
    return float((squares.mean(0) * 3 * variation + setting.curvatures).max())


def _model(setting: Setting, survey: Survey) -> Model:
    widths = _variances(survey, survey.normals)
    labels = setting.factors[survey.normals.abs().argmax(-1)]
    alike = labels == labels.unsqueeze(-1)

    def wall_limit(matrix: Tensor) -> float:
        u, v = step_variances(dataclasses.replace(setting, matrix=matrix.to(widths)), survey.normals)
        # The walls of one factor share the delta of the most demanding, unless they can be hardened.
        shared = [part.where(alike, 0.0).amax(-1) for part in (u, v)]
        u, v = shared if matrix.any() else (shared[0].minimum(SOFTEST * u), 0 * v)
        # A wall of deviation w under a density rho has sqrt(pi / 2) rho w of the mass beyond it.
        allowed = (_WALLS_CROSSED / survey.wall_density) ** 2 * 2 / math.pi
        linear, square = float((u / widths).mean()), float((v / widths).mean())
        return 2 * allowed / (linear + math.sqrt(linear**2 + 4 * square * allowed))

    return Model(
        setting.curvatures.cpu().double(),
        TOLERANCE,
        slowness=(_variances(survey, setting.coframe) * setting.curvatures).cpu().double(),
        averaged=True,
        extrapolated=True,
        reach=float(setting.curvatures[-1]) / _peak_curvature(setting, survey),
        wall_limit=wall_limit if len(widths) else None,
    )


def _planned(setting: Setting, survey: Survey) -> list[Choice]:
    """Return the choice with no skew and, if one helps, that with a skew."""
    model = _model(setting, survey)
    plain = model.plain()
    best = model.best(plain)
    return [_adopt(setting, plan, plain) for plan in ([plain] if best.skew is None else [plain, best])]


def _adopt(setting: Setting, plan: Plan, plain: Plan) -> Choice:
    matrix = None if plan.skew is None else plan.skew.to(setting.frame)
    return Choice(dataclasses.replace(setting, eta=plan.eta, matrix=matrix), plan.time, plain.time)


def _with_given(setting: Setting, survey: Survey, skew: Skew) -> Choice:
    given = _InFrame(skew, survey.center, setting.frame)
    identity = torch.eye(len(setting.curvatures)).to(setting.frame)
    model = dataclasses.replace(_model(setting, survey), extrapolated=False)
    plan = model.given(given(0 * identity, identity).T.cpu().double())
    return _adopt(dataclasses.replace(setting, given=given), plan, model.plain())


def _mirrored(survey: Survey, region: Region, factors: Tensor) -> Choice:
    """A reflection stays one when each factor of the set gets a unit of its own."""
    scales = survey.frame.norm(dim=-1)
    together = (factors == factors.unsqueeze(-1)).to(scales)
    units = (together @ scales / together.sum(-1)).unsqueeze(-1)
    units = units.where(units > 1e-12 * units.max(), units.max())
    setting = _diagonalized(survey, units * torch.linalg.qr(region.basis / units)[0], factors)
    eta = _MIRROR_REACH / float(setting.curvatures[-1])
    time = 2 * float(_variances(survey, setting.coframe).max()) / eta
    reason = "So many walls are active that few draws would be inside. They reflect the chains instead."
    return Choice(dataclasses.replace(setting, eta=eta, mirrored=True), time, time, reason)

"""The paper's wall, and its stiffness. Its pull, 2 eta / delta, is the part of x - P(x) a step undoes."""

import cmath
import functools
from typing import Any

import torch
from torch import Tensor

from ..._norms import norm
from ...constraints import BallForm, BoxForm, padded_radius
from .._group import OFFSET, Group
from .._interface import Rule
from ._base import Move, Wall, supporting_plane

_PULL = 0.25  # in a metric: the share of the distance to the set that a step adds to the velocity


class Penalty(Wall):
    """As stiff as the metric allows along the wall's normal."""

    def leave(self, x: Tensor, p: Tensor, root: Tensor) -> Move:
        nearest = self.metric.constraint().project(x)
        if self.metric.is_diagonal:
            return Move(x, p.addcmul_(x - nearest, (_PULL / root).nan_to_num_(posinf=0)))
        plane = supporting_plane(self.metric, x, x - nearest, root)
        return Move(x, p.addcmul_(plane.normal, _PULL * plane.depth))


def write_pull(group: Group, x: Tensor, penalty: float, out: Tensor) -> None:
    """Set `out` to penalty (x - P(x)). The common sets need no temporary."""
    if group.keeps_offset:
        group.flat.gather(group.state(OFFSET), out).mul_(penalty)
        return
    form = None if group.shards else group.local_form()
    if isinstance(form, BallForm) and form.center is None:
        length = norm(x)
        inside = length <= padded_radius(form.radius.to(length), 0.0, x.dtype)
        share_outside = torch.where(inside, 0, 1 - form.radius / length)
        torch.mul(x, (penalty * share_outside).to(x.dtype), out=out)
    elif isinstance(form, BoxForm):
        torch.sub(x, torch.clamp(x, form.lower, form.upper, out=out), out=out).mul_(penalty)
    else:
        torch.sub(x, group.project(x), out=out).mul_(penalty)


def default_softness(bound: float, momentum: float = 0.0) -> float:
    """Return the default delta / eta beside a skew of norm `bound`: 4 (1 + M^2), or more if that is unstable.

    Only momentum together with a skew can make it so.
    """
    softness = 4 * (1 + bound * bound)
    return _stable_softness(softness, momentum, bound) if momentum and bound else softness


def softness_of(options: dict[str, Any], d: int) -> float:
    """Return delta / eta for a group with no `delta`. One saved in format 1 keeps the wall that it had."""
    momentum = float(options["momentum"]) if options["format_version"] > 1 else 0.0
    return default_softness(_norm_bound(options, d), momentum)


def instability(rule: Rule) -> str | None:
    """Return a warning if the penalty alone can make a group of `PNSGLD` diverge."""
    if not rule.group.is_penalized:
        return None
    options = rule.group.options
    d = rule.group.d
    delta = options["delta"]
    momentum = options["momentum"]
    eta = float(options["lr"]) / options["num_data"]
    if delta is not None and delta < eta * (1 - 1e-6):  # delta = eta, computed with rounding, is a mirror
        return (
            f"delta={delta:g} is below eta = lr / num_data = {eta:g}, so a step overshoots the wall and the "
            "chain may diverge. Use delta >= eta, or delta=None."
        )
    if not momentum or options["skew"] is None or eta < 1e-100:
        return None
    bound = _norm_bound(options, d)
    softness = softness_of(options, d) if delta is None else delta / eta
    stable = _stable_softness(softness, float(momentum), bound)
    if stable == softness:
        return None
    return (
        f"With momentum={momentum:g} and a skew of norm {bound:g}, a chain that is beyond several walls at "
        "once spirals outward and may diverge. Use less momentum, a weaker skew, or a softer wall, such as "
        f"delta={stable * eta:.2g} at this lr."
    )


def _norm_bound(options: dict[str, Any], d: int) -> float:
    return 0.0 if options["skew"] is None else float(options["skew"].norm_bound(d))


@functools.lru_cache(maxsize=256)
def _stable_softness(softness: float, momentum: float, bound: float) -> float:
    """Return `softness` if it is stable, else twice its first stable doubling, so that it is damped too."""
    stable = softness
    while _growth(2 / stable, momentum, bound) > 1 + 1e-9:
        stable *= 2
    return softness if stable == softness else 2 * stable


def _growth(pull: float, momentum: float, bound: float) -> float:
    """Return the larger |z| with (z - 1 + i pull M)(z - momentum) + pull z = 0: the step in a plane of J."""
    turn = 1 - 1j * pull * bound
    middle = (turn + momentum - pull) / 2
    spread = cmath.sqrt(middle * middle - turn * momentum)
    return max(abs(middle + spread), abs(middle - spread))

"""How hard the penalty's wall may be. Its pull, 2 eta / delta, is the part of x - P(x) undone in a step."""

import cmath
import functools
from typing import Any

from ._interface import Rule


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
    options, d = rule.group.options, rule.group.d
    delta, momentum = options["delta"], options["momentum"]
    eta = float(options["lr"]) / options["num_data"]
    if delta is not None and delta < eta * (1 - 1e-6):  # delta = eta, computed with rounding, is a mirror
        return (
            f"delta={delta:g} is below eta = lr / num_data = {eta:g}, so a step overshoots the wall and the "
            "chain may diverge. Use delta >= eta, or delta=None."
        )
    if not momentum or options["skew"] is None or eta < 1e-100:
        return None
    bound, softness = _norm_bound(options, d), softness_of(options, d) if delta is None else delta / eta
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

"""Settings under which the wall's own pull is unstable."""

import cmath
from typing import Any

from ._coefficients import Coefficients


def instability(options: dict[str, Any], d: int) -> str | None:
    """Return a warning if the penalty alone can make a group with a constraint diverge."""
    delta, momentum, skew = options["delta"], options["momentum"], options["skew"]
    eta = float(options["lr"]) / options["num_data"]
    if delta is not None and delta < eta * (1 - 1e-6):  # delta = eta, computed with rounding, is a mirror
        return (
            f"delta={delta:g} is below eta = lr / num_data = {eta:g}, so a step overshoots the wall and the "
            "chain may diverge. Use delta >= eta, or delta=None."
        )
    if not momentum or skew is None or eta < 1e-100:
        return None
    c, bound = Coefficients.of(options, d), float(skew.norm_bound(d))
    pull = stable_pull = c.lr * c.penalty  # 2 eta / delta
    while _growth(stable_pull, c.momentum, bound) > 1 + 1e-9:
        stable_pull /= 2
    if not stable_pull < pull:
        return None
    return (
        f"With momentum={momentum:g} and a skew of norm {bound:g}, a chain that is beyond several walls at "
        "once spirals outward and may diverge. Use less momentum, a weaker skew, or a softer wall, such as "
        f"delta={4 * eta / stable_pull:.2g} at this lr."
    )


def _growth(pull: float, momentum: float, bound: float) -> float:
    """Return the larger |z| with (z - 1 + i pull M)(z - momentum) + pull z = 0: the step in a plane of J."""
    turn = 1 - 1j * pull * bound
    middle = (turn + momentum - pull) / 2
    spread = cmath.sqrt(middle * middle - turn * momentum)
    return max(abs(middle + spread), abs(middle - spread))

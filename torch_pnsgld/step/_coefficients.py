"""The scalars of one step, in the units of `torch.optim.SGD`."""

import math
from typing import Any, NamedTuple


class Coefficients(NamedTuple):
    """With u = g / N and m = b / N, which is SGD's momentum buffer, the step is

    u  = grad + weight_decay x + penalty (x - P(x))
    m <- momentum m + u - (noise / lr) xi
    x <- x - lr (m + J(x) u)
    """

    lr: float
    weight_decay: float
    penalty: float
    momentum: float
    noise: float
    averaged: bool

    @classmethod
    def of(cls, options: dict[str, Any], d: int) -> "Coefficients":
        """Read a parameter group whose `lr` is positive and whose x has length d."""
        lr, momentum = float(options["lr"]), float(options["momentum"])
        eta = lr / options["num_data"]
        temperature = 0.0 if options["exploring"] else float(options["temperature"])
        if options["constraint"] is None:
            penalty = 0.0
        elif options["delta"] is None:
            bound = 0.0 if options["skew"] is None else float(options["skew"].norm_bound(d))
            penalty = 1 / (2 * lr * (1 + bound * bound))  # delta = 4 eta (1 + M^2)
        else:
            penalty = 2 / (float(options["delta"]) * options["num_data"])
        noise = math.sqrt(2 * (1 - momentum) * temperature * eta)
        return cls(
            lr, float(options["weight_decay"]), penalty, momentum, noise, options["noise"] == "averaged"
        )

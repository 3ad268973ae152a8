"""The scalars of one step, which every backend takes."""

import math
from typing import Any, NamedTuple

from ... import exploration
from ..._group import Group
from ..._wall import softness_of

# The most that the gradient may turn the velocity in a step, in radians. Its square is near the share of
# the velocity that minibatch noise replaces. At 0.3 a step spans at most a third of a Gaussian's sd.
LARGEST_TURN = 0.3
# In a descent the gradient is rescaled to that turn. This momentum then keeps a noisy velocity at length 1.
DESCENT_MOMENTUM = math.sqrt(1 - LARGEST_TURN**2)
# The running mean of g^2 gets this added. An entry with less gradient is spread over more than about 1.
SQUARED_GRADIENT_FLOOR = 1.0
# A larger gradient is scaled down to this, so that its square fits float32.
LARGEST_GRADIENT = 1e12
# Exactly against the force, a velocity never turns, and a large force would give 0 / 0.
LEAST_COSINE = -1 + 1e-6
# A longer chain normalizes its refreshed velocity at the next step, which spares a third pass over memory.
# The length is then within 1 / sqrt(d) of 1, and the temperature within 1 / d.
SHORT_CHAIN = 1536

# The shares of `adapt_steps` after which the descent ends, and after which h has come down from `lr`.
_DESCENT_SHARE, _ANNEALING_SHARE = 0.5, 0.75
# A long descent overfits a small data set, and the chain is slow to leave that minimum. So an adaptation
# beyond this many steps lengthens the descent only as far as there are more examples than steps.
_SHORT_ADAPTATION = 2000
# Running means span this share of `adapt_steps`, so the start's gradients fade by exp(-20).
_WINDOW_SHARE = 1 / 20


class LangevinCoefficients(NamedTuple):
    """`PNSGLD`'s, in the units of `torch.optim.SGD`. With u = g / N and its momentum buffer m = b / N:

    u  = grad + weight_decay (x - prior_mean) + penalty (x - P(x))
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
    def of(cls, group: Group) -> "LangevinCoefficients":
        """Read a group whose `lr` is positive."""
        options = group.options
        lr, momentum = float(options["lr"]), float(options["momentum"])
        eta = lr / options["num_data"]
        temperature = exploration.temperature(options)
        if not group.is_penalized:
            penalty = 0.0
        elif options["delta"] is None:
            penalty = 2 / (softness_of(options, group.d) * lr)
        else:
            penalty = 2 / (float(options["delta"]) * options["num_data"])
        noise = math.sqrt(2 * (1 - momentum) * temperature * eta)
        return cls(
            lr, float(options["weight_decay"]), penalty, momentum, noise, options["noise"] == "averaged"
        )


class IsokineticCoefficients(NamedTuple):
    """`AdaptivePNSGLD`'s. With g = num_data (grad + weight_decay (x - prior_mean)), and S the stored scale s
    over its root mean square:

    if averaging:   force^2 <- force^2 + averaging (rms(S g)^2 - force^2)
                    ratio   <- looseness + (1 - looseness) min(1, force_limit / force)
    h    = ratio lr
    kick = -S g h / temperature - pull (x - P(x)) S / (h max(S)^2),   or with S for max(S) in a box
    the velocity and x move as in `AdaptivePNSGLD`, with f = kick / h
    if averaging:   s^-4 <- s^-4 + averaging (1 + g^2 / floor - s^-4)

    At temperature 0 the step is a descent, normalized SGD with momentum (Cutkosky and Mehta, 2020):

    kick = -S g LARGEST_TURN / rms(S g) - the same wall
    u   <- DESCENT_MOMENTUM u + tanh(a) e;   x moves by u / max(1, |u|) in place of (u + u') / 2
    """

    lr: float
    weight_decay: float
    pull: float
    momentum: float
    num_data: float
    temperature: float
    averaging: float
    looseness: float
    force_limit: float

    @classmethod
    def of(cls, group: Group) -> "IsokineticCoefficients":
        """Read a group whose `lr` is positive."""
        options = group.options
        lr, temperature = float(options["lr"]), float(options["temperature"])
        done = options["sampler_step"] - options["adapt_start"] if options["step"] else 0
        total = options["adapt_steps"]
        averaging = looseness = 0.0
        if done < total:
            averaging = min(1.0, max(1 / (done + 1), 1 / (_WINDOW_SHARE * total)))
            looseness = (1 + math.cos(math.pi * min(1.0, (done + 1) / (_ANNEALING_SHARE * total)))) / 2
        is_descending = done < _DESCENT_SHARE * min(total, max(_SHORT_ADAPTATION, options["num_data"]))
        # A Gaussian that turns u by a is a spring of pull a^2, so a skew limits it as it limits the wall.
        pull = 2 / softness_of(options, group.d)
        # The limit is for the largest lr so far, which a scheduler may come back to.
        force_limit = min(LARGEST_TURN, math.sqrt(pull)) * (temperature or 1.0) / max(lr, options["peak_lr"])
        return cls(
            lr,
            float(options["weight_decay"]),
            pull if group.is_penalized else 0.0,
            float(options["momentum"]),
            float(options["num_data"]),
            0.0 if is_descending else exploration.temperature(options),
            averaging,
            looseness,
            force_limit,
        )


Coefficients = LangevinCoefficients | IsokineticCoefficients


def is_adapting(options: dict[str, Any]) -> bool:
    """Return whether the next step of a group of `AdaptivePNSGLD` still changes its scale and step size."""
    return options["sampler_step"] - options["adapt_start"] < options["adapt_steps"]

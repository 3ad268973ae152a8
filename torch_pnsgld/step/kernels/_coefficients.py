"""The scalars of one step, which a dynamics computes and every backend takes."""

from typing import NamedTuple

# The Langevin step cuts a drift at this many times the noise, or the room that the set has for it. A
# Gaussian's drift at four times the noise is far in its tail, and a kick of that size is soon forgotten.
TAMING_CAP = 4.0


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


class IsokineticCoefficients(NamedTuple):
    """`AdaptivePNSGLD`'s. With g = num_data (grad + weight_decay (x - prior_mean)), and S the stored scale s
    over its root mean square:

    if averaging:   force^2 <- force^2 + averaging (rms(S g)^2 - force^2)
                    ratio   <- looseness + (1 - looseness) min(1, force_limit / force)
    h    = ratio lr
    kick = -S g h / temperature - pull (x - P(x)) S / (h max(S)^2),   or with S for max(S) in a box
    the velocity and x move as in `AdaptivePNSGLD`, with f = kick / h, and noise of this `spread`
    if averaging:   s^-4 <- s^-4 + averaging (1 + g^2 - s^-4)

    No batch dominates either running mean: it leaves at least `least_share` of s, and of the step that the
    force allows. At temperature 0 the step is a descent, normalized SGD with momentum (Cutkosky and Mehta,
    2020):

    kick = -S g LARGEST_TURN / rms(S g) - the same wall
    u   <- DESCENT_MOMENTUM u + tanh(a) e;   x moves by u / max(1, |u|) in place of (u + u') / 2
    """

    lr: float
    weight_decay: float
    pull: float
    momentum: float
    spread: float
    num_data: float
    temperature: float
    averaging: float
    least_share: float
    looseness: float
    force_limit: float

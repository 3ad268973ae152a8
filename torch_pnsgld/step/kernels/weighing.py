"""The isokinetic step's algebra for one chain: from inner products to the weights of its vectors.

With s the stored scale, the force's direction e is a mix of two vectors: G = s g, and the wall's W, which is
(x - P(x)) / s in a box and a multiple of s (x - P(x)) in any other set. `IsokineticCoefficients` has the
formula. The turn of the velocity u is the exact flow of Ver Steeg and Galstyan (2021), and its partial
refresh is that of microcanonical Langevin Monte Carlo (Robnik, De Luca, Silverstein and Seljak, 2023).

As it stands, `weigh` acts on torch tensors `[chains, 1]`. Numba and Triton compile the same source, each with
its own `ops`. So it may call no other function, and may branch only on `c`.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from ._coefficients import IsokineticCoefficients

Real = Any  # a number for each chain
ops = SimpleNamespace(
    sqrt=torch.sqrt, exp=torch.exp, where=torch.where, minimum=torch.clamp_max, maximum=torch.clamp_min
)

# The most that the gradient may turn the velocity in a step, in radians. Its square is near the share of
# the velocity that minibatch noise replaces. At 0.3 a step spans at most a third of a Gaussian's sd.
LARGEST_TURN = 0.3
# In a descent the gradient is rescaled to that turn. This momentum then keeps a noisy velocity at length 1.
DESCENT_MOMENTUM = math.sqrt(1 - LARGEST_TURN**2)
# A larger gradient is scaled down to this, so that its square fits float32.
LARGEST_GRADIENT = 1e12
# Exactly against the force, a velocity never turns, and a large force would give 0 / 0.
LEAST_COSINE = -1 + 1e-6
# A longer chain normalizes its refreshed velocity at the next step, which spares a third pass over memory.
# The length is then within 1 / sqrt(d) of 1, and the temperature within 1 / d.
SHORT_CHAIN = 1536
EPS = 2.0**-23  # float32's rounding
TINY = 1e-37  # nearly its least normal number


class Sums(NamedTuple):
    """Inner products of s, G, u and W over a chain, and the factor that turns W into the wall's force."""

    ss: Real
    gg: Real
    ug: Real
    uu: Real
    ww: Real
    gw: Real
    uw: Real
    wall_factor: Real


class ChainState(NamedTuple):
    """A row of `chain_state`: the velocity's two idle entries, h / lr, and the running force."""

    first_idle: Real
    second_idle: Real
    ratio: Real
    force: Real


class Weights(NamedTuple):
    """A chain's step, and then its next `ChainState`. A short chain has yet to normalize u', idle or not.

    e = of_gradient G + of_wall W;   u <- keep u + push e;   u' = of_turned u + spread xi
    x <- x + s (step_length (u + u') / 2 + drift J(x / (unit s)) e)
    """

    of_gradient: Real
    of_wall: Real
    keep: Real
    push: Real
    of_turned: Real
    step_length: Real
    drift: Real
    unit: Real
    first_idle: Real
    second_idle: Real
    ratio: Real
    force: Real


# Where a kernel keeps each weight.
OF_GRADIENT, OF_WALL, KEEP, PUSH, OF_TURNED, STEP_LENGTH, DRIFT, UNIT, NEXT_STATE = range(9)
WEIGHTS = len(Weights._fields)


def weigh(
    c: IsokineticCoefficients, d: Real, sums: Sums, state: ChainState, first_xi: Real, second_xi: Real
) -> Weights:
    """Return the weights of a chain of d entries, given the noise of its idle entries."""
    unit = ops.sqrt(d / sums.ss)  # S = unit s
    gradient_rms = ops.sqrt(sums.gg / sums.ss)
    ratio = state.ratio
    force = state.force
    if c.averaging != 0:
        mean_square = force * force + c.averaging * (gradient_rms * gradient_rms - force * force)
        force = ops.minimum(ops.sqrt(mean_square), ops.maximum(force, c.force_limit) / c.least_share)
        ratio = c.looseness + (1 - c.looseness) * ops.minimum(c.force_limit / force, 1.0)
    h = ratio * c.lr

    # The kick is -total (of_gradient G + of_wall W). Without `total`, squares stay in range at any h.
    gain = h / c.temperature if c.temperature != 0 else LARGEST_TURN / gradient_rms
    of_gradient = ops.where(sums.gg < TINY, 0.0, gain * unit)
    of_wall = ops.where(sums.ww < TINY, 0.0, c.pull * sums.wall_factor / (h * unit))
    total = ops.maximum(of_gradient + of_wall, TINY)
    of_gradient = of_gradient / total
    of_wall = of_wall / total
    apart = of_gradient * of_gradient * sums.gg + of_wall * of_wall * sums.ww
    # Where the two cancel, rounding decides the length. The turn needs only the product of that and e.
    length_squared = ops.maximum(apart + 2 * of_gradient * of_wall * sums.gw, apart * EPS)
    inverse = ops.where(length_squared == 0, 0.0, -1 / ops.sqrt(length_squared))
    of_gradient = of_gradient * inverse
    of_wall = of_wall * inverse
    along = of_gradient * sums.ug + of_wall * sums.uw  # u . e
    turn = total * ops.sqrt(length_squared * (d + 2)) / (d + 1)
    z = ops.exp(-turn)
    tanh = (1 - z * z) / (1 + z * z)  # of the turn

    step_length = h * ops.sqrt(d * (d + 2) / sums.ss)
    drift = step_length * tanh
    zero = 0 * h
    if c.temperature != 0:
        idle_squared = state.first_idle * state.first_idle + state.second_idle * state.second_idle
        speed_squared = sums.uu + idle_squared
        slowness = ops.where(speed_squared == 0, 0.0, 1 / ops.sqrt(speed_squared))
        cosine = ops.minimum(ops.maximum(along * slowness, LEAST_COSINE), 1.0)
        length = 1 + z * z + cosine * (1 - z * z)
        keep = 2 * z * slowness / length
        push = (1 - z) * (1 + z + cosine * (1 - z)) / length
        # Idle entries are 0 until noise enters. Such a velocity is all in the gradient's few stiff
        # directions, where it would carry the whole chain's energy uphill. So it is drawn anew.
        of_turned = ops.where(idle_squared == 0, zero, c.momentum)
        first_idle = of_turned * keep * state.first_idle + c.spread * first_xi
        second_idle = of_turned * keep * state.second_idle + c.spread * second_xi
    else:
        keep = zero + DESCENT_MOMENTUM
        push = tanh
        of_turned = zero + 1
        speed_squared = keep * keep * sums.uu + push * (push + 2 * keep * along)
        step_length = step_length / ops.sqrt(ops.maximum(speed_squared, 1.0))
        first_idle = zero
        second_idle = zero
    return Weights(
        of_gradient,
        of_wall,
        keep,
        push,
        of_turned,
        step_length,
        drift,
        unit,
        first_idle,
        second_idle,
        ratio,
        force,
    )

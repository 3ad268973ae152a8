"""The sampling step: underdamped Langevin dynamics in a damped Fisher metric (after Ahn et al., 2012).

    v <- (1 - b) v + b g^2;     P = c / (v + damping)
    m <- (1 - a) m + a (g + sqrt(2 T / (N P) - v / 2) xi);      x <- x - F' P m

Where the constants come from:

- Over many steps m averages the bracket, so x moves as by Langevin's x <- x - P g + sqrt(2 T P / N) xi. That
  needs noise of variance 2 T / (N P) in the bracket.
- The minibatch brings noise of variance up to v. With c = BATCH_NOISE_SHARE 2 T / N, the variance needed is
  (v + damping) / BATCH_NOISE_SHARE, so the minibatch supplies at most that share. Hence c = 0.4 T / N.
- The injected noise makes up the rest. It leaves out COUNTED_SHARE v, which is the v / 2.
- Where v is small, P needs a bound. A step is of the order of P sqrt(v + damping) <= c / sqrt(damping), and
  damping = (c / (LONGEST_STEP s))^2 makes that LONGEST_STEP times the prior's sd s. Hence the 0.12.

The code holds p = P^(1/2) m in place of m, since the law of p does not depend on P. The noise in m itself
would raise the temperature whenever P grew.
"""

import math

import torch
from torch import Tensor

from ._coefficients import LONGEST_STEP, SMALLEST_SQUARE, Coefficients, Scalars, Settings, damped
from ._fusion import write

CLIP_RATIO = 10.0  # to the gradient's recent peak. A tight clip would bias a skewed gradient
# The most that minibatch noise may supply of the temperature. It is a choice: the step grows with it, and so
# does the error below.
BATCH_NOISE_SHARE = 0.2
# How much of v is taken to be noise. Independent batches supply all of it, and shuffled epochs none, as their
# errors cancel over an epoch. At a half, the temperature is off by a tenth either way: an sd that the data
# determine comes out 5% too wide with the first, and 5% too narrow with the second.
COUNTED_SHARE = 0.5
_STEPS_IN_A_BEND = 2.0  # the scale of a smooth map, in steps. With fewer, a step would not resolve the map


def prior_square(scalars: Scalars, settings: Settings) -> Tensor:
    """Return the mean square of a gradient that the clip always lets pass: the prior's damping."""
    return _damping(scalars.prior_sd, settings)


def damping_and_step_size(scalars: Scalars, settings: Settings, ramp: Tensor) -> tuple[Tensor, Tensor]:
    """Return the damping and sqrt(c). A narrow set, many reflections and the ramp all act as a smaller s."""
    width = scalars.prior_sd.minimum(settings.set_width) * scalars.wall_reach
    damping = _damping(width * ramp, settings).add_(SMALLEST_SQUARE)
    return damping, (BATCH_NOISE_SHARE * settings.diffusion).sqrt_()


def _damping(width: Tensor, settings: Settings) -> Tensor:
    """Return (c / (LONGEST_STEP width))^2."""
    return (settings.diffusion / width).mul_(BATCH_NOISE_SHARE / LONGEST_STEP).square_()


def noise_damping(damping: Tensor) -> Tensor:
    """Return what lets the injected variance be written as a multiple of v + noise_damping.

    (v + damping) / BATCH_NOISE_SHARE - COUNTED_SHARE v = (v + damping / k) k / BATCH_NOISE_SHARE, where k is
    `_injected_share()`.
    """
    return damping / _injected_share()


def _injected_share() -> float:
    """Return the share of the temperature that is injected where v is far above the damping."""
    return 1 - COUNTED_SHARE * BATCH_NOISE_SHARE


def update(
    c: Coefficients,
    g: Tensor,
    noise: Tensor | None,
    p: Tensor,
    v: Tensor,
    next_p: Tensor,
    next_v: Tensor,
    v_shares: Tensor | None,
    out: Tensor | None,
) -> None:
    """Write the next p and v, P^(1/2) into `out`, and the step P m = P^(1/2) p over g."""
    g_squared = write(out, torch.square, g)
    v = write(next_v, torch.lerp, v, g_squared, c.averaging)
    if noise is not None:  # g += sqrt(2 T / (N P) - COUNTED_SHARE v) xi
        noise_scale = damped(v, v_shares, c.noise_damping, out).sqrt_()
        g.addcmul_(noise, noise_scale, value=math.sqrt(_injected_share() / BATCH_NOISE_SHARE))
    root = damped(v, v_shares, c.damping, out).rsqrt_().mul_(c.step_size)  # P^(1/2)
    p = write(next_p, torch.lerp, p, g.mul_(root), c.friction)
    write(g, torch.mul, root, p)


def first_map_scale(scalars: Scalars, settings: Settings) -> Tensor:
    """Return the scale of a smooth map. A new one's is for the steps that will follow the ramp."""
    damping, step_size = damping_and_step_size(scalars, settings, torch.ones_like(settings.lr))
    root = step_size * (scalars.peak_square + damping).rsqrt()
    first = _map_scale_for(root, settings.diffusion / 2, settings.friction)
    return scalars.map_scale.where(scalars.map_scale > 0, first)


def next_map_scale(scale: Tensor, mean_root: Tensor, c: Coefficients) -> Tensor:
    """Follow the length of the steps, as slowly as v changes. The scale affects only the speed."""
    ratio = _map_scale_for(mean_root, c.temperature, c.friction) / scale
    return scale * ratio.where(c.temperature > 0, 1).pow_(c.averaging * c.ramp)


def _map_scale_for(root: Tensor, temperature: Tensor, friction: Tensor) -> Tensor:
    """A step is P^(1/2) p, and p is a running mean of noise of variance 2 T / N, at the rate a."""
    momentum_sd = (2 * temperature * friction / (2 - friction)).sqrt_()
    return _STEPS_IN_A_BEND * momentum_sd * root

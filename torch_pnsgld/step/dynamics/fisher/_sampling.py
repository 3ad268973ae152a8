"""The sampling step: underdamped Langevin dynamics in the damped Fisher metric P = c / (v + damping)."""

import math

import torch
from torch import Tensor

from ._coefficients import LONGEST_STEP, SMALLEST_SQUARE, Coefficients, Numbers, Settings, damped
from ._fusion import write

CLIP = 10.0  # in recent peaks. A tight clip would bias a skewed gradient
# The most that minibatch noise may supply of the temperature.
BATCH_NOISE_SHARE = 0.2
# The part of that share which is counted: independent batches supply all of it, and shuffled epochs none.
# So a spread that the data determine comes out 5% too wide with the first, and 5% too narrow with the second.
COUNTED = 0.5
_STEPS_IN_A_BEND = 2.0  # with fewer, a step would not resolve a smooth map


def prior_gradient_size(numbers: Numbers, settings: Settings) -> Tensor:
    return _damping(numbers.prior_sd, settings)


def damping_and_step_size(numbers: Numbers, settings: Settings, share: Tensor) -> tuple[Tensor, Tensor]:
    width = numbers.prior_sd.minimum(settings.width) * numbers.reach
    damping = _damping(width * share, settings).add_(SMALLEST_SQUARE)
    return damping, (BATCH_NOISE_SHARE * settings.diffusion).sqrt_()


def first_map_scale(numbers: Numbers, settings: Settings) -> Tensor:
    """Return the scale of a smooth map. A new one's is for the steps that will follow the ramp."""
    damping, step_size = damping_and_step_size(numbers, settings, torch.ones_like(settings.lr))
    root = step_size * (numbers.gradient_size + damping).rsqrt()
    first = _bend(root, settings.diffusion / 2, settings.friction)
    return numbers.map_scale.where(numbers.map_scale > 0, first)


def next_map_scale(scale: Tensor, mean_root: Tensor, c: Coefficients) -> Tensor:
    """Follow the length of the steps, as slowly as v changes. The scale affects only the speed."""
    ratio = _bend(mean_root, c.temperature, c.friction) / scale
    return scale * ratio.where(c.temperature > 0, 1).pow_(c.averaging * c.ramp)


def _bend(root: Tensor, temperature: Tensor, friction: Tensor) -> Tensor:
    momentum_sd = (2 * temperature * friction / (2 - friction)).sqrt_()
    return _STEPS_IN_A_BEND * momentum_sd * root


def noise_damping(damping: Tensor) -> Tensor:
    return damping / _injected_share()


def _injected_share() -> float:
    return 1 - COUNTED * BATCH_NOISE_SHARE


def _damping(width: Tensor, settings: Settings) -> Tensor:
    return (settings.diffusion / width).mul_(BATCH_NOISE_SHARE / LONGEST_STEP).square_()


def update(
    c: Coefficients,
    gradient: Tensor,
    noise: Tensor | None,
    mean: Tensor,
    square: Tensor,
    next_mean: Tensor,
    next_square: Tensor,
    square_shares: Tensor | None,
    scale: Tensor | None,
) -> None:
    """Write the next momentum and v, P^(1/2) into `scale`, and the step P m over the gradient.

    The momentum is stored as P^(1/2) m, whose law does not depend on P. The noise in m itself would raise the
    temperature whenever P grew.
    """
    squared = write(scale, torch.square, gradient)
    square = write(next_square, torch.lerp, square, squared, c.averaging)
    if noise is not None:  # its variance is 2 T / (N P) - COUNTED v
        spread = damped(square, square_shares, c.noise_damping, scale).sqrt_()
        gradient.addcmul_(noise, spread, value=math.sqrt(_injected_share() / BATCH_NOISE_SHARE))
    root = damped(square, square_shares, c.damping, scale).rsqrt_().mul_(c.step_size)
    mean = write(next_mean, torch.lerp, mean, gradient.mul_(root), c.friction)
    write(gradient, torch.mul, root, mean)

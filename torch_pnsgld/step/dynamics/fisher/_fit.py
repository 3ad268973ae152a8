"""The fit: Adam in the metric's coordinates (SOAP: Vyas et al., 2024).

    v <- (1 - b) v + b g^2;     m <- (1 - a) m + a g;     P = gain lr_t / sqrt(v)

v starts as a plain mean, so it needs no bias correction. `_sampling.py` has the same names for its phase.
"""

import torch
from torch import Tensor

from ._coefficients import LONGEST_STEP, SMALLEST_SQUARE, Coefficients, Scalars, Settings, damped
from ._fusion import write

CLIP_RATIO = 2.0  # to the gradient's recent peak. The fit gives no draws, so a tight clip biases none


def prior_square(scalars: Scalars, settings: Settings) -> Tensor:
    """Return the square of the prior's gradient at one sd, 1 / (N s)^2. A local prior does not exist yet."""
    square = (settings.num_data * scalars.prior_sd).pow_(-2)
    return square.where(settings.has_local_prior == 0, 0)


def damping_and_step_size(scalars: Scalars, settings: Settings, ramp: Tensor) -> tuple[Tensor, Tensor]:
    """Return next to no damping, and gain lr_t. A given prior bounds that, as it bounds a sampling step."""
    longest = (LONGEST_STEP * scalars.prior_sd).where(settings.has_local_prior == 0, torch.inf)
    lr = torch.minimum(settings.lr * scalars.graft_gain, longest)
    return torch.full_like(lr, SMALLEST_SQUARE), lr * ramp


def update(
    c: Coefficients,
    g: Tensor,
    noise: None,
    m: Tensor,
    v: Tensor,
    next_m: Tensor,
    next_v: Tensor,
    v_shares: Tensor | None,
    out: Tensor | None,
) -> None:
    """Write the next m and v, P into `out`, and the step P m over g."""
    g_squared = write(out, torch.square, g)
    v = write(next_v, torch.lerp, v, g_squared, c.averaging)
    m = write(next_m, torch.lerp, m, g, c.friction)
    preconditioner = damped(v, v_shares, c.damping, out).rsqrt_().mul_(c.step_size)
    write(g, torch.mul, preconditioner, m)

"""The phases of the adaptation, and the scalars that they give a step."""

import math
from typing import Any

from ... import exploration
from ..._group import Group
from ..._wall import softness_of
from ...kernels import IsokineticCoefficients
from ...kernels.weighing import LARGEST_GRADIENT, LARGEST_TURN

# The shares of `adapt_steps` after which the descent ends, and after which h has come down from `lr`.
_DESCENT_SHARE, ANNEALING_SHARE = 0.5, 0.75
# A long descent overfits a small data set, and the chain is slow to leave that minimum. So an adaptation
# beyond this many steps lengthens the descent only as far as there are more examples than steps.
_SHORT_ADAPTATION = 2000
# Running means span this share of `adapt_steps`, so the start's gradients fade by exp(-20).
_WINDOW_SHARE = 1 / 20
# One batch leaves at least this share of the step, and of each entry's scale.
_LEAST_SHARE = math.sqrt(0.5)


def is_descending(options: dict[str, Any]) -> bool:
    length = min(options["adapt_steps"], max(_SHORT_ADAPTATION, options["num_data"]))
    return steps_done(options) < _DESCENT_SHARE * length


def steps_done(options: dict[str, Any]) -> int:
    return options["sampler_step"] - options["adapt_start"]


def coefficients_of(group: Group) -> IsokineticCoefficients:
    """Read a group whose `lr` is positive."""
    options = group.options
    if not options["step"]:  # a group that sat out the first steps has yet to adapt
        options = {**options, "adapt_start": options["sampler_step"]}
    lr, momentum = float(options["lr"]), float(options["momentum"])
    done, total = steps_done(options), options["adapt_steps"]
    averaging = looseness = 0.0
    if done < total:
        averaging = min(1.0, max(1 / (done + 1), 1 / (_WINDOW_SHARE * total)))
        looseness = (1 + math.cos(math.pi * min(1.0, (done + 1) / (ANNEALING_SHARE * total)))) / 2
    temperature = 0.0 if is_descending(options) else exploration.temperature(options)
    # A Gaussian that turns u by a is a spring of pull a^2, so a skew limits it as it limits the wall, even
    # with no set. At a longer step the skew pumps heat into the stiff directions.
    pull = 2 / softness_of(options, group.d)
    largest_turn = min(LARGEST_TURN, math.sqrt(pull))
    return IsokineticCoefficients(
        lr=lr,
        weight_decay=float(options["weight_decay"]),
        pull=pull if group.is_penalized else 0.0,
        momentum=momentum,
        spread=math.sqrt((1 - momentum**2) / (group.d + 2)) if temperature else 0.0,
        num_data=float(options["num_data"]),
        temperature=temperature,
        averaging=averaging,
        # A very short adaptation must still be able to reach any gradient's size.
        least_share=min(_LEAST_SHARE, LARGEST_GRADIENT ** (-1 / max(total, 1))),
        looseness=looseness,
        # The limit is for the largest lr so far, which a scheduler may come back to.
        force_limit=largest_turn * (float(options["temperature"]) or 1.0) / max(lr, options["peak_lr"]),
    )

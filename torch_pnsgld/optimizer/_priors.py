"""Priors that ruin a network, named when the sampler is built."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..step import NETWORK_SIZE, is_plain
from ..step.dynamics import Dynamics
from ._declared import declaring_layers

# A matrix drawn from the prior multiplies its input's length by sd sqrt(fan_in). New layers have about 1.
_RUINOUS_GAIN = 300  # of all the matrices together
_ENTRIES_PER_EXAMPLE = 10  # with more, the data leave most directions to the prior
# The prior of a head's outputs, at inputs of size 1, counts for 1 / (sd^2 fan_in) examples.
_PINNING_SHARE = 0.01  # of the data


class _Matrix(NamedTuple):
    dynamics: Dynamics
    name: str
    param: Tensor
    prior_sd: float
    gain: float  # prior_sd sqrt(fan_in), times any multiplier of its layer


@torch.no_grad()
def ruinous_prior(moving: Sequence[Dynamics]) -> str | None:
    """Return a warning if the priors of these groups will swamp the weights, or pin a new head."""
    centred = [dynamics for dynamics in moving if dynamics.group.has_prior_mean]
    if centred and not any(dynamics.prior_sds() for dynamics in centred):
        return f"prior_mean has no effect with no prior. {centred[0].width_advice}"
    size = sum(dynamics.group.d for dynamics in moving)
    matrices = [matrix for dynamics in moving for matrix in _free_matrices(dynamics)]
    if size < NETWORK_SIZE or not matrices:
        return None
    dynamics, name, head, sd, gain = matrices[-1]
    num_data = dynamics.options["num_data"]
    widening = math.sqrt(dynamics.options["temperature"])  # of each sd
    total_gain = math.prod(widening * matrix.gain for matrix in matrices)
    if total_gain > _RUINOUS_GAIN and size > _ENTRIES_PER_EXAMPLE * num_data:
        return (
            f"The prior will swamp the weights: {num_data:g} examples cannot hold {size:,} of them, and at "
            f"an sd of {sd:.2g} the layers amplify their input {total_gain:.0e} times. Lower the sd to "
            f"about {sd / gain:.1g}, or use FisherPNSGLD with no prior_sd. {dynamics.width_advice}"
        )
    is_tight = gain < 0.5 and 1 / gain**2 > _PINNING_SHARE * num_data
    if is_tight and dynamics.group.has_prior_mean and _is_untrained(head, gain / sd):
        return (
            f"Tensor {name} looks like a new head, and a prior of sd {sd:.2g} will pin it near its random "
            f"start. Give it a group of its own, with an sd of about 1. {dynamics.width_advice}"
        )
    return None


def _free_matrices(dynamics: Dynamics) -> Iterator[_Matrix]:
    """Yield the group's matrices, if it has a prior and no set."""
    group = dynamics.group
    sds = dynamics.prior_sds()
    if sds is None or group.constraint is not None:
        return
    has_chains = dynamics.options["chains"] is not None
    layers = declaring_layers()
    for name, param, sd in zip(group.names, group.params, sds, strict=True):
        shape = param.shape[has_chains:]
        if len(shape) >= 2 and param.numel():
            fan_in = shape[1:].numel()
            multiplier = max((layer.multiplier for layer in layers.get(id(param), ())), default=1.0)
            yield _Matrix(dynamics, name, param, sd, multiplier * sd * math.sqrt(fan_in))


def _is_untrained(weight: Tensor, root_fan_in: float) -> bool:
    """Return whether the entries have the spread that torch or Transformers gives a new layer."""
    if weight.is_meta or not is_plain(weight):
        return False
    spread = weight.float().std().item()
    tolerance = 4 / math.sqrt(2 * weight.numel())
    return any(abs(spread / initial - 1) < tolerance for initial in (1 / (3**0.5 * root_fan_in), 0.02))

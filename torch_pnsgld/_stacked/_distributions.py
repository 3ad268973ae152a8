"""Making one distribution of several, once their tensors have been stacked."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, transforms

# What torch's distributions do not broadcast to their batch, and how many of its axes are an event's.
_UNBROADCAST = {
    "_unbroadcasted_scale_tril": 2,
    "_unbroadcasted_cov_factor": 2,
    "_unbroadcasted_cov_diag": 1,
    "_capacitance_tril": 2,
}
_ELEMENTWISE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
    transforms.TanhTransform,
)


def add_batch_axis(
    distribution: Distribution, members: int, tensors_in: Callable[[Any], list[Tensor]]
) -> None:
    """Make the leading axis of its tensors a batch axis. Raise TypeError unless that is surely right."""
    batch = torch.Size([members, *distribution.batch_shape])
    attributes = vars(distribution)
    for name, value in attributes.items():
        if name in _UNBROADCAST:
            attributes[name] = _aligned(value, len(batch) + _UNBROADCAST[name])
        elif name == "transforms" and all(type(transform) in _ELEMENTWISE for transform in value):
            ndim = len(batch) + len(distribution.event_shape)
            for held in (transform.__dict__ for transform in value):
                held.update({key: _aligned(t, ndim) for key, t in held.items() if isinstance(t, Tensor)})
        elif tensors_in(value) and not _follows_batch(distribution, name, batch):
            raise TypeError(
                f"The results are {type(distribution).__name__} distributions that cannot be stacked, "
                f"because their {name} may not follow the batch axes. Return their parameters as tensors, or "
                "use the distribution where it is one model's: in Ensemble.loss, or in a Trace's transform "
                "or likelihood."
            )
    distribution._batch_shape = batch


def _follows_batch(distribution: Distribution, name: str, batch: torch.Size) -> bool:
    value = vars(distribution)[name]
    if isinstance(value, Distribution):
        return value.batch_shape[: len(batch)] == batch
    if not isinstance(value, Tensor) or value.shape[: len(batch)] != batch:
        return False
    if type(distribution).__module__.startswith("torch."):
        return name != "temperature"
    try:
        return name == "_param" or name in distribution.arg_constraints
    except NotImplementedError:
        return False


def _aligned(stack: Tensor, ndim: int) -> Tensor:
    """Insert axes after the first, so that each member broadcasts as it did alone."""
    return stack.reshape(len(stack), *[1] * (ndim - stack.ndim), *stack.shape[1:])

"""The interface of a backend, and the one wait in which a sampler checks all of its groups' proposals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ._group import Group, Slot
from ._noise import AddNoise, add_torch_noise

# Takes a step. Nothing has changed before it is called.
Commit = Callable[[], None]
# One for each of a group's tensors, with None for zeros.
Gradients = Sequence[Tensor | None]


class Proposal(NamedTuple):
    """A step that may be committed if all of its `alarms`, an int8 vector on the device, turn out to be 0."""

    commit: Commit
    alarms: Tensor | None = None


class Rule(Protocol):
    """What a backend asks of the dynamics that it serves. `dynamics.Dynamics` documents it."""

    group: Group

    @property
    def velocity(self) -> str | None: ...

    @property
    def kernel(self) -> str | None: ...

    def slots(self, options: dict[str, Any], param: Tensor) -> dict[str, Slot]: ...

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]: ...

    def untamed_step(self) -> float: ...

    def advice(self) -> str: ...


class Backend(Protocol):
    """The code that steps one group. Either method may return None, and so decline this step."""

    def propose(self, c: Any, grads: Gradients) -> Commit | None:
        """Do all that can fail, change nothing, and return the function that takes the step."""

    def propose_unchecked(self, c: Any, grads: Gradients) -> Proposal | None:
        """The same with no wait for the device, and with gradients that have not been tamed."""


class Offer(NamedTuple):
    """What a kernel can do for a group: take its steps, or only draw its noise, or neither."""

    backend: Backend | None = None
    add_noise: AddNoise = add_torch_noise
    obstacle: str | None = None  # why it has no code for this group
    fault: Exception | None = None  # why the code that it has does not work


def alarmed(proposals: Sequence[Proposal]) -> list[int]:
    """Return the positions of the proposals that must not be committed. It waits once for each device."""
    by_device: dict[torch.device, dict[int, Tensor]] = {}
    for position, (_, alarms) in enumerate(proposals):
        if alarms is not None:
            by_device.setdefault(alarms.device, {})[position] = alarms
    positions = []
    for of_device in by_device.values():
        vectors = list(of_device.values())
        joined = (torch.cat(vectors) if len(vectors) > 1 else vectors[0]).cpu()
        if joined.any():
            pieces = zip(of_device, joined.split([len(vector) for vector in vectors]), strict=True)
            positions += [position for position, piece in pieces if piece.any()]
    return sorted(positions)

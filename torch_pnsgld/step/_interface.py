"""The interface of a backend, and the one wait in which a sampler checks all of its groups' proposals."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ._group import Group, Slot
from ._noise import AddNoise, DrawNoise, add_torch_noise, draw_torch_noise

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
    velocity: ClassVar[str | None]
    kernel: ClassVar[str | None]

    def slots(self, options: dict[str, Any], param: Tensor) -> dict[str, Slot]: ...

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]: ...

    def untamed_step(self) -> float: ...

    def advice(self) -> str: ...


class Backend(Protocol):
    """The code that steps one group."""

    def propose(self, c: Any, grads: Gradients, waits: bool) -> Proposal | None:
        """Do all that can fail, and change nothing. None declines this step.

        Unless it `waits`, the gradients have not been tamed, and the device's checks are left as alarms.
        """


class Offer(NamedTuple):
    """What a kernel can do for a group: take its steps, or only draw its noise, or neither."""

    backend: Backend | None = None
    add_noise: AddNoise = add_torch_noise
    obstacle: str | None = None  # why it has no code for this group
    fault: Exception | None = None  # why the code that it has does not work
    draw_noise: DrawNoise = draw_torch_noise


def alarmed(all_alarms: Sequence[Tensor | None]) -> list[int]:
    """Return the positions of the vectors of alarms that are not all 0. It waits once for each device."""
    pending = {at: alarms for at, alarms in enumerate(all_alarms) if alarms is not None}
    positions = []
    for device in {alarms.device for alarms in pending.values()}:
        here = {at: alarms for at, alarms in pending.items() if alarms.device == device}
        vectors = list(here.values())
        joined = (torch.cat(vectors) if len(vectors) > 1 else vectors[0]).cpu()
        if joined.any():
            pieces = joined.split([len(vector) for vector in vectors])
            positions += [at for at, piece in zip(here, pieces, strict=True) if piece.any()]
    return sorted(positions)

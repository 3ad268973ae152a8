"""A step that is ready to be taken, and the one wait in which a sampler learns which of its groups' are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Takes a step. Nothing has changed before it is called.
Commit = Callable[[], None]


class Proposal(NamedTuple):
    """A step that may be committed if all of its `alarms`, an int8 vector on the device, turn out to be 0."""

    commit: Commit
    alarms: Tensor | None = None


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

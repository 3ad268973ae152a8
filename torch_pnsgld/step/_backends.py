"""The interface of a backend, and the choice among them."""

import functools
import importlib
import importlib.util
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Protocol

from torch import Tensor

from .._extras import require
from . import _cpu, _triton
from ._coefficients import Coefficients
from ._group import Group, is_plain
from ._noise import AddNoise, add_torch_noise
from ._proposal import Commit, Proposal
from ._reference import ReferenceBackend


class Backend(Protocol):
    """The code that steps one group. Either method may return None, and so decline this step."""

    def propose(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Commit | None:
        """Do all that can fail, change nothing, and return the function that takes the step."""

    def propose_unchecked(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Proposal | None:
        """The same with no wait for the device, and with gradients that have not been tamed."""


class _Offer(NamedTuple):
    """What a kernel can do for a group: its steps, or else why not; and its noise, if only that."""

    backend: Backend | None = None
    obstacle: str | None = None
    add_noise: AddNoise = add_torch_noise


class _BrokenKernel(RuntimeError):
    """The kernel's compiler is installed, but does not work."""


_warned_of: set[str] = set()


def choose(group: Group) -> list[Backend]:
    """Return the group's backends in order of preference. The last is the reference, which never declines.

    It gets a kernel's noise wherever that can be had, so the stream is the same whichever takes the step.
    """
    fused = group.options["fused"]
    if fused is False:
        return [ReferenceBackend(group)]
    is_triton = fused == "triton" or group.flat.device.type == "cuda"
    kernel, compiler = ("the Triton kernel", "triton") if is_triton else ("the CPU kernel", "numba")
    if fused:
        require(compiler, "gpu" if is_triton else "fast", f"fused={fused!r}")
    try:
        if not all(map(is_plain, group.local(group.params))):
            offer = _Offer(obstacle="its tensors are not ordinary tensors")
        else:
            offer = _triton_offer(group) if is_triton else _cpu_offer(group)
    except _BrokenKernel as error:
        problem = f"{kernel} does not work on {group.flat.device} ({error})"
        if fused:
            raise RuntimeError(f"fused={fused!r}, but {problem}. Pass fused=False.") from error.__cause__
        if kernel not in _warned_of:
            _warned_of.add(kernel)
            warnings.warn(
                f"Falling back to the slower reference step, where a seed may give other noise: {problem}. "
                f"Reinstall or upgrade {compiler}, or pass fused=False to silence this.",
                stacklevel=2,
            )
        offer = _Offer(add_noise=error.add_noise)
    if fused and offer.obstacle:
        raise ValueError(
            f"fused={fused!r}, but {kernel} cannot step group {group.index}: {offer.obstacle}. Pass "
            "fused=None to use a kernel only where it applies."
        )
    return [*filter(None, [offer.backend]), ReferenceBackend(group, offer.add_noise)]

"""The interface of a backend, and the choice among them."""

import functools
import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Protocol

from torch import Tensor

from .._extras import require
from . import _cpu
from ._coefficients import Coefficients
from ._group import Group, is_plain
from ._reference import ReferenceBackend


class Backend(Protocol):
    """The code that steps one group."""

    def propose(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Callable[[], None] | None:
        """Do all that can fail, change nothing, and return the function that takes the step.

        None leaves this step to the next backend.
        """


def choose(group: Group) -> list[Backend]:
    """Return the group's backends in order of preference. The last is the reference, which never declines.

    It gets a kernel's noise wherever that can be had, so the stream is the same whichever takes the step.
    """
    fused = group.options["fused"]
    if fused is False:
        return [ReferenceBackend(group)]
    if fused:
        require("numba", "fast", "fused=True")
    backends: list[Backend] = [ReferenceBackend(group)]
    obstacle: str | None = "its tensors are not ordinary CPU tensors"
    if all(is_plain(p) and p.is_cpu for p in group.local(group.params)) and (cpu := _cpu_backend()):
        backends = [ReferenceBackend(group, cpu.add_noise)]
        obstacle = "its tensors are sharded" if group.shards else cpu.obstacle(group)
        if obstacle is None:
            backends.insert(0, cpu.backend(group))
    if fused and obstacle:
        raise ValueError(
            f"fused=True, but the CPU kernel cannot step group {group.index}: {obstacle}. Pass fused=None to "
            "use the kernel only where it applies."
        )
    return backends


@functools.cache
def _cpu_backend() -> ModuleType | None:
    try:
        importlib.import_module("numba")
    except ImportError:
        return None
    return importlib.import_module("._backend", _cpu.__name__)

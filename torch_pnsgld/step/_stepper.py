"""The choice between the fused kernel and the reference step."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .._extras import require
from . import _cpu, _reference
from ._coefficients import Coefficients
from ._group import is_plain
from ._noise import add_torch_noise
from ._start import StartingGroup

_SMALLEST_LR = 1e-30  # less counts as 0: the default wall, 1 / (2 lr), would soon overflow float32


class Stepper(StartingGroup):
    """A group together with the code that steps it.

    With Numba, ordinary CPU tensors get the kernel's noise even where they take the reference step, so the
    stream stays the same when a group changes from one to the other.
    """

    def __init__(self, options: dict[str, Any], index: int) -> None:
        super().__init__(options, index)
        self.add_noise: _reference.AddNoise = add_torch_noise
        self.fused = None
        if options["fused"] is False:
            return
        if options["fused"]:
            require("numba", "fast", "fused=True")
        obstacle: str | None = "its tensors are not ordinary CPU tensors"
        if all(is_plain(p) and p.is_cpu for p in self.local(self.params)) and (launch := _launcher()):
            self.add_noise = launch.add_noise
            obstacle = "its tensors are sharded" if self.shards else launch.obstacle(self)
            if obstacle is None:
                self.fused = launch.FusedStep(self)
        if options["fused"] and obstacle:
            raise ValueError(
                f"fused=True, but the CPU kernel cannot step group {index}: {obstacle}. Pass fused=None to "
                "use the kernel only where it applies."
            )

    def propose(self) -> Callable[[], None] | None:
        """Check the step and return the function that takes it, or None if the group sits this one out."""
        if self.options["lr"] < _SMALLEST_LR:
            return None
        grads = self.gradients()
        if all(grad is None for grad in grads):
            return None
        if self.keeps_offset and self.options["step"] == 0:
            self.confirm_start()
        if self.options["exploring"]:
            self._end_abandoned_exploration()
        coefficients = Coefficients.of(self.options, self.d)
        commit = self.fused and self.fused.propose(coefficients, grads)
        return commit or _reference.propose(self, coefficients, grads, self.add_noise)

    def _end_abandoned_exploration(self) -> None:
        """The schedule clears `exploring_lr` as it steps. If `lr` moves otherwise, another has taken over."""
        options, lr = self.options, float(self.options["lr"])
        if options.get("exploring_lr") is None:
            options["exploring_lr"] = lr
        elif options["exploring_lr"] != lr:
            options["exploring"] = False


@functools.cache
def _launcher() -> ModuleType | None:
    try:
        importlib.import_module("numba")
    except ImportError:
        return None
    return importlib.import_module("._launch", _cpu.__name__)

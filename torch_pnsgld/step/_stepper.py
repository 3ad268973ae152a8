"""The choice between the fused kernel and the reference step."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._extras import require
from . import _reference
from ._coefficients import Coefficients
from ._group import Group
from ._noise import fill_with_torch


class Stepper(Group):
    """A group together with the code that steps it."""

    def __init__(self, options: dict[str, Any], index: int) -> None:
        super().__init__(options, index)
        self.fill_noise: _reference.FillNoise = fill_with_torch
        self.kernel = None

    def propose(self) -> Callable[[], None] | None:
        """Check the step and return the function that takes it, or None if the group sits this one out."""
        if self.options["lr"] == 0 or all(p.grad is None for p in self.params):
            return None
        coefficients, grads = Coefficients.of(self.options, self.d), self.gradients()
        return _reference.propose(self, coefficients, grads, self.fill_noise)

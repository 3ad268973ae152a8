"""Constrained posterior sampling in PyTorch with penalized nonreversible Langevin dynamics."""

import importlib
from typing import Any

from . import constraints, schedules, skews
from .optimizer import PNSGLD
from .step import DivergenceError

__version__ = "0.1.0"
__all__ = ["PNSGLD", "DivergenceError", "constraints", "schedules", "skews"]

_PENDING = {"Trace": "trace", "Ensemble": "ensemble", "tune": "tuning", "sample": "sampling"}


def __getattr__(name: str) -> Any:
    if name in _PENDING:
        return getattr(importlib.import_module(f".{_PENDING[name]}", __name__), name)
    raise AttributeError(name)

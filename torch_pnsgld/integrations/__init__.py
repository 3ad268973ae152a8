"""Callbacks that record a `Trace` within a training framework. Each module imports its framework."""

import importlib
from types import ModuleType

__all__ = ["lightning", "pyro", "transformers"]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")

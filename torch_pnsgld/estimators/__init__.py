"""Bayesian networks for tables, as scikit-learn estimators. They need the `estimators` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from .._extras import require

if TYPE_CHECKING:
    from ._classifier import PosteriorClassifier
    from ._regressor import PosteriorRegressor

__all__ = ["PosteriorClassifier", "PosteriorRegressor"]

_MODULES = {"PosteriorClassifier": "_classifier", "PosteriorRegressor": "_regressor"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("sklearn", "estimators", name)
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

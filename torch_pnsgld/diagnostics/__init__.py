"""How far to trust draws and predictions. The functions of tensors take arrays and lists too.

Draws are `[chain, draw, ...]`. Probabilities are `[n, classes]`, or `[n]` for the chance of class 1. A case
whose label is -100 is left out.
"""

# ruff: noqa: F401
from ._convergence import ess, ess_between_chains, mcse, rhat
from ._mixing import mixing
from ._scores import (
    IGNORED_LABEL,
    EntropySplit,
    Reliability,
    accuracy,
    auroc,
    brier,
    calibration_error,
    entropy_split,
    nll,
    reliability,
)
from ._temperatures import each_temperature, temperatures

__all__ = [
    "EntropySplit",
    "Reliability",
    "accuracy",
    "auroc",
    "brier",
    "calibration_error",
    "entropy_split",
    "ess",
    "ess_between_chains",
    "mcse",
    "nll",
    "reliability",
    "rhat",
    "temperatures",
]

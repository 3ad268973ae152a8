"""Constrained posterior sampling in PyTorch with penalized nonreversible Langevin dynamics."""

from . import constraints, diagnostics, estimators, integrations, layers, plots, schedules, skews, theory
from ._warnings import SamplerWarning
from .ensemble import Ensemble
from .groups import layer_groups
from .optimizer import PNSGLD, AdaptivePNSGLD, FisherPNSGLD
from .sampling import sample, sample_around
from .step import DivergenceError
from .trace import Moments, Trace
from .tuning import tune

__version__ = "0.4.0"
__all__ = [
    "PNSGLD",
    "AdaptivePNSGLD",
    "DivergenceError",
    "Ensemble",
    "FisherPNSGLD",
    "Moments",
    "SamplerWarning",
    "Trace",
    "constraints",
    "diagnostics",
    "estimators",
    "integrations",
    "layer_groups",
    "layers",
    "plots",
    "sample",
    "sample_around",
    "schedules",
    "skews",
    "theory",
    "tune",
]

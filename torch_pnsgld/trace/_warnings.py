"""Warnings that point at the user's own line, however deep within the library they arise."""

import inspect
import warnings

from torch.optim import Optimizer


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_pnsgld", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def adaptation_advice(sampler: Optimizer) -> str:
    """Return what to add to an error about no draws, if the sampler is one that adapts."""
    steps = sampler.param_groups[0].get("adapt_steps")
    return f" The sampler adapts for adapt_steps={steps}: run well beyond that, or lower it." if steps else ""

"""Advice that errors about a trace with no draws share."""

from torch.optim import Optimizer


def adaptation_advice(sampler: Optimizer) -> str:
    """Return what to add to an error about no draws, if the sampler is one that adapts."""
    steps = sampler.param_groups[0].get("adapt_steps")
    return f" The sampler adapts for adapt_steps={steps}: run well beyond that, or lower it." if steps else ""

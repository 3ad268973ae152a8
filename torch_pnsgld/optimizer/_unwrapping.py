"""The sampler within a framework's wrapper."""

from typing import Any

from torch.optim import Optimizer

from ._sampler import Sampler


def unwrap(optimizer: Any) -> Sampler:
    """Return the sampler itself, given it or a framework's wrapper around it, such as Accelerate's."""
    inner = optimizer
    seen = set()
    while inner is not None and id(inner) not in seen:
        seen.add(id(inner))
        # Lightning's wrapper is a subclass of what it wraps, so the type alone does not tell.
        held = [getattr(inner, "__dict__", {}).get(name) for name in ("optimizer", "_optimizer")]
        wrapped = next((value for value in held if isinstance(value, Optimizer)), None)
        if wrapped is None and isinstance(inner, Sampler):
            return inner
        optimizer = inner
        inner = wrapped
    name = type(optimizer).__name__
    raise TypeError(f"sampler must be a PNSGLD, AdaptivePNSGLD or FisherPNSGLD, got a {name}.")

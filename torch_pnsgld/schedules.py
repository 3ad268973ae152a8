"""Step-size schedules for sampling. Call their `step()` once after each step of the sampler."""

from .optimizer import CyclicalCosine, PolynomialDecay

__all__ = ["CyclicalCosine", "PolynomialDecay"]

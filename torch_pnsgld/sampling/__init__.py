"""Exact sampling from a log density on a convex set, in one call."""

# ruff: noqa: F401
from ._around import sample_around
from ._continuation import last_position, warn_of_unused
from ._draws import SHOWN
from ._metric import hull_basis
from ._placement import cast
from ._potential import ModelError, require_chains
from ._report import Report
from ._sample import sample
from ._target import Target
from ._warmup import warm_up

__all__ = ["sample", "sample_around"]

"""Exact sampling from a log density on a convex set, in one call."""

from ._around import sample_around
from ._draws import SHOWN as SHOWN
from ._metric import hull_basis as hull_basis
from ._report import Report as Report
from ._sample import sample
from ._target import Target as Target
from ._warmup import warm_up as warm_up

__all__ = ["sample", "sample_around"]

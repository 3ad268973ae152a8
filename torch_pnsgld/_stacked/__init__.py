"""One model on many sets of weights: running it, and holding its results."""

from ._nests import Stack, cloned, map_tensors, tensors_in
from ._runner import Job, Runner, copy_with

__all__ = ["Job", "Runner", "Stack", "cloned", "copy_with", "map_tensors", "tensors_in"]

"""One model on many sets of weights: running it, and holding its results."""

# ruff: noqa: F401
from ._nests import Stack, cloned, flatten, map_tensors, tensors_in
from ._runner import Request, Runner, copy_with
from ._twin import twinning

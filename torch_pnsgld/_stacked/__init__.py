"""One model on many sets of weights: running it, and holding its results."""

# ruff: noqa: F401
from . import _sharing as sharing
from ._averaging import Inquiry
from ._chains import Chains
from ._derived import derivations, derive, settle_spectral_norms, spectral_norms
from ._listener import Call, Listener
from ._modes import WithoutGraph, allow_backward, autocasting
from ._nests import Stack, cloned, flatten, map_tensors, tensors_in
from ._runner import Request, Runner, copy_with
from ._twin import twinning

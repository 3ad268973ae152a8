"""The record through which Python describes a pass to the compiled kernel."""

import ctypes

from .._coefficients import IsokineticCoefficients, LangevinCoefficients
from ..weighing import SHORT_CHAIN

# A pass works tile by tile. A tile is a run of one long chain, or several whole short chains. Its size fits
# the L1 cache, and is a multiple of 6 so that no pair or triple straddles two tiles.
TILE = SHORT_CHAIN

# Each tile keeps up to three terms of its two end entries as they were before the step, because its
# neighbours need them after it has been overwritten.
ENDS = 6

_INTEGERS = (
    "task",
    "next_tile",  # claimed atomically, `batch` tiles at a time
    "batch",
    "measured",  # the tiles that MEASURE has finished; the thread that finishes the last one adds them up
    "tiles",
    "chains",
    "d",
    "tiles_per_chain",
    "chains_per_tile",
    "tensors",
    "starts",  # address of int64[tensors + 1]: where each tensor begins within x
    "table",  # address of a `Table`'s entries
    "tile_ends",  # address of float32[tiles, ENDS]
    "tile_sums",  # address of float32 and of float64, as many as the step's `room` asks for
    "chain_sums",
    "chain_state",  # address of float64[chains, 4]
    "is_safe",  # MEASURE's result: whether the step is sure to be finite
    "constraint",
    "has_offset",
    "reflects",
    "has_prior_mean",
    "skew",
    "key",
    "idle_key",
    "step",
    "out",  # address of float32[d], to which `_noise` adds the stream's entries from `first_entry` on
    "first_entry",
)
_COEFFICIENTS = dict.fromkeys(LangevinCoefficients._fields + IsokineticCoefficients._fields)
_REALS = ("center_length", "skew_coefficient", "skew_scale", *_COEFFICIENTS)


class Job(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in _INTEGERS] + [(name, ctypes.c_double) for name in _REALS]

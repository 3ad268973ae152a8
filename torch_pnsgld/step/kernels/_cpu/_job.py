"""The record through which Python describes a pass to the compiled kernel."""

import ctypes

from ....skews import Template
from ...dynamics.isokinetic._coefficients import SHORT_CHAIN

# A pass works tile by tile. A tile is a run of one long chain, or several whole short chains. Its size fits
# the L1 cache, and is a multiple of 6 so that no pair or triple straddles two tiles.
TILE = SHORT_CHAIN

# Passes
MEASURE, UPDATE, SPLIT, NOISE = range(4)
# Lists of tensors
VALUES, GRADIENT, PRIOR_MEAN, MOMENTUM, OFFSET = range(5)
VELOCITY, SCALE = MOMENTUM, OFFSET  # the adaptive step's, in their places
# Constraints
FREE, BOX, BALL = range(3)
# Skews
NO_SKEW, PAIRS, BAND, RING, TANH_CROSS, RADIAL_CROSS = 0, *map(int, Template)
# Sums of squares, kept for each tile and each long chain: of x, of the gradient, and of the arm, which is
# x - center for a ball and x - P(x) otherwise.
X_SQUARED, GRADIENT_SQUARED, ARM_SQUARED = range(3)
SUMS = 3
# Each tile also keeps x, the gradient and the offset of its two end entries as they were before the step,
# because its neighbours need them after it has been overwritten.
ENDS = 6
# The adaptive step keeps this many sums for each row of a tile, and this many weights for each chain.
ROW_SUMS, WEIGHTS = 11, 12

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
    "table",  # address of int64[5, tensors, 2]: each tensor's address (0 for zeros) and layout
    "tile_sums",  # address of float32[tiles, SUMS], or of [chains, tiles_per_chain, ROW_SUMS]
    "tile_ends",  # address of float32[tiles, ENDS]
    "chain_sums",  # address of float64[chains, SUMS], for chains of several tiles
    "weights",  # address of float64[chains, WEIGHTS]
    "chain_state",  # address of float64[chains, 4]
    "is_safe",  # the adaptive MEASURE's result: whether every sum is small enough to go on
    "constraint",
    "lower",  # address of a box's lower bound or a ball's center
    "lower_step",  # 1 for a vector and 0 for a scalar
    "upper",
    "upper_step",
    "has_offset",
    "reflects",
    "has_prior_mean",
    "skew",
    "averaged",
    "key",
    "idle_key",
    "step",
    "out",  # address of float32[d], to which NOISE adds the stream's entries from `first_entry` on
    "first_entry",
)
_REALS = (
    "lr",
    "weight_decay",
    "penalty",
    "momentum",
    "noise",
    "pull",
    "num_data",
    "temperature",
    "averaging",
    "looseness",
    "force_limit",
    "radius",
    "padded_radius",  # the radius with its allowance for rounding
    "skew_coefficient",
    "skew_scale",
    "x_norm",  # these three are results of MEASURE, over all chains
    "gradient_norm",
    "arm_norm",
)


class Job(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in _INTEGERS] + [(name, ctypes.c_double) for name in _REALS]

"""The codes on which the host and both kernels agree."""

import torch

from ...constraints import padded_radius
from ...skews import Template
from .. import _group as keys

# The passes. On a CPU, the last thread of MEASURE does the work of WEIGH.
MEASURE, WEIGH, UPDATE, SPLIT = range(4)

# The table has a record for each tensor of x in each of these roles.
VALUES, GRADIENT, MASTER, PRIOR_MEAN, LOWER, UPPER, MOMENTUM, OFFSET, ROLES = range(9)
# A ball's tensors take the places of a box's bounds.
CENTER = LOWER
RADIUS = UPPER
# The isokinetic step's state takes the places of the Langevin step's.
VELOCITY = MOMENTUM
SCALE = OFFSET
OF_STATE = {
    keys.MASTER: MASTER,
    keys.PRIOR_MEAN: PRIOR_MEAN,
    keys.MOMENTUM: MOMENTUM,
    keys.OFFSET: OFFSET,
    keys.VELOCITY: VELOCITY,
    keys.SCALE: SCALE,
}

# A record. At position AXES of the table are the number of a chain's axes, then each one's size and stride,
# innermost first, and then a spare axis of size 1.
ADDRESS, ACCESS, DTYPE, CHAIN_STRIDE, AXES, FIELDS = range(6)
CONSTANT, CONTIGUOUS, STRIDED = range(3)  # how a chain's entries lie
DTYPES = (torch.float32, torch.bfloat16, torch.float16)
FLOAT32, BFLOAT16, FLOAT16 = range(3)

FREE, BOX, BALL = range(3)
NO_SKEW = 0
PAIRS, BAND, RING, TANH_CROSS, RADIAL_CROSS = map(int, Template)

# A ball's radius with its allowance for rounding is the sum of these times the radius and |center|.
PADDING_OF_RADIUS = padded_radius(1.0, 0.0, torch.float32)
PADDING_OF_CENTER = padded_radius(0.0, 1.0, torch.float32)

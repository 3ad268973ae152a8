"""What the host and the kernels agree on: the tables in device memory, and what is fixed at compile time.

A *chunk* is a run of entries of one tensor within a chain. A *block*, Triton's program, steps one chunk of
`rows` chains in a `[rows, width]` tile. The chunk fills the first lanes. The spare lanes take its *halo*, the
two entries of x on each side, which a skew needs.
"""

from typing import Any, NamedTuple

import triton.language as tl

from ....skews import Template

THREADS = tl.constexpr(128)  # in a block of Triton's usual four warps; AMD's have twice as many
LANES = 1024  # rows times width: two 16-byte loads for each thread
WIDTHS = (1024, 128, 16)
SPARE_LANES = 8  # a halo needs 4, but with 8 each chunk starts at a 32-byte sector of memory


def enumeration(count: int) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in range(count)]


# The passes. WEIGH has a block for each `rows` chains; the others have one for each of their chunks too.
MEASURE, WEIGH, UPDATE, SPLIT = enumeration(4)

# A chunk's row. It ends with where each entry of its halo is among a chain's edges, or -1 for none.
TENSOR, FIRST, COUNT, COLUMN, HALO = enumeration(5)
EDGE_COUNT, CHUNK_FIELDS = tl.constexpr(4), tl.constexpr(8)
EDGE_TERMS = tl.constexpr(3)

# Each tensor of x has a record for each of these roles. A ball's center is its LOWER.
VALUES, GRADIENT, MASTER, PRIOR_MEAN, LOWER, UPPER, MOMENTUM, OFFSET, ROLES = enumeration(9)
VELOCITY, SCALE = MOMENTUM, OFFSET  # the adaptive step's, in their places
# A record. From position INNER_AXES of the table on, it has AXIS_COUNT pairs (size, stride), innermost first.
ADDRESS, ACCESS, DTYPE, CHAIN_STRIDE, OUTER_STRIDE, AXIS_COUNT, INNER_AXES, RECORD_FIELDS = enumeration(8)
# ALIGNED promises that each chain's entries are contiguous, and start at a multiple of VECTOR entries.
CONSTANT, ALIGNED, STRIDED = enumeration(3)
VECTOR = tl.constexpr(4)
FLOAT32, BFLOAT16, FLOAT16 = enumeration(3)

FREE, BOX, BALL = enumeration(3)
NO_SKEW, PAIRS, BAND, RING, TANH_CROSS, RADIAL_CROSS = (tl.constexpr(int(value)) for value in (0, *Template))

# Triton would compile anew whenever one of these is 1 or a multiple of 16, and the probe would not see that.
UNSPECIALIZED = ("chains", "chunks", "d", "key", "idle_key", "step")


class Variant(NamedTuple):
    """The options that a kernel is compiled for."""

    rows: int
    width: int
    constraint: int
    skew: int
    reflects: bool
    keeps_offset: bool
    has_momentum: bool
    has_prior_mean: bool
    has_masters: bool
    is_adaptive: bool
    normalizes: bool  # its refreshed velocity, as a short adaptive chain does


class Buffers(NamedTuple):
    """Tensors on the host, and pointers in a kernel."""

    chunks: Any  # int64 [chunks, CHUNK_FIELDS]
    records: Any  # int64 [tensors, ROLES, RECORD_FIELDS], and then the inner axes
    sums: Any  # float64 [kinds, chains, chunks]
    edges: Any  # float32 [chains, chunks, EDGE_COUNT, EDGE_TERMS]: at a chunk's first and last two entries
    weights: Any  # float64 [kinds, chains]
    alarms: Any  # int8, for each `rows` chains: 1 unless their step is sure to be finite and untamed
    radius: Any  # float32 []
    chain_state: Any  # float64 [chains, 4]


class Derived(NamedTuple):
    """The scalars that a kernel needs beside the step's coefficients. All reach it as float32."""

    skew_coefficient: float
    skew_scale: float
    largest_value: float  # that every parameter's dtype can hold
    untamed_step: float  # the longest that is never tamed
    spread: float  # of the noise in a velocity; in float32, 1 - momentum^2 would lose digits


class Job(NamedTuple):
    """A kernel's arguments, as it hands them on."""

    buffers: Any
    derived: Any
    chains: Any
    chunks: Any
    d: Any
    key: Any
    step: Any

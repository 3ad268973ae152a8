"""What the host and the kernels agree on: a launch's arguments, and what is fixed at compile time.

A *chunk* is a run of entries of one tensor within a chain. A *block*, Triton's program, steps one chunk of
`rows` chains in a `[rows, width]` tile. The chunk fills the first lanes. The spare lanes take its *halo*, the
two entries of x on each side, which a skew needs.
"""

from typing import Any, NamedTuple

import triton.language as tl

from .._sources import digest

THREADS = tl.constexpr(128)  # in a block of Triton's usual four warps; AMD's have twice as many
LANES = 1024  # rows times width: two 16-byte loads for each thread
WIDTHS = (1024, 128, 16)
SPARE_LANES = 8  # a halo needs 4, but with 8 each chunk starts at a 32-byte sector of memory


def enumeration(count: int) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in range(count)]


# A chunk's row. It ends with where each entry of its halo is among a chain's edges, or -1 for none.
TENSOR, FIRST, COUNT, COLUMN, HALO = enumeration(5)
EDGE_COUNT = tl.constexpr(4)
CHUNK_FIELDS = tl.constexpr(8)
EDGE_TERMS = tl.constexpr(3)

VECTOR = tl.constexpr(4)  # entries in a thread's widest load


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
    normalizes: bool  # its refreshed velocity, as a short isokinetic chain does
    sources: int = digest("_triton")  # Triton's cache does not see the codes of `_roles`


class Buffers(NamedTuple):
    """Tensors on the host, and pointers in a kernel."""

    chunks: Any  # int64 [chunks, CHUNK_FIELDS]
    records: Any  # a `Table`'s entries
    sums: Any  # float64 [kinds, chains, chunks]
    edges: Any  # float32 [chains, chunks, EDGE_COUNT, EDGE_TERMS]: at a chunk's first and last two entries
    weights: Any  # float64 [kinds, chains]
    alarms: Any  # int8, for each `rows` chains: 1 unless their step is sure to be finite and untamed
    chain_state: Any  # float64 [chains, 4]


class Derived(NamedTuple):
    """The scalars that a kernel needs beside the step's coefficients. All reach it as float32."""

    skew_coefficient: float
    skew_scale: float
    largest_value: float  # that every parameter's dtype can hold
    untamed_step: float  # the longest that is never tamed


class Launch(NamedTuple):
    """A kernel's arguments, as it hands them on."""

    buffers: Any
    derived: Any
    chains: Any
    chunks: Any
    d: Any
    key: Any
    idle_key: Any
    step: Any

"""Sums over a chain. Each block saves its part, and a later launch adds the parts in a fixed order.

With no atomic operation, a result does not depend on the order in which blocks run.
"""

import triton
import triton.language as tl

from ._blocks import BlockView
from ._job import THREADS, Job


@triton.jit
def row_sum(b: BlockView, terms: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(b.is_owned, terms, 0.0), 1, keep_dims=True)


@triton.jit
def row_largest(b: BlockView, terms: tl.tensor) -> tl.tensor:
    return tl.max(tl.where(b.is_owned, terms, 0.0), 1, keep_dims=True)


@triton.jit
def save(b: BlockView, kind: tl.constexpr, part: tl.tensor) -> None:
    job = b.job
    pointers = job.buffers.sums + (kind * job.chains + b.chain) * job.chunks + b.chunk
    tl.store(pointers, part.to(tl.float64), b.chain < job.chains)


@triton.jit
def save_sum(b: BlockView, kind: tl.constexpr, terms: tl.tensor) -> None:
    save(b, kind, row_sum(b, terms))


@triton.jit
def _combined(
    job: Job, chain: tl.tensor, kind: tl.constexpr, is_sum: tl.constexpr, V: tl.constexpr
) -> tl.tensor:
    parts = job.buffers.sums + (kind * job.chains + chain) * job.chunks
    # A thread that held several chains would need registers for the weights of each.
    width: tl.constexpr = V.width if V.rows == 1 else THREADS // V.rows
    running = tl.full((V.rows, width), 0, tl.float64)
    for first in range(0, job.chunks, width):
        chunk = first + tl.arange(0, width)[None, :]
        part = tl.load(parts + chunk, (chain < job.chains) & (chunk < job.chunks), other=0)
        running = running + part if is_sum else tl.maximum(running, part)
    return tl.sum(running, 1, keep_dims=True) if is_sum else tl.max(running, 1, keep_dims=True)


@triton.jit
def total(job: Job, chain: tl.tensor, kind: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    """Return each chain's sum, as float64 `[rows, 1]`."""
    return _combined(job, chain, kind, True, V)


@triton.jit
def largest(job: Job, chain: tl.tensor, kind: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    return _combined(job, chain, kind, False, V)


@triton.jit
def save_weight(job: Job, chain: tl.tensor, kind: tl.constexpr, value: tl.tensor) -> None:
    tl.store(job.buffers.weights + kind * job.chains + chain, value, chain < job.chains)


@triton.jit
def exact_weight(b: BlockView, kind: tl.constexpr) -> tl.tensor:
    """Return what `save_weight` saved for the block's chains, as float64 `[rows, 1]`."""
    job = b.job
    return tl.load(job.buffers.weights + kind * job.chains + b.chain, b.chain < job.chains, other=0)


@triton.jit
def weight(b: BlockView, kind: tl.constexpr) -> tl.tensor:
    return exact_weight(b, kind).to(tl.float32)


@triton.jit
def save_alarm(job: Job, chain: tl.tensor, is_safe: tl.tensor) -> None:
    alarm = tl.max(tl.where(is_safe | (chain >= job.chains), 0, 1))
    tl.store(job.buffers.alarms + tl.program_id(0), alarm.to(tl.int8))

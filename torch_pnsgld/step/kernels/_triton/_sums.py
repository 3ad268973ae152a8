"""Sums over a chain. Each block saves a partial sum, and a later launch adds those in a fixed order.

With no atomic operation, a result does not depend on the order in which blocks run.
"""

import triton
import triton.language as tl

from ._arguments import THREADS, Launch
from ._blocks import BlockView


@triton.jit
def _save(b: BlockView, kind: tl.constexpr, part: tl.tensor) -> None:
    launch = b.launch
    pointers = launch.buffers.sums + (kind * launch.chains + b.chain) * launch.chunks + b.chunk
    tl.store(pointers, part.to(tl.float64), b.chain < launch.chains)


@triton.jit
def save_sum(b: BlockView, kind: tl.constexpr, terms: tl.tensor, unit: tl.tensor = 1.0) -> None:
    _save(b, kind, tl.sum(tl.where(b.is_owned, terms, 0.0), 1, keep_dims=True) * unit)


@triton.jit
def save_largest(b: BlockView, kind: tl.constexpr, terms: tl.tensor) -> tl.tensor:
    """Save each row's largest term, and return it too."""
    top = tl.max(tl.where(b.is_owned, terms, 0.0), 1, keep_dims=True)
    _save(b, kind, top)
    return top


@triton.jit
def _combined(
    launch: Launch, chain: tl.tensor, kind: tl.constexpr, is_sum: tl.constexpr, V: tl.constexpr
) -> tl.tensor:
    partial_sums = launch.buffers.sums + (kind * launch.chains + chain) * launch.chunks
    # A thread that held several chains would need registers for the weights of each.
    width: tl.constexpr = V.width if V.rows == 1 else THREADS // V.rows
    running = tl.full((V.rows, width), 0, tl.float64)
    for first in range(0, launch.chunks, width):
        chunk = first + tl.arange(0, width)[None, :]
        part = tl.load(partial_sums + chunk, (chain < launch.chains) & (chunk < launch.chunks), other=0)
        running = running + part if is_sum else tl.maximum(running, part)
    return tl.sum(running, 1, keep_dims=True) if is_sum else tl.max(running, 1, keep_dims=True)


@triton.jit
def total(launch: Launch, chain: tl.tensor, kind: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    """Return each chain's sum, as float64 `[rows, 1]`."""
    return _combined(launch, chain, kind, True, V)


@triton.jit
def largest(launch: Launch, chain: tl.tensor, kind: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    return _combined(launch, chain, kind, False, V)


@triton.jit
def save_weight(launch: Launch, chain: tl.tensor, kind: tl.constexpr, value: tl.tensor) -> None:
    tl.store(launch.buffers.weights + kind * launch.chains + chain, value, chain < launch.chains)


@triton.jit
def exact_weight(b: BlockView, kind: tl.constexpr) -> tl.tensor:
    """Return what `save_weight` saved for the block's chains, as float64 `[rows, 1]`."""
    launch = b.launch
    return tl.load(launch.buffers.weights + kind * launch.chains + b.chain, b.chain < launch.chains, other=0)


@triton.jit
def weight(b: BlockView, kind: tl.constexpr) -> tl.tensor:
    return exact_weight(b, kind).to(tl.float32)


@triton.jit
def save_alarm(launch: Launch, chain: tl.tensor, is_safe: tl.tensor) -> None:
    alarm = tl.max(tl.where(is_safe | (chain >= launch.chains), 0, 1))
    tl.store(launch.buffers.alarms + tl.program_id(0), alarm.to(tl.int8))

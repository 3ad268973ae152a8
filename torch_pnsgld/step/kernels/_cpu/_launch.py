"""The entry point of every kernel, compiling it, and running its passes on torch's threads."""

import contextlib
import ctypes
import functools
import importlib
from types import ModuleType
from typing import Any

import numba
import torch
from torch import Tensor

from ..._noise import CPU_PIECE, Stream, philox_key
from .. import _roles as r
from .._sources import digest, rebound
from . import _noise, _threads
from ._compiling import fetch_and_add, inlined, integers_at, job_at
from ._job import TILE, Job
from ._tiles import Tile

_TILES_PER_THREAD = 8  # less work than this does not pay for waking a thread
_LARGEST_BATCH = 128
_NEXT_TILE = Job.next_tile.offset
_MEASURED = Job.measured.offset

# A step's module has its own versions of these, or of some of them.
_PASSES = ("measure", "weigh", "update", "split")
measure = weigh = update = split = inlined(lambda *_: None)


def _work(address: int) -> None:
    """Run the job's pass on tiles until none is left. Each thread calls this."""
    job = job_at(address)
    while True:
        first = fetch_and_add(integers_at(address + _NEXT_TILE), job.batch)
        count = min(job.batch, job.tiles - first)
        if count <= 0:
            return
        if job.task == r.MEASURE:  # it goes from the end, so that UPDATE starts on what is still in the cache
            first = job.tiles - first - count
        for number in range(first, first + count):
            if job.task == r.MEASURE:
                measure(job, _tile_at(job, number))
            elif job.task == r.UPDATE:
                update(job, _tile_at(job, number))
            else:
                split(job, _tile_at(job, number))
        measured = integers_at(address + _MEASURED)
        if job.task == r.MEASURE and fetch_and_add(measured, count) + count == job.tiles:
            job.measured = 0
            weigh(job)


@inlined
def _tile_at(job: Any, number: int) -> Tile:
    if job.tiles_per_chain == 1:
        chain = number * job.chains_per_tile
        return Tile(number, chain, min(job.chains_per_tile, job.chains - chain), 0, job.d)
    chain = number // job.tiles_per_chain
    column = (number - chain * job.tiles_per_chain) * TILE
    return Tile(number, chain, 1, column, min(TILE, job.d - column))


@functools.cache
def kernel_of(passes: ModuleType) -> Any:
    """Return a module's passes as one C function, compiled now or loaded from disk."""
    own = {name: value for name, value in vars(passes).items() if name in _PASSES}
    work = rebound(_work, **own)
    # Numba's cache watches only the entry point's own file, so name the entry after all the sources.
    work.__qualname__ = f"{passes.__name__.rpartition('.')[2]}_{digest('_cpu'):x}"
    build = functools.partial(numba.cfunc, "void(int64)", error_model="numpy")
    with contextlib.suppress(Exception):
        return build(cache=True)(work)
    with contextlib.suppress(Exception):  # forget a damaged file, or every later run would compile
        importlib.import_module("numba.core.caching").FunctionCache(work).flush()
        return build(cache=True)(work)
    return build()(work)  # no folder can be written


def run(kernel: Any, job: Job, task: int) -> None:
    job.task = task
    job.next_tile = 0
    tiles = job.tiles
    threads = 1 if tiles < 2 * _TILES_PER_THREAD else torch.get_num_threads()
    if threads == 1:
        job.batch = _LARGEST_BATCH
        kernel.ctypes(ctypes.addressof(job))
        return
    busy = min(threads, tiles // _TILES_PER_THREAD)
    job.batch = min(_LARGEST_BATCH, tiles // (4 * busy))
    _threads.run(kernel.ctypes, ctypes.addressof(job), busy, threads)


def tiled(chains: int, d: int) -> Job:
    tiles_per_chain = max(1, -(-d // TILE))
    chains_per_tile = max(1, TILE // max(d, 1))
    tiles = -(-chains // chains_per_tile) * tiles_per_chain if d else 0
    return Job(
        chains=chains, d=d, tiles=tiles, tiles_per_chain=tiles_per_chain, chains_per_tile=chains_per_tile
    )


def add_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add `scale` times the noise that the kernel would draw to a contiguous CPU tensor."""

    def add(single: Tensor, first_entry: int, factor: float) -> Tensor:
        job = tiled(1, single.numel())
        job.out = single.data_ptr()
        job.first_entry = first_entry
        job.noise = factor
        job.key = philox_key(stream)
        job.step = step
        run(kernel_of(_noise), job, r.UPDATE)
        return single

    if out.dtype == torch.float32:
        add(out, 0, scale)
        return
    for index, piece in enumerate(out.view(-1).split(CPU_PIECE)):
        piece.add_(add(torch.zeros_like(piece, dtype=torch.float32), index * CPU_PIECE, 1.0), alpha=scale)


def draw_noise(out: Tensor, stream: Stream, step: int, counter: Tensor) -> None:
    add_noise(out.zero_(), 1.0, stream, step)

"""Compiling a kernel, and running its passes on torch's threads."""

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
from . import _job as j
from . import _noise, _threads, _work

_TILES_PER_THREAD = 8  # less work than this does not pay for waking a thread
_LARGEST_BATCH = 128


@functools.cache
def kernel_of(passes: ModuleType) -> Any:
    """Return a module's passes as one C function, compiled now or loaded from disk."""
    work = rebound(
        _work.work, **{name: value for name, value in vars(passes).items() if name in _work.PASSES}
    )
    # Numba's cache watches only the entry point's own file, so name the entry after all the sources.
    work.__qualname__ = f"{passes.__name__.rpartition('.')[2]}_{digest('_cpu'):x}"
    build = functools.partial(numba.cfunc, "void(int64)", error_model="numpy")
    try:
        return build(cache=True)(work)
    except (RuntimeError, OSError):  # no folder can be written
        return build()(work)
    except Exception:  # a damaged file, as after a power cut. Forget it, or every later run would compile.
        try:
            importlib.import_module("numba.core.caching").FunctionCache(work).flush()
            return build(cache=True)(work)
        except Exception:
            return build()(work)


def run(kernel: Any, job: j.Job, task: int) -> None:
    job.task, job.next_tile, tiles = task, 0, job.tiles
    if tiles < 2 * _TILES_PER_THREAD or (threads := torch.get_num_threads()) == 1:
        job.batch = _LARGEST_BATCH
        kernel.ctypes(ctypes.addressof(job))
        return
    busy = min(threads, tiles // _TILES_PER_THREAD)
    job.batch = min(_LARGEST_BATCH, tiles // (4 * busy))
    _threads.run(kernel.ctypes, ctypes.addressof(job), busy, threads)


def tiled(chains: int, d: int) -> j.Job:
    tiles_per_chain, chains_per_tile = max(1, -(-d // j.TILE)), max(1, j.TILE // max(d, 1))
    tiles = -(-chains // chains_per_tile) * tiles_per_chain if d else 0
    return j.Job(
        chains=chains, d=d, tiles=tiles, tiles_per_chain=tiles_per_chain, chains_per_tile=chains_per_tile
    )


def add_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add `scale` times the noise that the kernel would draw to a contiguous CPU tensor."""

    def add(single: Tensor, first_entry: int, factor: float) -> Tensor:
        job = tiled(1, single.numel())
        job.out, job.first_entry, job.noise = single.data_ptr(), first_entry, factor
        job.key, job.step = philox_key(stream), step
        run(kernel_of(_noise), job, r.UPDATE)
        return single

    if out.dtype == torch.float32:
        add(out, 0, scale)
        return
    for index, piece in enumerate(out.view(-1).split(CPU_PIECE)):
        piece.add_(add(torch.zeros_like(piece, dtype=torch.float32), index * CPU_PIECE, 1.0), alpha=scale)

"""The Python side of the fused step: it describes tensors to the kernel and starts its passes."""

import ctypes
import functools
import hashlib
import itertools
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import torch
from torch import Tensor

from ..._norms import norm
from ...constraints import BallForm, BoxForm, padded_radius
from .._coefficients import Coefficients
from .._group import MOMENTUM, OFFSET, Group
from .._noise import CPU_PIECE, Stream, philox_key
from . import _job as j
from . import _kernel, _threads

_TILES_PER_THREAD = 8  # less work than this does not pay for waking a thread
_LARGEST_BATCH = 128
_SAFE_SIZE = 1e17  # its square still fits float32
_ORIGIN = array("f", [0.0])


def _compile() -> Any:
    # Numba's cache watches only the entry point's own file, so name the entry after all the sources.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    _kernel.work.__qualname__ = f"work_{hashlib.sha256(sources).hexdigest()[:12]}"
    build = functools.partial(numba.cfunc, "void(int64)", error_model="numpy")
    try:
        return build(cache=True)(_kernel.work)
    except (RuntimeError, OSError):  # no folder can be written
        return build()(_kernel.work)


_compiled = _compile()
_work = _compiled.ctypes


def _run(job: j.Job, task: int) -> None:
    job.task, job.next_tile, tiles = task, 0, job.tiles
    if tiles < 2 * _TILES_PER_THREAD or (threads := torch.get_num_threads()) == 1:
        job.batch = _LARGEST_BATCH
        _work(ctypes.addressof(job))
        return
    threads = min(threads, tiles // _TILES_PER_THREAD)
    job.batch = min(_LARGEST_BATCH, tiles // (4 * threads))
    _threads.run(_work, ctypes.addressof(job), threads)


def _tiled(chains: int, d: int) -> j.Job:
    tiles_per_chain, chains_per_tile = max(1, -(-d // j.TILE)), max(1, j.TILE // max(d, 1))
    tiles = -(-chains // chains_per_tile) * tiles_per_chain if d else 0
    return j.Job(
        chains=chains, d=d, tiles=tiles, tiles_per_chain=tiles_per_chain, chains_per_tile=chains_per_tile
    )


def add_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add `scale` times the noise that the kernel would draw to a contiguous CPU tensor."""

    def add(single: Tensor, first_entry: int, factor: float) -> Tensor:
        job = _tiled(1, single.numel())
        job.out, job.first_entry, job.noise = single.data_ptr(), first_entry, factor
        job.key, job.step = philox_key(stream), step
        _run(job, j.NOISE)
        return single

    if out.dtype == torch.float32:
        add(out, 0, scale)
        return
    for index, piece in enumerate(out.view(-1).split(CPU_PIECE)):
        piece.add_(add(torch.zeros_like(piece, dtype=torch.float32), index * CPU_PIECE, 1.0), alpha=scale)


def obstacle(group: Group) -> str | None:
    """Return why the kernel cannot step a group of ordinary CPU tensors, or None if it can."""
    for tensor, param in zip(group.names, group.params, strict=True):
        if param.dtype != torch.float32:
            return f"tensor {tensor} is {param.dtype}, not torch.float32"
    return (name := group.formless()) and f"it has no code for {name}"


class FusedStep:
    """The kernel's view of one group. Addresses are read afresh at each step, as tensors get replaced."""

    def __init__(self, group: Group) -> None:
        self.group, flat = group, group.flat
        self.job = job = _tiled(flat.chains, flat.d)
        self.starts = array("q", itertools.accumulate(flat.sizes, initial=0))
        self.tile_sums = array("f", bytes(4 * j.SUMS * job.tiles))
        self.tile_ends = array("f", bytes(4 * j.ENDS * job.tiles))
        self.chain_sums = array("d", bytes(8 * j.SUMS * (flat.chains if job.tiles_per_chain > 1 else 1)))
        for name in ("starts", "tile_sums", "tile_ends", "chain_sums"):
            setattr(job, name, getattr(self, name).buffer_info()[0])
        job.tensors = len(flat.sizes)

    def propose(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Callable[[], None] | None:
        """Return the function that takes the step, or None if the reference step must take this one.

        The kernel writes in place, so it runs only where the result is sure to be finite.
        """
        group, job = self.group, self.job
        lists = (
            group.params,
            grads,
            group.state(MOMENTUM) if c.momentum else (),
            group.state(OFFSET) if group.keeps_offset else (),
        )
        table = self._describe_tensors(lists)
        if table is None or not self._describe_constraint():
            return None
        job.table, job.has_offset = table.buffer_info()[0], group.keeps_offset
        job.lr, job.weight_decay, job.penalty, job.momentum, job.noise, job.averaged = c
        job.key, job.step = philox_key(group.stream()), group.options["step"]
        self._describe_skew()
        needs_sums = job.constraint == j.BALL or job.skew in (j.BAND, j.RING, j.RADIAL_CROSS)
        if group.options["check_finite"] or (needs_sums and job.tiles_per_chain > 1):
            _run(job, j.MEASURE)
            drift = job.gradient_norm + c.weight_decay * (job.x_norm + 1) + c.penalty * (job.arm_norm + 1)
            move = c.lr * (drift + 1) * (1 + 2 * abs(job.skew_coefficient)) + c.noise
            if not job.x_norm + job.arm_norm + move + (drift + c.noise / c.lr) / _SAFE_SIZE < _SAFE_SIZE:
                return None
        return functools.partial(self._commit, (table, lists))

    def _commit(self, _kept_alive: Any) -> None:
        job = self.job
        try:
            _run(job, j.UPDATE)
        finally:  # Ctrl-C arrives as the pass returns, and must not leave the model outside its set
            torch.autograd.graph.increment_version(self.group.params)
            if job.has_offset:
                job.has_offset = False  # for now the tensors hold x itself
                try:
                    if job.constraint == j.BALL and job.tiles_per_chain > 1:
                        _run(job, j.MEASURE)
                finally:
                    _run(job, j.SPLIT)

    def _describe_tensors(self, lists: Sequence[Sequence[Tensor | None]]) -> "array[int] | None":
        shapes = self.group.flat.shapes
        table = [0] * (2 * len(lists) * len(shapes))
        for role, tensors in enumerate(lists):
            entry = 2 * role * len(shapes)
            for tensor, shape in zip(tensors, shapes, strict=False):
                if tensor is not None:
                    if not (role == j.VALUES or (_is_readable(tensor) and tensor.shape == shape)):
                        return None
                    table[entry] = tensor.data_ptr()
                    if not tensor.is_contiguous():
                        table[entry + 1] = len(table)
                        table += _layout(shape, tensor.stride())
                entry += 2
        return array("q", table)

    def _describe_constraint(self) -> bool:
        job, constraint = self.job, self.group.constraint
        if constraint is None:
            return True
        form: Any = constraint._form()
        job.constraint = j.BOX if isinstance(form, BoxForm) else j.BALL
        lower, upper = form if job.constraint == j.BOX else (form.center, None)
        for vector in (lower, upper):
            fits = vector is None or (vector.shape in ((), (job.d,)) and vector.is_contiguous())
            if not fits or (vector is not None and not _is_readable(vector)):
                return False
        self.bounds = lower, upper  # kept alive: a group that shares the set may replace its buffers
        job.lower, job.lower_step = _address_and_step(lower)
        job.upper, job.upper_step = _address_and_step(upper)
        if isinstance(form, BallForm):
            job.radius = radius = form.radius.item()
            center_length = 0.0 if lower is None else norm(lower.expand(job.d)).item()
            job.padded_radius = padded_radius(radius, center_length, torch.float32)
        return True

    def _describe_skew(self) -> None:
        job, skew = self.job, self.group.skew
        if skew is not None:
            template, job.skew_coefficient, job.skew_scale = skew._form(job.d)  # type: ignore[misc]
            job.skew = template if job.skew_coefficient else j.NO_SKEW


def _is_readable(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.dtype is torch.float32 and tensor.is_cpu and not tensor.is_neg()


def _address_and_step(vector: Tensor | None) -> tuple[int, int]:
    return (_ORIGIN.buffer_info()[0], 0) if vector is None else (vector.data_ptr(), vector.ndim)


@functools.lru_cache(maxsize=4096)
def _layout(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, ...]:
    """Return the layout that `_tiles._copy_strided` reads, with axes merged where memory allows."""
    axes: list[list[int]] = []
    for size, stride in zip(reversed(shape), reversed(strides), strict=True):
        if axes and stride == axes[-1][0] * axes[-1][1]:
            axes[-1][0] *= size
        elif size > 1:
            axes.append([size, stride])
    axes += [[1, 0]] * (2 - len(axes))
    return (len(axes), *itertools.chain.from_iterable(axes))

"""The CPU backend: it describes a group to a kernel, and starts the kernel's passes."""

import functools
import itertools
from array import array
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ...._norms import norm
from ....constraints import BallForm, BoxForm, padded_radius
from ..._flat import merged_axes
from ..._group import CHAIN_STATE, MOMENTUM, OFFSET, PRIOR_MEAN, SCALE, VELOCITY, Group
from ..._noise import philox_key
from . import _isokinetic, _langevin, _launch
from . import _job as j

_SAFE_SIZE = 1e17  # its square still fits float32
_ORIGIN = array("f", [0.0])


def backend(group: Group) -> "_Backend":
    return _IsokineticBackend(group) if ("adapt_steps" in group.options) else _LangevinBackend(group)


class _Backend:
    """A kernel's view of one group. Addresses are read afresh at each step, as tensors get replaced.

    A kernel writes in place, so it declines a step whose result is not sure to be finite.
    """

    def __init__(self, group: Group, passes: ModuleType) -> None:
        self.group, flat = group, group.flat
        self.kernel = _launch.kernel_of(passes)
        self.job = job = _launch.tiled(flat.chains, flat.d)
        self.starts = array("q", itertools.accumulate(flat.sizes, initial=0))
        job.starts, job.tensors = self.starts.buffer_info()[0], len(flat.sizes)
        job.reflects, job.has_prior_mean = group.reflects, group.has_prior_mean
        self.buffers: list[array[float]] = []
        job.tile_ends = self._allocate("f", j.ENDS * job.tiles)

    def propose(self, c: Any, grads: Sequence[Tensor | None]) -> Callable[[], None] | None:
        raise NotImplementedError

    def propose_unchecked(self, c: Any, grads: Sequence[Tensor | None]) -> None:
        """A CPU has no wait to spare."""

    def _allocate(self, kind: str, count: int) -> int:
        self.buffers.append(array(kind, [0.0]) * count)
        return self.buffers[-1].buffer_info()[0]

    def _describe(self, grads: Sequence[Tensor | None], *state: Sequence[Tensor]) -> Any:
        """Fill in the job. Return what must stay alive until it has run, or None if the kernel cannot."""
        group, job = self.group, self.job
        lists = (group.params, grads, group.state(PRIOR_MEAN) if group.has_prior_mean else (), *state)
        table = self._describe_tensors(lists)
        if table is None or not self._describe_constraint():
            return None
        job.table = table.buffer_info()[0]
        job.key, job.step = philox_key(group.stream()), group.options["step"]
        self._describe_skew()
        return table, lists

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


class _LangevinBackend(_Backend):
    def __init__(self, group: Group) -> None:
        super().__init__(group, _langevin)
        job = self.job
        job.tile_sums = self._allocate("f", j.SUMS * job.tiles)
        job.chain_sums = self._allocate("d", j.SUMS * (job.chains if job.tiles_per_chain > 1 else 1))

    def propose(self, c: Any, grads: Sequence[Tensor | None]) -> Callable[[], None] | None:
        group, job = self.group, self.job
        momentum = group.state(MOMENTUM) if c.momentum else ()
        described = self._describe(grads, momentum, group.state(OFFSET) if group.keeps_offset else ())
        if described is None:
            return None
        job.has_offset = group.keeps_offset
        job.lr, job.weight_decay, job.penalty, job.momentum, job.noise, job.averaged = c
        needs_sums = job.constraint == j.BALL or job.skew in (j.BAND, j.RING, j.RADIAL_CROSS)
        if group.options["check_finite"] or (needs_sums and job.tiles_per_chain > 1):
            _launch.run(self.kernel, job, j.MEASURE)
            drift = job.gradient_norm + c.weight_decay * (job.x_norm + 1) + c.penalty * (job.arm_norm + 1)
            move = c.lr * (drift + 1) * (1 + 2 * abs(job.skew_coefficient)) + c.noise
            if not job.x_norm + job.arm_norm + move + (drift + c.noise / c.lr) / _SAFE_SIZE < _SAFE_SIZE:
                return None
        return functools.partial(self._commit, described)

    def _commit(self, _kept_alive: Any) -> None:
        job = self.job
        try:
            _launch.run(self.kernel, job, j.UPDATE)
        finally:  # Ctrl-C arrives as the pass returns, and must not leave the model outside its set
            torch.autograd.graph.increment_version(self.group.params)
            if job.has_offset:
                job.has_offset = False  # for now the tensors hold x itself
                try:
                    if job.constraint == j.BALL and job.tiles_per_chain > 1:
                        _launch.run(self.kernel, job, j.MEASURE)
                finally:
                    _launch.run(self.kernel, job, j.SPLIT)


class _IsokineticBackend(_Backend):
    def __init__(self, group: Group) -> None:
        super().__init__(group, _isokinetic)
        job = self.job
        job.tile_sums = self._allocate("f", j.ROW_SUMS * job.chains * job.tiles_per_chain)
        job.weights = self._allocate("d", j.WEIGHTS * job.chains)

    def propose(self, c: Any, grads: Sequence[Tensor | None]) -> Callable[[], None] | None:
        group, job = self.group, self.job
        described = self._describe(grads, group.state(VELOCITY), group.state(SCALE))
        chain_state = group.options[CHAIN_STATE]
        is_readable = (
            chain_state.is_cpu and chain_state.dtype is torch.float64 and chain_state.is_contiguous()
        )
        if described is None or not is_readable or chain_state.shape != (job.chains, 4):
            return None
        job.chain_state, job.idle_key = chain_state.data_ptr(), philox_key(group.idle_stream())
        job.lr, job.weight_decay, job.pull, job.momentum, job.num_data, job.temperature = c[:6]
        job.averaging, job.looseness, job.force_limit = c[6:]
        _launch.run(self.kernel, job, j.MEASURE)
        return functools.partial(self._commit, described) if job.is_safe else None

    def _commit(self, _kept_alive: Any) -> None:
        torch.autograd.graph.increment_version(self.group.params)
        _launch.run(self.kernel, self.job, j.UPDATE)


def _is_readable(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.dtype is torch.float32 and tensor.is_cpu and not tensor.is_neg()


def _address_and_step(vector: Tensor | None) -> tuple[int, int]:
    return (_ORIGIN.buffer_info()[0], 0) if vector is None else (vector.data_ptr(), vector.ndim)


@functools.lru_cache(maxsize=4096)
def _layout(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, ...]:
    """Return the layout that `_tiles._copy_strided` reads, with axes merged where memory allows."""
    axes = merged_axes(shape, strides)
    axes += [(1, 0)] * (2 - len(axes))
    return (len(axes), *itertools.chain.from_iterable(axes))

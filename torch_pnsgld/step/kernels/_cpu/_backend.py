"""The CPU backend: it describes a group to a kernel, and starts the kernel's passes."""

import functools
import importlib
from array import array
from types import ModuleType
from typing import Any

import torch

from ...._norms import norm
from ..._interface import Gradients, Offer, Proposal, Rule
from ..._noise import philox_key
from .. import _roles as r
from .._table import Table
from . import _launch
from ._job import ENDS


def offer(rule: Rule) -> Offer:
    """Return what the kernel can do for a group of ordinary CPU tensors."""
    obstacle = rule.group.kernel_obstacle((torch.float32,))
    name = None if obstacle else rule.kernel
    passes = importlib.import_module(f"._{name or 'noise'}", __package__)
    fault = _fault(passes)
    if fault:
        return Offer(fault=fault)
    backend = CpuBackend(rule, passes) if name else None
    return Offer(backend, _launch.add_noise, obstacle, draw_noise=_launch.draw_noise)


@functools.cache
def _fault(passes: ModuleType) -> Exception | None:
    try:
        _launch.kernel_of(passes)
    except Exception as error:
        return error
    return None


class CpuBackend:
    """A kernel's view of one group. It writes in place, so it declines a step that may not be finite."""

    def __init__(self, rule: Rule, passes: ModuleType) -> None:
        group = rule.group
        self.group = group
        self.table = Table(rule)
        self.kernel = _launch.kernel_of(passes)
        job = _launch.tiled(group.flat.chains, group.flat.d)
        self.job = job
        job.starts = self.table.starts.buffer_info()[0]
        job.tensors = len(group.params)
        job.constraint = self.table.constraint
        job.reflects = group.reflects
        job.has_prior_mean = group.has_prior_mean
        lengths = (ENDS * job.tiles, *passes.room(job))
        self.buffers = [array(kind, [0]) * length for kind, length in zip("ffd", lengths, strict=True)]
        job.tile_ends, job.tile_sums, job.chain_sums = (buffer.buffer_info()[0] for buffer in self.buffers)
        self._described: object = None

    def propose(self, c: Any, grads: Gradients, waits: bool) -> Proposal | None:
        job = self.job
        if not (waits and self.table.refresh(grads)):  # a CPU has no wait to spare
            return None
        self._describe(c)
        needs_sums = job.constraint == r.BALL or job.skew in (r.BAND, r.RING, r.RADIAL_CROSS)
        if self.group.options["check_finite"] or job.chain_state or (needs_sums and job.tiles_per_chain > 1):
            _launch.run(self.kernel, job, r.MEASURE)
            if job.tiles and not job.is_safe:
                return None
        return Proposal(functools.partial(self._commit, grads))

    def _describe(self, c: Any) -> None:
        group = self.group
        job = self.job
        table = self.table
        job.table = table.entries.buffer_info()[0]
        job.step = group.options["step"]
        job.has_offset = group.keeps_offset
        if table.chain_state is not None:
            job.chain_state = table.chain_state.data_ptr()
        if job.constraint == r.BALL:
            center = table.form.center
            job.center_length = 0.0 if center is None else norm(center.expand(job.d)).item()
        skew = table.skew()
        scalars = (c, skew, group.options["seed"])
        if scalars != self._described:  # in most steps they are as they were
            for name, value in zip(c._fields, c, strict=True):
                setattr(job, name, value)
            template, job.skew_coefficient, job.skew_scale = skew
            job.skew = template if job.skew_coefficient else r.NO_SKEW
            job.key = philox_key(group.stream())
            job.idle_key = philox_key(group.idle_stream())
            self._described = scalars

    def _commit(self, _kept_alive: Any) -> None:
        job = self.job
        torch.autograd.graph.increment_version(self.group.params)
        _launch.run(self.kernel, job, r.UPDATE)
        if job.has_offset:
            job.has_offset = False  # for now the tensors hold x itself
            if job.constraint == r.BALL and job.tiles_per_chain > 1:
                _launch.run(self.kernel, job, r.MEASURE)
            _launch.run(self.kernel, job, r.SPLIT)

"""The Triton backend: it describes a group to a kernel, and launches the kernel's passes."""

import functools
import math
from types import ModuleType
from typing import Any

import torch

from ..._group import MOMENTUM
from ..._interface import Gradients, Proposal, Rule
from ..._noise import philox_key
from .. import _roles as r
from .._table import Table
from . import _launch
from ._arguments import EDGE_COUNT, EDGE_TERMS, LANES, Buffers, Derived, Variant
from ._chunks import chunk_table, width_for

LONGEST_SPAN = 2**31 - LANES  # of one chain of one tensor, as a kernel finds its entries in int32


class TritonBackend:
    """A kernel's view of one group that has entries.

    A kernel writes in place. So under `check_finite`, it declines a step that is not sure to be finite.
    """

    def __init__(self, rule: Rule, passes: ModuleType, variant: Variant | None = None) -> None:
        self.rule = rule
        self.group = rule.group
        flat = rule.group.flat
        self.table = Table(rule, LONGEST_SPAN)
        self.kernel = _launch.kernel_of(passes)
        variant = variant or self._fitting_variant(passes)
        self.variant = variant
        chunks = chunk_table(flat.sizes, variant.width, wraps=variant.skew == r.RING)
        self.chunks = len(chunks)
        self.chain_blocks = -(-flat.chains // variant.rows)
        zeros = functools.partial(torch.zeros, device=flat.device)
        pieces = flat.chains * self.chunks
        edges = pieces * EDGE_COUNT.value * EDGE_TERMS.value if variant.skew else 1
        self.buffers = Buffers(
            chunks=_launch.upload(chunks, flat.device),
            records=None,
            sums=zeros(passes.SUMS.value * pieces, dtype=torch.float64),
            edges=zeros(edges, dtype=torch.float32),
            weights=zeros(passes.WEIGHTS.value * flat.chains, dtype=torch.float64),
            alarms=zeros(self.chain_blocks, dtype=torch.int8),
            chain_state=zeros(1, dtype=torch.float64),
        )

    def _fitting_variant(self, passes: ModuleType) -> Variant:
        group = self.group
        width = width_for(group.flat.sizes, group.flat.chains)
        return Variant(
            rows=LANES // width,
            width=width,
            constraint=self.table.constraint,
            skew=int(self.table.skew()[0]),
            reflects=group.reflects,
            keeps_offset=group.keeps_offset,
            has_momentum=MOMENTUM in self.table.state,
            has_prior_mean=group.has_prior_mean,
            has_masters=group.has_masters,
            normalizes=group.d <= passes.NORMALIZED_LENGTH,
        )

    def propose(self, c: Any, grads: Gradients, waits: bool) -> Proposal | None:
        group = self.group
        table = self.table
        variant = self.variant
        if not table.refresh(grads):
            return None
        if table.has_changed:
            entries = torch.frombuffer(table.entries, dtype=torch.int64)
            self.buffers = self.buffers._replace(records=_launch.upload(entries, group.flat.device))
            table.has_changed = False
        if table.chain_state is not None:
            self.buffers = self.buffers._replace(chain_state=table.chain_state)
        _, coefficient, scale = table.skew()
        untamed = math.inf if waits else self.rule.untamed_step()
        derived = Derived(float(coefficient), float(scale), group.largest_value, untamed)
        sizes = group.flat.chains, self.chunks, group.d
        keys = philox_key(group.stream()), philox_key(group.idle_stream())
        arguments = (self.buffers, c, derived, *sizes, *keys, group.options["step"])
        checks = group.options["check_finite"]
        has_ball_penalty = variant.constraint == r.BALL and not variant.keeps_offset
        if checks or table.chain_state is not None or variant.skew or has_ball_penalty:
            self._run(arguments, r.MEASURE, r.WEIGH)
        if checks and waits and self.buffers.alarms.cpu().any():
            return None
        commit = functools.partial(self._commit, arguments, grads)
        return Proposal(commit, self.buffers.alarms if checks and not waits else None)

    def _commit(self, arguments: tuple[Any, ...], _kept_alive: Any) -> None:
        torch.autograd.graph.increment_version(self.group.params)
        self._run(arguments, r.UPDATE)
        if self.variant.keeps_offset and self.variant.constraint == r.BALL:
            self._run(arguments, r.WEIGH, r.SPLIT)

    def _run(self, arguments: tuple[Any, ...], *tasks: int) -> None:
        for task in tasks:
            blocks = self.chain_blocks * (1 if task == r.WEIGH else self.chunks)
            _launch.run(self.kernel, blocks, self.group.flat.device, *arguments, task, self.variant)

"""The Triton backend: it describes a group to a kernel, and launches the kernel's passes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ....constraints import BallForm, BoxForm
from ..._group import CHAIN_STATE, MASTER, MOMENTUM, OFFSET, PRIOR_MEAN, SCALE, VELOCITY, Group
from ..._interface import Commit, Proposal
from ..._noise import philox_key
from ...dynamics.isokinetic._coefficients import SHORT_CHAIN, Coefficients
from ...dynamics.langevin._taming import untamed_step
from . import _isokinetic, _langevin, _launch
from . import _job as j
from ._tables import Records, chunk_table, upload, width_for


def variant_of(group: Group) -> j.Variant:
    width, form = width_for(group.flat.sizes, group.flat.chains), group.local_form()
    skew = None if group.skew is None else group.skew._form(group.d)
    return j.Variant(
        rows=j.LANES // width,
        width=width,
        constraint=(j.FREE if form is None else j.BOX if isinstance(form, BoxForm) else j.BALL).value,
        skew=j.NO_SKEW.value if skew is None else int(skew.template),
        reflects=group.reflects,
        keeps_offset=group.keeps_offset,
        has_momentum=bool(group.options["momentum"] > 0) and "adapt_steps" not in group.options,
        has_prior_mean=group.has_prior_mean,
        has_masters=group.has_masters,
        is_adaptive=("adapt_steps" in group.options),
        normalizes=("adapt_steps" in group.options) and group.d <= SHORT_CHAIN,
    )


class TritonBackend:
    """A kernel's view of one group that has entries.

    A kernel writes in place. So under `check_finite`, it declines a step that is not sure to be finite.
    """

    def __init__(self, group: Group, variant: j.Variant) -> None:
        self.group, self.variant, flat = group, variant, group.flat
        passes = _isokinetic if ("adapt_steps" in group.options) else _langevin
        self.kernel = (
            _isokinetic.isokinetic_step if ("adapt_steps" in group.options) else _langevin.langevin_step
        )
        self.records = Records(flat.shapes, group.options["chains"] is not None, flat.device)
        chunks = chunk_table(flat.sizes, variant.width, wraps=variant.skew == j.RING.value)
        self.chunks, self.chain_blocks = len(chunks), -(-flat.chains // variant.rows)
        zeros, pieces = functools.partial(torch.zeros, device=flat.device), flat.chains * self.chunks
        edges = pieces * j.EDGE_COUNT.value * j.EDGE_TERMS.value if variant.skew else 1
        self.buffers = j.Buffers(
            chunks=upload(chunks, flat.device),
            records=None,
            sums=zeros(passes.SUMS.value * pieces, dtype=torch.float64),
            edges=zeros(edges, dtype=torch.float32),
            weights=zeros(passes.WEIGHTS.value * flat.chains, dtype=torch.float64),
            alarms=zeros(self.chain_blocks, dtype=torch.int8),
            radius=self.records.zero,
            chain_state=zeros(1, dtype=torch.float64),
        )
        self.state_roles = {
            key: role.value
            for key, role, is_used in (
                (MASTER, j.MASTER, variant.has_masters),
                (PRIOR_MEAN, j.PRIOR_MEAN, variant.has_prior_mean),
                (MOMENTUM, j.MOMENTUM, variant.has_momentum),
                (OFFSET, j.OFFSET, variant.keeps_offset),
                (VELOCITY, j.VELOCITY, variant.is_adaptive),
                (SCALE, j.SCALE, variant.is_adaptive),
            )
            if is_used
        }

    def propose(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Commit | None:
        proposal = self._propose(c, grads, math.inf)
        if proposal is None or (proposal.alarms is not None and proposal.alarms.cpu().any()):
            return None
        return proposal.commit

    def propose_unchecked(self, c: Coefficients, grads: Sequence[Tensor | None]) -> Proposal | None:
        return self._propose(c, grads, untamed_step(self.group))

    def _propose(self, c: Coefficients, grads: Sequence[Tensor | None], untamed: float) -> Proposal | None:
        group, variant, checks = self.group, self.variant, self.group.options["check_finite"]
        group.move_set_and_skew()
        form = group.local_form()
        buffers = self._describe(grads, form)
        if buffers is None:
            return None
        skew = None if group.skew is None else group.skew._form(group.d)
        derived = j.Derived(
            0.0 if skew is None else float(skew.coefficient),
            1.0 if skew is None else float(skew.scale),
            group.largest_value,
            untamed,
            math.sqrt((1 - c.momentum**2) / (group.d + 2)),
        )
        keys = philox_key(group.stream()), philox_key(group.idle_stream())
        arguments = (
            buffers,
            c,
            derived,
            group.flat.chains,
            self.chunks,
            group.d,
            *keys,
            group.options["step"],
        )
        has_ball_penalty = isinstance(form, BallForm) and not variant.keeps_offset
        if checks or variant.is_adaptive or variant.skew or has_ball_penalty:
            self._run(arguments, j.MEASURE, j.WEIGH)
        commit = functools.partial(self._commit, arguments, (grads, form))
        return Proposal(commit, buffers.alarms if checks else None)

    def _describe(self, grads: Sequence[Tensor | None], form: BoxForm | BallForm | None) -> j.Buffers | None:
        """Return the buffers with today's addresses, or None if the kernel cannot read some tensor."""
        group, records, buffers = self.group, self.records, self.buffers
        is_readable = (
            records.set_tensors(j.VALUES.value, group.params, group.has_masters)
            and records.set_tensors(j.GRADIENT.value, grads, group.has_masters)
            and all(records.set_tensors(role, group.state(key)) for key, role in self.state_roles.items())
        )
        if form is not None:
            is_readable &= records.set_vector(j.LOWER.value, form[0], group.flat.sizes)
        if isinstance(form, BoxForm):
            is_readable &= records.set_vector(j.UPPER.value, form.upper, group.flat.sizes)
        if isinstance(form, BallForm):
            is_readable &= records.is_readable(form.radius) and form.radius.numel() == 1
            buffers = buffers._replace(radius=form.radius)
        if "adapt_steps" in group.options:
            state = group.options[CHAIN_STATE]
            expected = (group.flat.device, torch.float64, (group.flat.chains, 4))
            is_readable &= (state.device, state.dtype, state.shape) == expected and state.is_contiguous()
            buffers = buffers._replace(chain_state=state)
        return buffers._replace(records=records.table()) if is_readable else None

    def _commit(self, arguments: tuple[Any, ...], _kept_alive: Any) -> None:
        torch.autograd.graph.increment_version(self.group.params)
        self._run(arguments, j.UPDATE)
        if self.variant.keeps_offset and self.variant.constraint == j.BALL.value:
            self._run(arguments, j.WEIGH, j.SPLIT)

    def _run(self, arguments: tuple[Any, ...], *tasks: Any) -> None:
        for task in tasks:
            blocks = self.chain_blocks * (1 if task is j.WEIGH else self.chunks)
            _launch.run(self.kernel, blocks, self.group.flat.device, *arguments, task.value, self.variant)

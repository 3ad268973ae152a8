"""Groups that step together: their stacks, the scalars of all their matrices, and the order of a step.

A step first does all that can fail or allocate, and changes nothing. It then writes in place.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._group import Group, is_plain
from ..._interface import Commit
from . import _fit, _grafting, _prior, _sampling
from ._bundle import StepContext
from ._coefficients import Coefficients, Scalars, Settings, clip
from ._own_graphs import LARGEST_RECORDED, GraphRecorder
from ._planning import Tangent, bundles_of, wall_likeness
from ._schedule import Phase, rates_at
from ._sides import Broadcast, Calls, run
from ._state import SCALARS, UNSET_SD
from ._workspace import Workspace

Workspaces = list[list[Workspace]]  # for each stack of each bundle


class Cohort:
    """Building one moves the groups' state into stacks. Its tables have a column for each matrix.

    Attributes:
        counter: the groups' step count, on the device.
        counted: what `counter` holds, unless a user's graph has been replayed since.
        is_captured: whether a user's graph holds this cohort's step.
        squares: the squared norm of each matrix's gradient, and then one number that is finite if x is.
        reserve: the entries that the walls allocate once a step has begun to write.
    """

    def __init__(
        self, groups: Sequence[Group], tangents: dict[Group, Tangent | None], may_record: bool
    ) -> None:
        self.groups = groups
        flat = groups[0].flat
        self.device = flat.device
        self._new = functools.partial(torch.empty, dtype=flat.dtype, device=flat.device)
        tensors = sum(param.numel() > 0 for group in groups for param in group.params)
        matrices = flat.chains * tensors
        self._scalar_rows = self._new(len(SCALARS), matrices)
        self._scalars = Scalars(*self._scalar_rows)
        self.bundles = list(bundles_of(groups, tangents, self._scalar_rows))
        self.stacks = [stack for bundle in self.bundles for stack in bundle.stacks]
        self.counter = torch.zeros((), dtype=torch.int64, device=self.device)
        self.counted = 0
        self.is_captured = False
        self._has_map = any(group.is_mapped for group in groups)

        self._setting_rows = self._new(len(Settings._fields), matrices)
        self._settings = Settings(*self._setting_rows)
        self._uploaded: object = None
        # A step writes its next scalars and its coefficients here. The scalars are stored when it commits.
        self._table = self._new(len(Scalars._fields) + len(Coefficients._fields), matrices)
        self._next_scalar_rows = self._table[: len(SCALARS)]
        start = 0
        for bundle in self.bundles:
            columns = slice(start, start + bundle.matrices)
            bundle.attach(self._table[:, columns], self._settings.entries[columns])
            start += bundle.matrices

        self.reserve = max(bundle.temporary_entries() for bundle in self.bundles)
        entries = sum(math.prod(stack.shape) for stack in self.stacks)
        may_raise = any(bundle.may_raise for bundle in self.bundles)
        records = may_record and entries <= LARGEST_RECORDED and not may_raise
        self.recorder = GraphRecorder(self.device) if records else None
        self.squares = self._new(matrices + 1).zero_()
        self._workspaces: Workspaces | None = None
        self._known_state = self._fingerprint()

    def _fingerprint(self) -> tuple[list[Any], list[object]]:
        """Return the state's tensors, to compare by identity, and facts to compare by value."""
        entries = (entry for group in self.groups for entry in group.states)
        values = [value for entry in entries for value in entry.values() if isinstance(value, Tensor)]
        addresses = [value.data_ptr() for value in values if is_plain(value)]
        return values, [addresses, *map(wall_likeness, self.groups)]

    def is_current(self) -> bool:
        """Return whether the state is still the stacks'. An offload or a user may have replaced it."""
        values, facts = self._fingerprint()
        known_values, known_facts = self._known_state
        return facts == known_facts and all(map(operator.is_, values, known_values))

    def dissolve(self, leaving: Sequence[Group]) -> None:
        """Let some groups go to new stacks. The others get their own memory, so that the old is freed."""
        own = set(map(id, self._known_state[0]))  # a group may have gone to other stacks already
        for group in set(self.groups).difference(leaving):
            for entry in group.states:
                entry.update({key: value.clone() for key, value in entry.items() if id(value) in own})
        self._known_state = [], []
        self.recorder = None
        if not self.is_captured:  # else a graph still writes there
            self.bundles = []
            self.stacks = []
            self._workspaces = None

    def has_settings(self, rows: list[tuple[float, ...]], step: int) -> bool:
        return rows == self._uploaded and step == self.counted

    def upload(self, rows: list[tuple[float, ...]], step: int) -> None:
        """Give the device what has changed of each group's settings and their count. It does not wait."""
        if step != self.counted:
            self.counter.fill_(step)
            self.counted = step
        if rows != self._uploaded:
            by_group = dict(zip(self.groups, rows, strict=True))
            members = [
                (*by_group[member.group], stack.entries) for stack in self.stacks for member in stack.members
            ]
            table = torch.tensor(members, dtype=self._setting_rows.dtype, device="cpu")
            table = table.repeat_interleave(self.groups[0].flat.chains, 0).T.contiguous()
            self._setting_rows.copy_(table.to(self.device, non_blocking=True))
            self._uploaded = rows

    def workspaces(self) -> Workspaces:
        """The bundles share their memory. A CPU keeps it, as fresh pages cost more than the arithmetic."""
        if self._workspaces is not None:
            return self._workspaces
        with torch.inference_mode(False):
            by_bundle = [bundle.buffer_sizes() for bundle in self.bundles]
            memory = [self._new(max(sizes)) for sizes in zip(*by_bundle, strict=True)]
            workspaces = [bundle.lay_out(memory, self.recorder is not None) for bundle in self.bundles]
        if self.device.type == "cpu" or self.recorder is not None:
            self._workspaces = workspaces
        return workspaces

    def measure(self, step: StepContext, workspaces: Workspaces, checks: bool) -> None:
        """Write `squares`. x is read only with `checks`."""
        norms = []
        for work in itertools.chain.from_iterable(workspaces):
            gradient = work.gradient_of_loss(step.gradients)
            norms.append(torch.linalg.vector_norm(gradient, dim=(1, 2)))
        if checks:
            tensors = [tensor for stack in self.stacks for tensor in stack.locals() if tensor.numel()]
            norms.append(self._total_norm(tensors))
        squares = self.squares if checks else self.squares[:-1]
        torch.cat(norms, out=squares).square_()
        if self.groups[0].shards:
            self.groups[0].shards.reduce(squares)

    def addresses(self) -> list[object]:
        """Return where the tensors are that a step reads, and that a user may replace."""
        tensors = [param for stack in self.stacks for param in stack.params]
        for group in self.groups:
            if group.constraint is not None:
                tensors += group.constraint.buffers()
        return [(tensor.data_ptr(), tensor.stride()) for tensor in tensors]

    def _total_norm(self, tensors: list[Tensor]) -> Tensor:
        """Return one entry for all, since a rank with an empty shard has fewer tensors."""
        if not tensors:
            return self._new(1).zero_()
        norms = torch._foreach_norm(tensors, 2, dtype=self._scalar_rows.dtype)
        return torch.stack(norms).sum(0, keepdim=True)

    def propose(
        self,
        step: StepContext,
        workspaces: Workspaces,
        check: Callable[[Group, Tensor], None],
        broadcast: Broadcast | None,
    ) -> Commit:
        """Return the function that takes the step, once `measure` has run.

        `broadcast` is given if the step ends with a refresh, whose eigenvectors all replicas must share.
        """
        phase = step.phase
        all_work = list(itertools.chain.from_iterable(workspaces))
        recentres = phase.step == 0 or phase.ends_fit  # a local prior's mean becomes x
        adapts = broadcast is not None or phase.ends_fit
        scalars = self._scalars
        if phase.ends_fit:
            scalars = scalars._replace(prior_sd=self._next_prior_sd(phase, all_work))
        if adapts:
            scalars = self._adapted(phase, scalars, all_work)
        self._fill_table(phase, scalars, recentres)

        writes = self._narrow_priors(step, workspaces, scalars) if phase.ends_fit else []
        for bundle, bundle_work in zip(self.bundles, workspaces, strict=True):
            bundle.damp_beside_walls()
            writes.append(bundle.propose(step, bundle_work, check))
        if broadcast:
            for work in all_work:
                writes += work.stack.refresh(phase.step, work.scratch, broadcast)
        # The allocator keeps what is freed, so the walls will find this memory when the step has begun.
        if self.reserve:
            self._new(self.reserve)

        def commit() -> None:
            if recentres:
                _centre_local_priors(all_work)
            run(writes)
            self._scalar_rows.copy_(self._next_scalar_rows)
            if adapts:
                for stack in self.stacks:
                    stack.follow_state()
            self.counter.add_(1)

        return commit

    def _adapted(self, phase: Phase, scalars: Scalars, all_work: list[Workspace]) -> Scalars:
        """Return the scalars with the graft's gain, and with the frames that act from now on."""
        if not phase.is_fitting:
            return scalars._replace(frames_act=torch.ones_like(scalars.frames_act))
        lr = self._settings.lr
        concentration = torch.cat([_grafting.concentration(work) for work in all_work])
        weight_rms = torch.cat([work.stack.rms(work.position()) for work in all_work])
        is_fine_tuning = _grafting.is_fine_tuning(weight_rms, lr, phase.fit_steps)
        return scalars._replace(
            graft_gain=_grafting.gain(concentration, weight_rms, lr),
            frames_act=scalars.frames_act.where(is_fine_tuning, 1),
        )

    def _narrow_priors(self, step: StepContext, workspaces: Workspaces, scalars: Scalars) -> Calls:
        counts = [bundle.matrices for bundle in self.bundles]
        sds = scalars.prior_sd.split(counts)
        are_determined = _prior.is_determined(scalars.peak_square, self._settings).split(counts)
        calls: Calls = []
        for bundle, work, sd, determined in zip(self.bundles, workspaces, sds, are_determined, strict=True):
            calls += bundle.narrow_prior(step, work, sd, determined)
        return calls

    def _next_prior_sd(self, phase: Phase, all_work: list[Workspace]) -> Tensor:
        """Return s at the end of a fit. A local prior is as wide as any fit has moved x."""
        settings = self._settings
        prior_sd = self._scalars.prior_sd
        if phase.step == 0:  # the groups have missed the fit
            local_sd = _prior.unfitted_sd(settings.lr, phase.plan.first_fit_steps)
        else:
            moved = torch.cat([_distance_from_prior(work) for work in all_work])
            of_earlier_fits = prior_sd.where(prior_sd != UNSET_SD, 0)
            local_sd = _prior.local_sd(moved, self._scalars.peak_square, settings).maximum(of_earlier_fits)
        return local_sd.where(settings.has_local_prior > 0, prior_sd)

    def _fill_table(self, phase: Phase, scalars: Scalars, recentres: bool) -> None:
        """Write this step's `Coefficients`, and the `Scalars` to store after it."""
        settings = self._settings
        formulas = _fit if phase.is_fitting else _sampling
        rates = rates_at(phase, self.counter.to(self.squares.dtype))
        mean_square = self.squares[:-1] / settings.entries
        prior_square = formulas.prior_square(scalars, settings)
        loss_weight, peak_square = clip(
            mean_square, scalars.peak_square, prior_square, formulas.CLIP_RATIO, rates.averaging
        )
        precision = (settings.num_data * scalars.prior_sd.square()).reciprocal_()
        if phase.is_fitting or recentres:  # there is no local prior yet, or its mean is about to be x itself
            precision = precision.where(settings.has_local_prior == 0, 0)
        damping, step_size = formulas.damping_and_step_size(scalars, settings, rates.ramp)
        coefficients = Coefficients(
            loss_weight=loss_weight,
            prior_precision=precision,
            averaging=rates.averaging.expand_as(precision),
            factor_averaging=rates.factor_averaging.expand_as(precision),
            friction=settings.friction,
            damping=damping,
            noise_damping=_sampling.noise_damping(damping),
            step_size=step_size,
            temperature=settings.diffusion / 2,
            ramp=rates.ramp.expand_as(precision),
            decay=settings.weight_decay * settings.lr * rates.ramp,
        )
        scalars = scalars._replace(peak_square=peak_square)
        if phase.is_fitting:
            scalars = scalars._replace(map_scale=torch.zeros_like(precision))
        elif self._has_map:
            scalars = scalars._replace(map_scale=_sampling.first_map_scale(scalars, settings))
        torch.stack([*scalars, *coefficients], out=self._table)


def _centre_local_priors(all_work: list[Workspace]) -> None:
    for work in all_work:
        stack = work.stack
        if stack.has_local_prior and stack.prior_mean is not None:
            stack.prior_mean.copy_(work.position())


def _distance_from_prior(work: Workspace) -> Tensor:
    """Return the root mean square of x - prior_mean. In a fit, a local prior's mean is where it began."""
    x = work.position()
    if work.stack.prior_mean is not None:
        x = torch.sub(x, work.stack.prior_mean, out=work.x.buffer)
    return work.stack.rms(x)

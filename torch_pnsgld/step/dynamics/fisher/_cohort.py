"""Groups that step together: their stacks, the numbers of all their matrices, and the order of a step.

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
from . import _fit, _prior, _sampling
from ._bundle import Step
from ._coefficients import Coefficients, Numbers, Settings, clip
from ._planning import Tangent, bundles_of, wall_likeness
from ._recording import LARGEST_RECORDED, Recorder
from ._schedule import Phase, rates_at
from ._sides import Agree, Calls
from ._state import NUMBERS, UNSET_SD
from ._workspace import Workspace

Workspaces = list[list[Workspace]]  # for each stack of each bundle


class Cohort:
    def __init__(
        self, groups: Sequence[Group], tangents: dict[Group, Tangent | None], may_record: bool
    ) -> None:
        self.groups = groups
        flat = groups[0].flat
        self.device = flat.device
        self._new = functools.partial(torch.empty, dtype=flat.dtype, device=flat.device)
        count = flat.chains * sum(param.numel() > 0 for group in groups for param in group.params)
        self._numbers = self._new(len(NUMBERS), count)
        self.bundles = list(bundles_of(groups, tangents, self._numbers))
        self.stacks = [stack for bundle in self.bundles for stack in bundle.stacks]
        self.counter = torch.zeros((), dtype=torch.int64, device=self.device)
        self.counted = 0  # what the counter holds, unless a graph has been replayed
        self.is_captured = False
        self._has_map = any(group.is_mapped for group in groups)

        self._table = self._new(len(Numbers._fields) + len(Coefficients._fields), count)
        self._settings = self._new(len(Settings._fields), count)
        self._each_number = Numbers(*self._numbers)
        self._each_setting = Settings(*self._settings)
        self._next_numbers = self._table[: len(NUMBERS)]
        start = 0
        for bundle in self.bundles:
            columns = slice(start, start + bundle.count)
            bundle.attach(self._table[:, columns], self._each_setting.size[columns])
            start += bundle.count
        self.reserve = max(bundle.temporaries() for bundle in self.bundles)
        entries = sum(math.prod(stack.shape) for stack in self.stacks)
        records = may_record and entries <= LARGEST_RECORDED and not any(b.may_raise for b in self.bundles)
        self.recorder = Recorder(self.device) if records else None
        self.squares = self._new(count + 1).zero_()  # of each matrix's gradient's norm, and a number for x
        self._uploaded: object = None
        self._workspaces: Workspaces | None = None
        self._state = self._look()

    def _look(self) -> tuple[list[Any], list[object]]:
        entries = (entry for group in self.groups for entry in group.states)
        values = [value for entry in entries for value in entry.values() if isinstance(value, Tensor)]
        addresses = [value.data_ptr() for value in values if is_plain(value)]
        return values, [addresses, *map(wall_likeness, self.groups)]

    def is_current(self) -> bool:
        """Return whether the state is still the stacks'. An offload or a user may have replaced it."""
        values, facts = self._look()
        return facts == self._state[1] and all(map(operator.is_, values, self._state[0]))

    def dissolve(self, leaving: Sequence[Group]) -> None:
        """Let some groups go to new stacks. The others get their own memory, so that the old is freed."""
        own = set(map(id, self._state[0]))  # a group may have gone to other stacks already
        for group in set(self.groups).difference(leaving):
            for entry in group.states:
                entry.update({key: value.clone() for key, value in entry.items() if id(value) in own})
        self._state = [], []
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
                (*by_group[member.group], stack.size) for stack in self.stacks for member in stack.members
            ]
            table = torch.tensor(members, dtype=self._settings.dtype, device="cpu")
            table = table.repeat_interleave(self.groups[0].flat.chains, 0).T.contiguous()
            self._settings.copy_(table.to(self.device, non_blocking=True))
            self._uploaded = rows

    def workspaces(self) -> Workspaces:
        """The bundles share their memory. A CPU keeps it, as fresh pages cost more than the arithmetic."""
        if self._workspaces is not None:
            return self._workspaces
        with torch.inference_mode(False):
            rooms = zip(*(bundle.room() for bundle in self.bundles), strict=True)
            memory = [self._new(max(sizes)) for sizes in rooms]
            workspaces = [bundle.lay_out(memory, self.recorder is not None) for bundle in self.bundles]
        if self.device.type == "cpu" or self.recorder is not None:
            self._workspaces = workspaces
        return workspaces

    def measure(self, step: Step, workspaces: Workspaces, checks: bool) -> None:
        """Write `squares`. x is read only with `checks`."""
        norms = []
        for work in itertools.chain.from_iterable(workspaces):
            gradient = work.gradient_of_loss(step.gradients)
            norms.append(torch.linalg.vector_norm(gradient, dim=(1, 2)))
        if checks:
            tensors = [tensor for stack in self.stacks for tensor in stack.locals() if tensor.numel()]
            norms.append(self._total_norm(tensors))
        squares = torch.cat(norms, out=self.squares if checks else self.squares[:-1]).square_()
        if self.groups[0].shards:
            self.groups[0].shards.reduce(squares)

    def addresses(self) -> list[object]:
        """Return where the tensors are that a step reads, and that a user may replace."""
        tensors = [param for stack in self.stacks for param in stack.params]
        for group in self.groups:
            tensors += () if group.constraint is None else group.constraint.buffers()
        return [(tensor.data_ptr(), tensor.stride()) for tensor in tensors]

    def _total_norm(self, tensors: list[Tensor]) -> Tensor:
        """Return one entry for all, since a rank with an empty shard has fewer tensors."""
        if not tensors:
            return self._new(1).zero_()
        norms = torch._foreach_norm(tensors, 2, dtype=self._numbers.dtype)
        return torch.stack(norms).sum(0, keepdim=True)

    def propose(
        self,
        step: Step,
        workspaces: Workspaces,
        check: Callable[[Group, Tensor], None],
        agree: Agree | None,
    ) -> Commit:
        """Return the function that takes the step, once `measure` has run.

        With `agree`, the step ends with a refresh of the metric.
        """
        phase = step.phase
        numbers = self._each_number
        work = list(itertools.chain.from_iterable(workspaces))
        recentres = phase.step == 0 or phase.ends_fit
        if phase.ends_fit:
            numbers = numbers._replace(prior_sd=self._next_prior_sd(phase, work))
        is_special = agree is not None or phase.ends_fit
        if is_special:
            numbers = self._adapted(phase, numbers, work)
        self._fill_table(phase, numbers, recentres)

        moves = self._narrow_priors(step, workspaces, numbers) if phase.ends_fit else []
        for bundle, own in zip(self.bundles, workspaces, strict=True):
            bundle.damp_beside_walls()
            moves.append(bundle.propose(step, own, check))
        if agree:
            for each in work:
                moves += each.stack.refresh(phase.step, each.spare, agree)
        # The allocator keeps what is freed, so the walls will find this memory when the step has begun.
        if self.reserve:
            self._new(self.reserve)

        def commit() -> None:
            for each in work if recentres else ():
                if each.stack.has_local_prior and each.stack.prior_mean is not None:
                    each.stack.prior_mean.copy_(each.position())
            for move in moves:
                move()
            self._numbers.copy_(self._next_numbers)
            for stack in self.stacks if is_special else ():
                stack.follow_state()
            self.counter.add_(1)

        return commit

    def _adapted(self, phase: Phase, numbers: Numbers, work: list[Workspace]) -> Numbers:
        """Return the numbers with the graft's gain, and with the frames that act from now on."""
        if not phase.is_fitting:
            return numbers._replace(frames_act=torch.ones_like(numbers.frames_act))
        lr = self._each_setting.lr
        concentration = torch.cat([each.concentration() for each in work])
        rms = torch.cat([each.stack.rms(each.position()) for each in work])
        frames_act = numbers.frames_act.where(_fit.is_fine_tuning(rms, lr, phase.fit_steps), 1)
        return numbers._replace(gain=_fit.gain(concentration, rms, lr), frames_act=frames_act)

    def _narrow_priors(self, step: Step, workspaces: Workspaces, numbers: Numbers) -> Calls:
        counts = [bundle.count for bundle in self.bundles]
        sds = numbers.prior_sd.split(counts)
        are_wide = _prior.is_determined(numbers.gradient_size, self._each_setting).split(counts)
        calls: Calls = []
        for bundle, work, sd, is_wide in zip(self.bundles, workspaces, sds, are_wide, strict=True):
            calls += bundle.narrow_prior(step, work, sd, is_wide)
        return calls

    def _next_prior_sd(self, phase: Phase, work: list[Workspace]) -> Tensor:
        """A local prior is as wide as any fit has moved x."""
        numbers = self._each_number
        settings = self._each_setting
        if phase.step == 0:
            unfitted = _prior.unfitted_sd(settings.lr, phase.plan.first_fit_steps)
            return unfitted.where(settings.has_local_prior > 0, numbers.prior_sd)
        moved = torch.cat([_distance_from_prior(each) for each in work])
        local = _prior.local_sd(moved, numbers.gradient_size, settings)
        local = local.maximum(numbers.prior_sd.where(numbers.prior_sd != UNSET_SD, 0))
        return local.where(settings.has_local_prior > 0, numbers.prior_sd)

    def _fill_table(self, phase: Phase, numbers: Numbers, recentres: bool) -> None:
        settings = self._each_setting
        formulas = _fit if phase.is_fitting else _sampling
        rates = rates_at(phase, self.counter.to(self.squares.dtype))
        mean_square = self.squares[:-1] / settings.size
        floor = formulas.prior_gradient_size(numbers, settings)
        weight, size = clip(mean_square, numbers.gradient_size, floor, formulas.CLIP, rates.averaging)
        precision = (settings.num_data * numbers.prior_sd.square()).reciprocal_()
        if phase.is_fitting or recentres:  # there is no local prior yet, or its mean is about to be x itself
            precision = precision.where(settings.has_local_prior == 0, 0)
        damping, step_size = formulas.damping_and_step_size(numbers, settings, rates.share)
        coefficients = Coefficients(
            loss_weight=weight,
            prior_precision=precision,
            averaging=rates.averaging.expand_as(size),
            factor_averaging=rates.factor_averaging.expand_as(size),
            friction=settings.friction,
            damping=damping,
            noise_damping=_sampling.noise_damping(damping),
            step_size=step_size,
            temperature=settings.diffusion / 2,
            ramp=rates.share.expand_as(size),
            decay=settings.weight_decay * settings.lr * rates.share,
        )
        numbers = numbers._replace(gradient_size=size)
        if phase.is_fitting:
            numbers = numbers._replace(map_scale=torch.zeros_like(size))
        elif self._has_map:
            numbers = numbers._replace(map_scale=_sampling.first_map_scale(numbers, settings))
        torch.stack([*numbers, *coefficients], out=self._table)


def _distance_from_prior(work: Workspace) -> Tensor:
    x = work.position()
    mean = work.stack.prior_mean
    return work.stack.rms(x if mean is None else torch.sub(x, mean, out=work.x.buffer))

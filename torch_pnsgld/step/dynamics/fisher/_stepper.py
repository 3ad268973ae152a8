"""A step of all groups: sorting them into cohorts, and checking their inputs in one wait."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import exploration
from ..._capture import is_capturing, refuse_capture
from ..._divergence import diagnose, raise_if_diverged
from ..._group import Group
from ..._interface import Commit, Gradients, alarmed
from ..._reference import without_autocast
from ..._replicas import Replicas
from .._stepper import Stepper
from . import _user_graphs
from ._bundle import StepContext
from ._cohort import Cohort, Workspaces
from ._dynamics import Fisher
from ._fusion import Compiler
from ._own_graphs import GraphRecorder
from ._planning import alike
from ._schedule import Phase


class _Begun(NamedTuple):
    """A cohort's step, once its inputs have been measured."""

    members: list[Fisher]
    cohort: Cohort
    step: StepContext
    workspaces: Workspaces
    recorder: GraphRecorder | None  # if this step is replayed


class FisherStepper(Stepper):
    def __init__(self) -> None:
        self._compiler = Compiler()
        self._replicas = Replicas()
        self._replays = _user_graphs.Replays()
        self._has_begun = False

    def forget_groups(self) -> None:
        self._replays.invalidate()
        self._replicas.look_for_wrappers()
        self._has_begun = False

    @torch.no_grad()
    def propose(self, groups: Sequence[Any], all_options: Sequence[dict[str, Any]]) -> Commit:
        captures = any(map(is_capturing, _devices(groups)))
        if captures:
            for dynamics in groups:
                _user_graphs.check_capture(dynamics.group)
        gradients = {dynamics.group: dynamics.gradients() for dynamics in groups}
        moving = [dynamics for dynamics in groups if gradients[dynamics.group] is not None]
        devices = _devices(moving)
        by_cohort = alike((dynamics for dynamics in moving if dynamics.group.d), _place_in_run)
        self._compiler.plan(groups)
        with without_autocast(*devices):
            begun = [self._begin(members, gradients, captures) for members in by_cohort]
            _raise_if_not_finite([each for each in begun if each.members[0].options["check_finite"]])
            for dynamics in moving:
                dynamics.enter_set()
            moves = [self._propose_move(each, captures) for each in begun]
        self._replicas.end_step()
        cohorts = [each.cohort for each in begun]

        @torch.no_grad()
        def commit() -> None:
            if captures:  # nothing runs now, and the replays are counted later
                for cohort in cohorts:
                    self._replays.follow(cohort)
            elif moving:
                _count_step(moving, cohorts, all_options)
            with without_autocast(*devices):
                for move in moves:
                    move()
            params = [param for dynamics in moving for param in dynamics.group.params]
            torch.autograd.graph.increment_version(params)
            for dynamics in moving:
                dynamics.note_versions()

        return commit

    def catch_up(self, all_options: Sequence[dict[str, Any]]) -> None:
        self._replays.count(all_options)

    def _begin(self, members: list[Fisher], gradients: dict[Group, Gradients], captures: bool) -> _Begun:
        """Bring the members' cohort up to date, and measure its inputs."""
        first = members[0]
        phase = Phase.of(first.options)
        settings = [each.settings() for each in members]
        for each in members:
            each.group.move_set_and_skew()
        is_ready = _has_cohort(members)
        if captures and not (is_ready and first.cohort.has_settings(settings, phase.step)):
            refuse_capture(
                "its groups or their options have changed since the last step", _user_graphs.WARM_UP
            )
        if not is_ready:
            _form_cohort(members)
        if not self._has_begun:  # a framework may wrap the model after the sampler is built or loaded
            self._replicas.look_for_wrappers()
            self._has_begun = True
        cohort = first.cohort
        cohort.upload(settings, phase.step)
        step = StepContext(
            phase=phase,
            gradients=gradients,
            draw_noise=first.draw_noise,
            is_noisy=_is_noisy(first.options),
            counter=cohort.counter,
            friction=1 - first.options["momentum"],
            has_weight_decay=phase.is_fitting and any(each.options["weight_decay"] for each in members),
            compiler=self._compiler if self._compiler.is_on and not captures else None,
        )
        workspaces = cohort.workspaces()
        checks = first.options["check_finite"]
        for work in itertools.chain.from_iterable(workspaces):
            if work.keeps_gradient:
                work.keep_gradient(gradients)
        recorder = None if captures else _recorder_for(cohort, step, checks)
        measure = functools.partial(cohort.measure, step, workspaces, checks)
        replay = recorder.replay_of("measure", measure) if recorder else None
        if replay:
            replay()
        else:
            measure()
        return _Begun(members, cohort, step, workspaces, recorder)

    def _propose_move(self, begun: _Begun, captures: bool) -> Commit:
        refreshes = begun.step.phase.refreshes and not captures
        broadcast = self._replicas.broadcaster(begun.cohort.groups) if refreshes else None
        check = functools.partial(_check_next_iterate, begun.members)
        propose = functools.partial(begun.cohort.propose, begun.step, begun.workspaces, check, broadcast)

        def propose_and_commit() -> None:
            commit = propose()
            commit()

        replay = begun.recorder.replay_of("move", propose_and_commit) if begun.recorder else None
        return replay or propose()


def _recorder_for(cohort: Cohort, step: StepContext, checks: bool) -> GraphRecorder | None:
    """Return the cohort's recorder if its graphs can take this step."""
    if cohort.recorder is None or not step.phase.is_ordinary:
        return None
    key = (step.phase.constants, step.is_noisy, step.friction, step.has_weight_decay, step.compiler, checks)
    return cohort.recorder if cohort.recorder.is_ready_for((key, cohort.addresses())) else None


def _devices(groups: Sequence[Fisher]) -> set[torch.device]:
    return {each.group.flat.device for each in groups}


def _is_noisy(options: dict[str, Any]) -> bool:
    return not Phase.of(options).is_fitting and exploration.temperature(options) > 0


def _place_in_run(dynamics: Fisher) -> object:
    """Return a key that groups share if they can step together. A resumed run finds the same classes."""
    group = dynamics.group
    options = dynamics.options
    mesh = group.shards and (group.shards.mesh, *group.shards.axes)
    where = (group.flat.device, group.flat.dtype, mesh, dynamics.draw_noise, options["check_finite"])
    return (
        *where,
        dynamics.may_record,
        Phase.of(options),
        options["seed"],
        float(options["momentum"]),
        _is_noisy(options),
    )


def _has_cohort(members: list[Fisher]) -> bool:
    cohort = members[0].cohort
    return cohort is not None and cohort.groups == [each.group for each in members] and cohort.is_current()


def _form_cohort(members: list[Fisher]) -> None:
    groups = [each.group for each in members]
    with torch.inference_mode(False), torch.no_grad():
        for former in {each.cohort for each in members if each.cohort is not None}:
            former.dissolve(groups)
        for each in members:
            each.adopt(dict(zip(each.group.params, each.group.states, strict=True)))
        cohort = Cohort(groups, {each.group: each.tangent for each in members}, members[0].may_record)
    for each in members:
        each.cohort = cohort


def _raise_if_not_finite(begun: list[_Begun]) -> None:
    """Finite inputs give a finite step. It waits once for each device."""
    readable = [each for each in begun if not each.cohort.squares.is_meta]
    alarms = [(~each.cohort.squares.isfinite()).to(torch.int8) for each in readable]
    for position in alarmed(alarms):
        gradients = readable[position].step.gradients
        for each in readable[position].members:  # a norm may also have overflowed, which is no error
            raise_if_diverged(each, diagnose(each, gradients[each.group]))


def _check_next_iterate(members: list[Fisher], group: Group, x: Tensor) -> None:
    """A user's set or skew can make a step from finite inputs that is not finite."""
    if group.options["check_finite"] and group.module_that_may_raise():
        dynamics = next(each for each in members if each.group is group)
        raise_if_diverged(dynamics, diagnose(dynamics, [None] * len(group.params), x))


def _count_step(moving: list[Fisher], cohorts: list[Cohort], all_options: Sequence[dict[str, Any]]) -> None:
    for each in moving:
        each.record(Phase.of(each.options))
    for cohort in cohorts:
        cohort.counted += 1
    for options in all_options:
        options["sampler_step"] += 1

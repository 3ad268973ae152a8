"""A step of all groups: sorting them into cohorts, checking their inputs, and following a CUDA graph."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ... import exploration
from ..._capture import is_capturing, refuse_capture
from ..._divergence import diagnose, raise_if_diverged
from ..._group import Group
from ..._interface import Commit, Gradients, Proposal, alarmed
from ..._reference import full_precision
from ..._replicas import Replicas
from .._stepper import Stepper
from ._bundle import Step
from ._cohort import Cohort
from ._fusion import Compiler
from ._planning import alike
from ._schedule import Phase

if TYPE_CHECKING:
    from ._dynamics import Fisher


class FisherStepper(Stepper):
    def __init__(self) -> None:
        self._compiler = Compiler()
        self._replicas = Replicas()
        self._captured: list[Cohort] = []

    @torch.no_grad()
    def propose(self, groups: Sequence[Any], all_options: Sequence[dict[str, Any]]) -> Commit:
        captures = any(is_capturing(device) for device in {each.group.flat.device for each in groups})
        if captures:
            for each in groups:
                _check_capture(each)
        gradients = {each.group: grads for each in groups if (grads := each.gradients()) is not None}
        moving = [each for each in groups if each.group in gradients]
        classes = alike((each for each in moving if each.group.d), _place_in_run)
        self._compiler.plan(groups)
        with _full_precision(moving):
            steps = [self._begin(members, gradients, captures) for members in classes]
            cohorts = [members[0].cohort for members in classes]
            workspaces = [cohort.workspaces() for cohort in cohorts]
            checks = bool(moving) and moving[0].options["check_finite"]
            squares = [c.measure(*each, checks) for c, *each in zip(cohorts, steps, workspaces, strict=True)]
            if checks:
                _raise_if_not_finite(classes, squares, gradients)
            for each in moving:
                each.enter_set()
            rules = {each.group: each for each in moving}

            def check(group: Group, x: Tensor) -> None:
                if checks and group.formless():
                    raise_if_diverged(rules[group], diagnose(rules[group], [None] * len(group.params), x))

            commits = []
            for cohort, step, workspace, own in zip(cohorts, steps, workspaces, squares, strict=True):
                refreshes = step.phase.refreshes and not captures
                agree = self._replicas.agreement(cohort.groups) if refreshes else None
                commits.append(cohort.propose(step, workspace, own, check, agree))
            self._replicas.end_step()

        @torch.no_grad()
        def commit() -> None:
            if captures:  # nothing runs now, and `catch_up` counts the replays
                self._note_capture(cohorts)
            else:
                _count_step(moving, cohorts, all_options)
            with _full_precision(moving):
                for each in commits:
                    each()
            torch.autograd.graph.increment_version([param for each in moving for param in each.group.params])

        return commit

    def _begin(self, members: list["Fisher"], gradients: dict[Group, Gradients], captures: bool) -> Step:
        """Bring the members' cohort up to date, and return what their stacks need of the step."""
        first = members[0]
        phase = Phase.of(first.options)
        settings = [each.settings() for each in members]
        for each in members:
            each.group.move_set_and_skew()
        is_ready = _has_cohort(members)
        if captures and not (is_ready and first.cohort.has_settings(settings, phase.step)):
            refuse_capture("its groups or their options have changed since the last step", _WARM_UP)
        if not is_ready:
            _form_cohort(members)
            if phase.step == 0:  # a framework may wrap the model after the sampler is built
                self._replicas.look_for_wrappers()
        first.cohort.upload(settings, phase.step)
        draw_noise = first.draw_noise if _is_noisy(first.options) else None
        compiler = self._compiler if self._compiler.is_on and not captures else None
        return Step(
            phase, gradients, draw_noise, first.cohort.counter, 1 - first.options["momentum"], compiler
        )

    def _note_capture(self, cohorts: Sequence[Cohort]) -> None:
        for cohort in cohorts:
            if not cohort.is_captured:
                cohort.is_captured = True
                self._captured.append(cohort)

    def catch_up(self, all_options: Sequence[dict[str, Any]]) -> None:
        if not self._captured or any(is_capturing(cohort.device) for cohort in self._captured):
            return
        most = 0
        for cohort in self._captured:
            replays = int(cohort.counter) - cohort.counted
            cohort.counted += replays
            if replays and not cohort.is_current():
                raise RuntimeError(
                    "A CUDA graph of this sampler's step was replayed after its groups or its state had changed, "
                    "so it moved the weights by a state that is no longer the sampler's. Capture it again."
                )
            for group in cohort.groups:
                group.options["step"] += replays
            most = max(most, replays)
        for options in all_options:
            options["sampler_step"] += most


_WARM_UP = "Take an ordinary step first."


def _check_capture(dynamics: "Fisher") -> None:
    group = dynamics.group
    options = dynamics.options
    phase = Phase.of(options)
    if options["check_finite"]:
        refuse_capture("check_finite=True waits for the device", "Pass check_finite=False.")
    if phase.is_fitting:
        remedy = f"Take ordinary steps up to step {phase.fit_steps + 1}, and capture the sampling step."
        refuse_capture("a replay would neither refresh the metric nor end the fit", remedy)
    if isinstance(options["lr"], Tensor) and not options["lr"].is_cpu:
        refuse_capture("lr is a tensor on the device, which each step reads", "Pass a float.")
    if group.formless() or group.shards:
        reason = (
            f"{group.formless()} may wait for the device" if group.formless() else "its tensors are sharded"
        )
        refuse_capture(reason, "Capture the forward and backward passes, and call step() outside the graph.")
    is_idle = all(param.grad is None for param in group.params)
    if not is_idle and (phase.step < 2 or phase.ends_fit):
        refuse_capture("the first steps of a phase are unlike the rest", _WARM_UP)


def _is_noisy(options: dict[str, Any]) -> bool:
    return not Phase.of(options).is_fitting and exploration.temperature(options) > 0


def _place_in_run(dynamics: "Fisher") -> object:
    """Return a key that groups share if they can step together. A resumed run finds the same classes."""
    group = dynamics.group
    options = dynamics.options
    mesh = group.shards and (group.shards.mesh, *group.shards.axes)
    where = (group.flat.device, group.flat.dtype, mesh, dynamics.draw_noise)
    return *where, Phase.of(options), options["seed"], float(options["momentum"]), _is_noisy(options)


def _has_cohort(members: list["Fisher"]) -> bool:
    cohort = members[0].cohort
    return cohort is not None and cohort.groups == [each.group for each in members] and cohort.is_current()


def _form_cohort(members: list["Fisher"]) -> None:
    groups = [each.group for each in members]
    with torch.inference_mode(False), torch.no_grad():
        for former in {each.cohort for each in members if each.cohort is not None}:
            former.dissolve(groups)
        for each in members:
            each.adopt(dict(zip(each.group.params, each.group.states, strict=True)))
        cohort = Cohort(groups, {each.group: each.tangent for each in members})
    for each in members:
        each.cohort = cohort


def _raise_if_not_finite(
    classes: list[list["Fisher"]], squares: list[Tensor], gradients: dict[Group, Gradients]
) -> None:
    """Finite inputs give a finite step. It waits once for each device."""
    readable = [None if each.is_meta else (~each.isfinite()).to(torch.int8) for each in squares]
    for position in alarmed([Proposal(lambda: None, alarms) for alarms in readable]):
        for each in classes[position]:  # a norm may also have overflowed, which is no error
            raise_if_diverged(each, diagnose(each, gradients[each.group]))


def _count_step(moving: list["Fisher"], cohorts: list[Cohort], all_options: Sequence[dict[str, Any]]) -> None:
    for each in moving:
        each.record(Phase.of(each.options))
    for cohort in cohorts:
        cohort.counted += 1
    for options in all_options if moving else ():
        options["sampler_step"] += 1


def _full_precision(moving: list["Fisher"]) -> contextlib.ExitStack:
    contexts = contextlib.ExitStack()
    for device in {each.group.flat.device for each in moving}:
        contexts.enter_context(full_precision(device))
    return contexts

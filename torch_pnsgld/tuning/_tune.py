"""Tuning `PNSGLD` through its closure."""

import math
import reprlib
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import integer, real
from .._warnings import warn
from ..optimizer import PNSGLD, set_lr, unwrap
from ..step import MOMENTUM, DivergenceError, default_softness, exploration
from ._approach import approach
from ._curvature import dense_hessian, measure_noise, measure_stiffness, outlying_directions
from ._decision import TUNED_DELTA, Decider, Decision
from ._probe import Probe
from ._region import Region
from ._report import Report

_FEWEST_STEPS = 60
_LARGEST_DENSE = 256
_CALLS_PER_ENTRY = 12  # a group gets a whole Hessian if the warm-up has this many steps for each entry
_SHARE = 0.35  # of the calls, for the approach and for the curvature each; the rest try the result
_MOST_BACKOFFS = 12
_MOST_ROUNDS = 8  # of the power iteration for the stiffness
_CALLS_PER_ROUND = 100  # the warm-up affords one round for so many of its steps


def tune(
    sampler: PNSGLD,
    closure: Callable[[], Any],
    steps: int = 500,
    *,
    tolerance: float = 0.05,
    skew: Literal["auto"] | None = "auto",
) -> Report:
    """Run a warm-up, and set each group's `lr`, `delta` and `skew` for the most samples per gradient.

    The warm-up moves the parameters toward the posterior, measures the curvature and the minibatch noise
    there, solves the step exactly on that Gaussian model, and tries the result, backing off if it diverges.
    Nothing adapts afterwards. The step count, the noise stream and an attached `Trace` are untouched, and an
    error or an interrupt leaves the sampler and the parameters as they were.

    It is for `PNSGLD` on full or large batches. For a network in a minibatch loop, use `FisherPNSGLD`.

    A `delta` that you gave is part of the target, and is kept. Groups with `lr=0` are left out.

    Args:
        sampler: a `PNSGLD`, with any positive `lr`. Make its scheduler after tuning.
        closure: computes the loss on a fresh minibatch and calls `backward()`, as for `sampler.step`.
        steps: about how many times to call it; at least 60 are used. Groups of up to `steps / 12` entries in
            all get a whole Hessian, and larger ones a few directions, in O(d) memory.
        tolerance: the largest relative error of a posterior standard deviation that the step may cause.
        skew: `None` tunes with no skew.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler = PNSGLD([x], lr=1.0, num_data=1, seed=0)
        >>> def closure():
        ...     sampler.zero_grad()
        ...     loss = (x[0] ** 2 + 1000 * x[1] ** 2) / 2
        ...     loss.backward()
        ...     return loss
        >>> tune(sampler, closure).gain > 100
        True
    """
    inner = unwrap(sampler)
    if not isinstance(inner, PNSGLD):
        raise TypeError(f"sampler must be a PNSGLD, got an {type(inner).__name__}, which needs no tuning.")
    if not callable(closure):
        raise TypeError(f"closure must be a function that calls backward(), got {reprlib.repr(closure)}.")
    if skew is not None and not (isinstance(skew, str) and skew == "auto"):
        raise ValueError(f"skew must be 'auto' or None, got {skew!r}. For your own skew, set lr by hand.")
    steps = max(integer("steps", steps, at_least=1), _FEWEST_STEPS)
    tolerance = real("tolerance", tolerance, above=0, below=1)

    with torch.no_grad():
        probe = Probe(inner, closure)
        try:
            approach(probe, int(_SHARE * steps))
            decisions = _decide(probe, steps, tolerance, skew is not None)
            decisions, inside = _try(probe, decisions, max(steps - probe.calls, steps // 10))
            report = _report(probe, decisions, inside)
            # A warning may be set to raise, so it comes while everything can still be put back.
            for message in report.warnings:
                warn(message)
        except BaseException as error:
            probe.restore_tensors()
            if type(error) is FloatingPointError:
                raise DivergenceError(
                    "tune met gradients that are not finite, however small its steps. Nothing was changed. "
                    "Check the start and the data. If the loss is undefined outside the constraint, pass "
                    "keep_feasible=True."
                ) from error
            raise
        finally:
            probe.restore_options()
        for group, decision in zip(probe.groups, decisions, strict=True):
            _apply(group.options, decision)
            if isinstance(group.options.get("initial_lr"), Tensor | float):
                group.options["initial_lr"] = decision.plan.eta * group.options["num_data"]
    return report


def _decide(probe: Probe, steps: int, tolerance: float, wants_skew: bool) -> list[Decision]:
    sizes = [group.d for group in probe.groups]

    def is_small(d: int) -> bool:
        """The smallest groups get a whole Hessian first, for as long as the steps suffice."""
        entries_up_to_here = sum(size for size in sizes if size <= d)
        return d <= _LARGEST_DENSE and _CALLS_PER_ENTRY * entries_up_to_here <= steps

    small = [is_small(d) for d in sizes]
    measure_stiffness(probe, max(1, min(_MOST_ROUNDS, steps // _CALLS_PER_ROUND)), settled=True)
    measure_noise(probe, small, steps // 8)
    shares = [min(d, steps // _CALLS_PER_ENTRY) for d in sizes]
    decisions = []
    for index, (group, local) in enumerate(zip(probe.groups, probe.known, strict=True)):
        calls = int(_SHARE * steps * shares[index] / sum(shares))
        decider = Decider(group.options, local, tolerance, wants_skew, is_coupled=len(sizes) > 1)
        if small[index]:
            region = Region(group.constraint, local.x[0], probe.seed + index)
            basis = region.basis if group.keeps_offset else torch.eye(group.d, device="cpu").double()
            hessian, concave = dense_hessian(probe, index, basis, calls)
            decision = decider.from_hessian(hessian, concave, basis, region)
        else:
            if wants_skew and group.keeps_offset:
                decider.wants_skew = False
                decider.reasons.append("A large group gets no skew, which adds bias under keep_feasible.")
            found = outlying_directions(probe, index, calls) if decider.wants_skew else None
            decision = decider.from_extremes(found)
        if not 0 < decision.plan.eta < math.inf:
            raise FloatingPointError
        decisions.append(decision)
    return decisions


def _try(probe: Probe, decisions: list[Decision], steps: int) -> tuple[list[Decision], float]:
    """Run the sampler itself, past its hooks, until a trial stays stable. Also return the share inside."""
    sets = [(group, group.constraint) for group in probe.groups if group.constraint is not None]
    for backoffs in range(_MOST_BACKOFFS):
        for group, decision, local in zip(probe.groups, decisions, probe.known, strict=True):
            group.options["lr"] = float(group.options["lr"])  # a tensor's own value stays until the end
            _apply(group.options, decision)
            group.options.update(seed=probe.seed, check_finite=True)
            exploration.stop(group.options)
            for state in group.states:
                if MOMENTUM in state:
                    state[MOMENTUM].zero_()
            group.move_set_and_skew()
            group.store(*group.split(local.x))
        inside = []
        try:
            for step in range(steps):
                for local, gradient in zip(probe.known, probe.gradients(), strict=True):
                    if not local.is_stable(gradient, local.gradient_norm).all():
                        raise FloatingPointError
                probe.sampler._propose()()
                if step >= steps // 2 and (steps - step) % 5 == 1:
                    flags = [s.contains(g.iterate()).cpu() for g, s in sets]
                    inside.append(float(torch.stack(flags).all(0).double().mean()) if flags else 1.0)
        except (FloatingPointError, DivergenceError):
            decisions = [decision.backed_off() for decision in decisions]
            continue
        if backoffs:
            decisions[-1].reasons.append(f"{backoffs} trial(s) diverged, so the step is below the model's.")
        return decisions, sum(inside) / len(inside)
    raise FloatingPointError


def _apply(options: dict[str, Any], decision: Decision) -> None:
    eta = decision.plan.eta
    bound = decision.skew.norm_bound(0) if decision.skew else 0.0
    default = eta * default_softness(bound, options["momentum"])
    delta = options["delta"]
    if options["constraint"] is not None:
        delta = decision.delta or default
    if delta != options["delta"]:
        options[TUNED_DELTA] = delta
    set_lr(options, eta * options["num_data"])
    options["delta"] = delta
    options["skew"] = decision.skew


def _report(probe: Probe, decisions: list[Decision], inside: float) -> Report:
    groups = probe.sampler.param_groups
    reasons = []
    warnings = []
    for group, decision in zip(probe.groups, decisions, strict=True):
        prefix = f"Group {group.index}: " if len(groups) > 1 else ""
        reasons += [prefix + reason for reason in decision.reasons]
    if any(group.constraint is not None for group in probe.groups):
        reason = f"{inside:.0%} of the trial's draws were inside the set."
        if inside < 0.1:
            reason += " The bias leaves out that of moving draws into it by 'project' or 'reflect'."
        reasons.append(reason)
    if any("initial_lr" in options for options in groups):
        warnings.append(
            "A scheduler was made before tune, and may go back to the old lr, for which the skew and "
            "delta are not tuned. Make the scheduler again now."
        )
    time = max(decision.plan.time for decision in decisions)
    gain = max(decision.plain.time for decision in decisions) / time
    bias = max(decision.plan.bias for decision in decisions)
    is_known = all(decision.knows_slowest for decision in decisions)
    lrs = [float(options["lr"]) for options in groups]
    deltas = [options["delta"] for options in groups]
    skews = [options["skew"] for options in groups]
    return Report(lrs, deltas, skews, gain, time if is_known else None, bias, reasons, warnings)

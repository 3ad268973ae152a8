"""The warm-up: windows of steps, after each of which the transition is fitted anew, as in Stan.

Short windows search for the posterior, with a step size for each chain. Longer ones settle the metric. The
last stretch adapts only the step size, which all chains then share.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.geometry import Chart
from ._adaptation import FRICTION, Window, choose_chart, find_lost, fit_friction, fit_metric
from ._metric import Diagonal
from ._start import place_starts, replace_lost
from ._target import Target
from ._transition import State, Transition
from ._turning import Turning

ACCEPTANCE = 0.8  # Stan's
LARGEST_DENSE = 400  # dimensions; beyond, the metric is diagonal, and time and memory are linear in d
LONGEST_STEP = 1.5  # in posterior widths. A flat potential accepts any step, but longer ones only bounce more
_BOUNCE_BUDGET = 40  # the most that a step should take on average: a tenth of a flight's limit
_SEARCH_SHARE, _SETTLING_SHARES, _LAST_SHARE = 0.3, (0.05, 0.08, 0.14, 0.3), 0.1  # of the warm-up
_SHORTEST_WINDOW = 10
_SEARCH_FRICTION = 2.0  # critical damping, which carries off the heat of a far start
_SEARCH_GROWTH, _SETTLING_GROWTH = 30.0, 2.0  # the most that the metric may exceed the covariance seen
_SEARCH_GAIN, _SETTLING_GAIN = 2.0, 0.3  # of a chain's log step size, for an error of 1 in its acceptance
_KICK_MARGIN = 3.0  # kicks are cut this far above their median, which is 4 sd on a Gaussian
_MOST_RECORDS, _MOST_ENTRIES = 100, 2**22  # of one tensor of a window


class Tuned(NamedTuple):
    transition: Transition
    state: State
    step_size: Tensor
    restarted: int  # chains that were moved to where others were


def warm_up(
    target: Target,
    x: Tensor,
    steps: int,
    generator: torch.Generator,
    dense: bool | None,
    turn: Turning | None = None,
) -> Tuned:
    """Bring chains from the starts x to the posterior, in `steps` evaluations of the target."""
    geometry, k = target.geometry, target.geometry.dimension
    dense = k <= LARGEST_DENSE if dense is None else dense
    x, potential, gradient = place_starts(target, x, generator)
    scale = gradient.abs().median(0)[0].clamp(min=1).rsqrt().minimum((geometry.upper - geometry.lower) / 4)
    identity = Chart(geometry, torch.zeros_like(geometry.moving))
    transition = Transition(target, identity, Diagonal(scale, geometry), _SEARCH_FRICTION, generator)
    state, usual_step = transition.start(x, potential, gradient), k**-0.25  # Beskos et al. (2013)
    step_size = (2 / state.slope.norm(dim=-1, keepdim=True)).clamp(max=usual_step / 10)

    searches, settles, last = _schedule(steps - target.calls)
    for length in searches:
        state, step_size, window = _run_window(transition, state, step_size, length, _SEARCH_GAIN)
        transition, _ = _refit(transition, window, dense, _SEARCH_GROWTH)
        # The new metric should allow the usual step, but the chains that lag keep their caution.
        step_size = (step_size / step_size.median()).clamp(max=1) * step_size.median().clamp(
            min=usual_step / 2
        )
        state = transition.start(state.x, state.potential, state.gradient)

    transition, restarted = replace(transition, friction=FRICTION), 0
    for left, length in zip(reversed(range(len(settles))), settles, strict=True):
        step_size = step_size if left else step_size.median()
        state, step_size, window = _run_window(transition, state, step_size, length, _SETTLING_GAIN)
        transition, window = _refit(transition, window, dense, _SETTLING_GROWTH if left else 1.0)
        kick = float(transition.metric.pull(window.gradient.flatten(0, 1)).norm(dim=-1).median())
        transition = replace(
            transition, friction=fit_friction(window, transition.metric), steepest=kick + _KICK_MARGIN
        )
        lost = find_lost(window, transition.metric, k)
        chains, restarted = replace_lost(lost), restarted + int(lost.sum())
        step_size = step_size[chains] if left else step_size
        state = transition.start(state.x[chains], state.potential[chains], state.gradient[chains])

    transition = replace(transition, turning=turn)
    state, step_size, _ = _run_window(transition, state, step_size.median(), last, _SETTLING_GAIN)
    return Tuned(transition, state, step_size, restarted)


def _schedule(steps: int) -> tuple[list[int], list[int], int]:
    """Return the lengths of the windows that search, of those that settle, and of the last."""
    searches = [_SHORTEST_WINDOW] * max(1, int(_SEARCH_SHARE * steps / _SHORTEST_WINDOW))
    settles = [length for share in _SETTLING_SHARES if (length := int(share * steps)) >= _SHORTEST_WINDOW]
    while settles and sum(searches + settles) > (1 - _LAST_SHARE) * steps:
        settles.pop(0)
    return searches, settles, steps - sum(searches + settles)


def _refit(transition: Transition, window: Window, dense: bool, growth: float) -> tuple[Transition, Window]:
    """Return the transition with a new chart and metric, and the window in that chart's coordinates."""
    geometry, metric, points = transition.target.geometry, transition.metric, window.x[-1]
    jointly = dense and window.energy.numel() > 10 * geometry.dimension  # ten draws for each regressor
    chart = choose_chart(window, transition.chart, geometry, jointly=jointly)
    window = window.through(chart)
    if chart is not transition.chart:
        ratio = (transition.chart.slope_at(points) / chart.slope_at(points)).abs().median(0)[0]
        metric, growth = Diagonal(metric.scale * ratio, chart.geometry), min(growth, _SETTLING_GROWTH)
        window = window._replace(impulse=0 * window.impulse)
    metric = fit_metric(window, metric, chart.geometry, dense=dense, growth=growth)
    return replace(transition, chart=chart, metric=metric), window


def _run_window(
    transition: Transition, state: State, step_size: Tensor, steps: int, gain: float
) -> tuple[State, Tensor, Window]:
    """Take steps while their size adapts: each chain's own, or by Robbins-Monro a scalar that all share."""
    every = math.ceil(steps / max(_SHORTEST_WINDOW, min(_MOST_RECORDS, _MOST_ENTRIES // state.x.numel())))
    records = []
    for step in range(steps):
        state, info = transition.step(state, step_size, exact=False)
        if (steps - 1 - step) % every == 0:
            impulse = info.impulse.where(info.reached.unsqueeze(-1), 0.0) / step_size.sqrt()
            records.append(Window(state.x, state.gradient, state.energy, transition.metric.push(impulse)))
        error = info.acceptance * (_BOUNCE_BUDGET / info.bounces).clamp_(max=1) - ACCEPTANCE
        if step_size.ndim:
            change = gain * error.unsqueeze(-1)
        else:
            change = error.mean() * min(1.0, math.sqrt(len(error)) / 4) * (1 + step / 5) ** -0.6
        step_size = (step_size * change.exp_()).clamp_(1e-100, LONGEST_STEP)
    return state, step_size, Window(*map(torch.stack, zip(*records, strict=True)))

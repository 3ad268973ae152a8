"""The warm-up: windows of steps, after each of which the transition is fitted anew, as in Stan.

Short windows search for the posterior, with a step size for each chain. Longer ones settle the metric. The
last stretch adapts only the step size, which all chains then share.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.geometry import Chart, Geometry
from ._adaptation import Window, choose_chart, find_lost, fit_friction, fit_metric
from ._barrier import dikin_metric, is_large_polytope
from ._metric import Dense, Diagonal, LowRank, Metric
from ._placement import moved
from ._settings import SETTINGS
from ._start import place_starts, replace_lost
from ._target import Target
from ._transition import State, Transition
from ._turning import Turning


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
    geometry = target.geometry
    metric_type = _most_general_metric(geometry, dense)
    x, potential, gradient = place_starts(target, x, generator)
    identity = Chart(geometry, torch.zeros_like(geometry.moving), x.new_zeros(2, x.shape[1]))
    metric = _first_metric(geometry, x, gradient, metric_type)
    transition = Transition(target, identity, metric, SETTINGS.search_friction, generator)
    state = transition.start(x, potential, gradient)
    usual_step = geometry.dimension**-0.25  # on a standard normal (Beskos et al. 2013)
    step_size = (2 / state.whitened_gradient.norm(dim=-1, keepdim=True)).clamp(max=usual_step / 10)
    del x, gradient

    searches, settles, last = _schedule(steps - target.calls)
    restarted = 0
    for number, length in enumerate(searches):
        state, step_size, window, _ = _run_window(
            transition, state, step_size, length, metric_type, searching=True
        )
        chart, metric, window = _refit(transition, window, metric_type, SETTINGS.search_growth)
        transition = replace(transition, chart=chart, metric=metric)
        # A chain that is far away may yet find a mode of its own, but one in a neck only spoils the metric.
        _, in_a_neck = find_lost(window, metric, geometry.dimension)
        lost = in_a_neck & (number >= SETTINGS.patience)
        del window
        chains = replace_lost(lost)
        restarted = restarted + int(lost.sum())
        # The new metric should allow the usual step, but the chains that lag keep their caution.
        median = step_size[chains].median()
        step_size = (step_size[chains] / median).clamp(max=1) * median.clamp(min=usual_step / 2)
        state = transition.start(state.x[chains], state.potential[chains], state.gradient[chains])

    transition = replace(transition, friction=SETTINGS.friction)
    for number, length in enumerate(settles):
        is_last = number == len(settles) - 1
        if is_last:  # from here on, the chains share one step size
            step_size = step_size.median()
        state, step_size, window, _ = _run_window(transition, state, step_size, length, metric_type)
        growth = 1.0 if is_last else SETTINGS.settling_growth
        chart, metric, window = _refit(transition, window, metric_type, growth)
        kick = moved(metric, window.x).pull(window.gradient.flatten(0, 1)).norm(dim=-1).median()
        friction = fit_friction(window, metric)
        steepest = float(kick) + SETTINGS.kick_margin
        transition = replace(transition, chart=chart, metric=metric, friction=friction, steepest=steepest)
        far_away, in_a_neck = find_lost(window, metric, geometry.dimension)
        lost = far_away | in_a_neck
        del window
        chains = replace_lost(lost)
        restarted = restarted + int(lost.sum())
        if not is_last:
            step_size = step_size[chains]
        state = transition.start(state.x[chains], state.potential[chains], state.gradient[chains])

    transition = replace(transition, turning=turn)
    state, step_size, _, bounces = _run_window(transition, state, step_size.median(), last, metric_type)
    return Tuned(replace(transition, usual_bounces=bounces + 1), state, step_size, restarted)


def _most_general_metric(geometry: Geometry, dense: bool | None) -> type:
    """Return the most general class of metric that is tried."""
    if dense is not None:
        return Dense if dense else Diagonal
    is_affordable = geometry.dimension <= SETTINGS.largest_dense or is_large_polytope(geometry)
    return Dense if is_affordable else LowRank


def _first_metric(geometry: Geometry, x: Tensor, gradient: Tensor, metric_type: type) -> Metric:
    scale = gradient.abs().median(0)[0].rsqrt()
    if metric_type is Dense and is_large_polytope(geometry):
        return dikin_metric(geometry, x.mean(0), scale)
    return Diagonal(scale.clamp(max=1).minimum((geometry.upper - geometry.lower) / 4), geometry)


def _schedule(steps: int) -> tuple[list[int], list[int], int]:
    """Return the lengths of the windows that search, of those that settle, and of the last."""
    shortest = SETTINGS.shortest_window
    searches = [shortest] * max(1, int(SETTINGS.search_share * steps / shortest))
    lengths = [int(share * steps) for share in SETTINGS.settling_shares]
    settles = [length for length in lengths if length >= shortest]
    while settles and sum(searches + settles) > (1 - SETTINGS.last_share) * steps:
        settles.pop(0)
    return searches, settles, max(1, steps - sum(searches + settles))


def _refit(
    last: Transition, window: Window, metric_type: type, growth: float
) -> tuple[Chart, Metric, Window]:
    """Return a new chart and metric, and the window in that chart's coordinates."""
    geometry = last.target.geometry
    metric = last.metric
    points = window.x[-1].to(torch.float64, copy=True)
    jointly = (
        metric_type is Dense and window.energy.numel() > 10 * geometry.dimension
    )  # ten draws for a regressor
    chart = choose_chart(window, last.chart, geometry, jointly, settled=growth <= SETTINGS.settling_growth)
    window = window.to_chart_(chart)
    if chart is not last.chart:
        change_of_units = (last.chart.slope_at(points) / chart.slope_at(points)).abs().median(0).values
        scale = metric.scale * change_of_units
        if isinstance(metric, LowRank):
            metric = LowRank(scale, chart.geometry, metric.axes, metric.widths)
        else:
            metric = Diagonal(scale, chart.geometry)
        window = window._replace(impulse=None)
        growth = min(growth, SETTINGS.settling_growth)
    return chart, fit_metric(window, metric, chart.geometry, metric_type, growth), window


def _run_window(
    transition: Transition,
    state: State,
    step_size: Tensor,
    steps: int,
    metric_type: type,
    searching: bool = False,
) -> tuple[State, Tensor, Window, int]:
    """Take steps while their size adapts: each chain's own, or by Robbins-Monro a scalar that all share.

    Return also the most bounces of a flight.
    """
    window = _empty_window(transition, state, steps, metric_type)
    flight = transition.flight
    most_bounces = state.x[:, 0] * 0
    every = steps // len(window.x)
    shortest = torch.finfo(step_size.dtype).tiny ** 0.5
    for step in range(steps):
        state, info = transition.step(state, step_size, exact=False)
        left, rest = divmod(steps - 1 - step, every)
        if rest == 0 and left < len(window.x):
            for kept, now in zip(window[:3], (state.x, state.gradient, state.energy), strict=True):
                kept[-1 - left] = now.cpu()
            if window.impulse is not None and info.impulse is not None:
                impulse = info.impulse.where(info.reached.unsqueeze(-1), 0.0) / step_size.sqrt()
                window.impulse[-1 - left] = flight.metric.push(impulse).cpu()

        # A step that bounces too often counts as less often accepted, and so is shortened.
        affordable = (SETTINGS.bounce_share * flight.most_bounces / info.bounces).clamp_(max=1)
        error = info.acceptance.to(step_size.dtype) * affordable - SETTINGS.acceptance
        if step_size.ndim:
            gain = SETTINGS.search_gain if searching else SETTINGS.settling_gain
            change = gain * error.unsqueeze(-1)
        else:
            gain = min(1.0, math.sqrt(len(error)) / 4) * (1 + step / 5) ** -0.6
            change = error.mean() * gain
            most_bounces = most_bounces.maximum(info.bounces)
        step_size = (step_size * change.exp_()).clamp_(shortest, SETTINGS.longest_step)
    return state, step_size, window, int(most_bounces.nan_to_num(0.0, 0.0).max())


def _empty_window(transition: Transition, state: State, steps: int, metric_type: type) -> Window:
    """A dense metric is fitted in float64. Any other is for many entries, where memory counts."""
    count = min(SETTINGS.most_records, SETTINGS.most_entries // state.x.numel())
    least = SETTINGS.shortest_window
    dtype = torch.float64
    if metric_type is not Dense and transition.target.geometry.dimension > SETTINGS.largest_dense:
        count = min(SETTINGS.most_records, SETTINGS.rows // len(state.x))
        least = 4
        dtype = state.x.dtype
    x = torch.empty(min(steps, max(least, count)), *state.x.shape, dtype=dtype, device="cpu")
    impulse = torch.empty_like(x) if transition.chart.geometry.boundary else None
    return Window(x, torch.empty_like(x), torch.empty_like(x[..., 0], dtype=torch.float64), impulse)

"""The warm-up: windows of steps, after each of which the kernel is fitted anew, as in Stan."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import _adaptation as adaptation
from ._adaptation import Window
from ._kernel import Kernel, State
from ._metric import Diagonal
from ._start import place_starts
from ._target import Target
from ._transform import Transform

ACCEPTANCE = 0.8
LARGEST_DENSE = 400  # dimensions; beyond, the metric is diagonal, and time and memory are linear in d
LONGEST_STEP = 1.5  # in posterior widths. A flat potential accepts any step, but longer ones only bounce more.
_BOUNCE_BUDGET = 40  # the most that a step should take on average
_SEARCH_SHARE, _SEARCH_WINDOW = 0.3, 10
_SETTLING_SHARES = (0.05, 0.08, 0.14, 0.3)
_MOST_RECORDED = 2**22  # entries of one tensor of a window
_SEARCH_GROWTH = 30.0
DEBUG = False
CLIP = (1.0, 3.0)


class Tuned(NamedTuple):
    kernel: Kernel
    state: State
    step_size: Tensor
    restarted: int  # chains that were moved to where others were


def warm_up(
    target: Target,
    x: Tensor,
    project: Callable[[Tensor], Tensor],
    steps: int,
    generator: torch.Generator,
    *,
    dense: bool | None = None,
    turn: Callable | None = None,
) -> Tuned:
    """Bring chains from the starts x to the posterior, in `steps` evaluations of the target."""
    geometry, k = target.geometry, target.geometry.dimension
    dense = k <= LARGEST_DENSE if dense is None else dense
    x, potential, gradient = place_starts(target, x, project, generator)
    steps -= target.calls
    scale = gradient.abs().median(0)[0].clamp(min=1).rsqrt().minimum((geometry.upper - geometry.lower) / 4)
    identity = Transform(geometry, torch.zeros_like(geometry.moving))
    kernel = Kernel(target, identity, Diagonal(scale, geometry), adaptation.FRICTION, generator)
    state, first_step = kernel.start(x, potential, gradient), min(1.0, k**-0.25)
    step_size = (2 / torch.linalg.vector_norm(state.slope, dim=-1, keepdim=True)).clamp(max=0.1 * first_step)

    searches = [_SEARCH_WINDOW] * max(1, int(_SEARCH_SHARE * steps / _SEARCH_WINDOW))
    settles = [length for share in _SETTLING_SHARES if (length := int(share * steps)) >= _SEARCH_WINDOW]
    while settles and sum(searches + settles) > 0.9 * steps:
        settles.pop(0)
    restarted = 0
    for index, length in enumerate(searches + settles):
        searching, last = index < len(searches), index == len(searches + settles) - 1
        if last:
            step_size = step_size.median()
        if searching:
            kernel = dataclasses.replace(kernel, friction=2.0)
        state, step_size, window, time = _run_window(kernel, state, step_size, length, searching)
        transform = adaptation.choose_transform(window, kernel.transform, geometry, jointly=dense and len(window.x) * len(x) > 10 * k)
        metric = kernel.metric
        impulse = metric.push(window.impulse.flatten(0, 1)).view_as(window.x)
        y, forces = adaptation.in_coordinates(window, transform)
        if transform is not kernel.transform:
            slopes = [t(t.inverse(state.x)).slope for t in (kernel.transform, transform)]
            old, new = (torch.ones_like(x) if slope is None else slope for slope in slopes)
            ratio = (old / new).abs().median(0)[0]
            metric = Diagonal(metric.scale * ratio, transform.geometry)
            impulse = 0 * impulse
        lost = adaptation.find_lost(y, window.energy, metric, k)
        growth = _SEARCH_GROWTH if searching else 1.0 if last else 2.0
        if transform is not kernel.transform:
            growth = min(growth, 2.0)
        metric = adaptation.fit_metric(y, forces, impulse, metric, transform.geometry, dense=dense, growth=growth)
        friction = adaptation.fit_friction(y, metric) if not searching else adaptation.FRICTION
        if DEBUG:
            print(index, length, f"eps {step_size.median():.2g} U {state.potential.median():.6g} {state.potential.max():.6g} fr {friction:.2f}", type(metric).__name__, "mapped", int(transform.mapped.sum()), "lost", int(lost.sum()), " ".join(f"{s:.2g}" for s in metric.scale[:8]), "|", " ".join(f"{s:.3g}" for s in state.x.median(0)[0][:8]))
        kernel = dataclasses.replace(kernel, transform=transform, metric=metric, friction=friction)
        chains = torch.arange(len(x), device=x.device)
        if not searching and lost.any():
            donors = chains[~lost]
            chains, restarted = donors[chains % len(donors)].where(lost, chains), restarted + int(lost.sum())
            step_size = step_size[chains] if step_size.ndim else step_size
        if searching:
            step_size = (step_size / step_size.median()).clamp(max=1) * max(float(step_size.median()), first_step / 2)
        if not searching:
            kernel = dataclasses.replace(kernel, steepest=CLIP[0] * float(metric.pull(forces.flatten(0, 1)).norm(dim=-1).median()) + CLIP[1])
        state = kernel.start(state.x[chains], state.potential[chains], state.gradient[chains])

    kernel = dataclasses.replace(kernel, turn=turn)
    state, step_size, _, _ = _run_window(kernel, state, step_size.median(), steps - sum(searches + settles), False)
    return Tuned(kernel, state, step_size, restarted)


def _run_window(
    kernel: Kernel, state: State, step_size: Tensor, steps: int, searching: bool
) -> tuple[State, Tensor, Window, float]:
    """Take steps while Robbins-Monro adapts their size: one for each chain, or one for all if it is a scalar."""
    every = math.ceil(steps / max(_SEARCH_WINDOW, min(100, _MOST_RECORDED // state.x.numel())))
    records, time, shared = [], 0.0, step_size.ndim == 0
    for step in range(steps):
        state, info = kernel.step(state, step_size, exact=False)
        if (steps - 1 - step) % every == 0:
            impulse = info.impulse.where(info.reached.unsqueeze(-1), 0.0) / step_size.sqrt()
            records.append(Window(state.x, state.gradient, state.energy, impulse))
            time += every * float(step_size.median())
        crowding = (_BOUNCE_BUDGET / info.bounces.nan_to_num(math.inf)).clamp_(max=1)
        error = info.acceptance * crowding - ACCEPTANCE
        if shared:
            step_size = step_size * (error.mean() * min(1.0, math.sqrt(len(error)) / 4) * (1 + step / 5) ** -0.6).exp()
        else:
            step_size = step_size * (error * (2.0 if searching else 0.3)).exp_().unsqueeze(-1)
        step_size = step_size.clamp(1e-100, LONGEST_STEP)
    return state, step_size, Window(*map(torch.stack, zip(*records, strict=True))), time

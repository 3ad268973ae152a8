"""The `sample` function."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._checks import integer
from .._warnings import warn
from ..constraints import Constraint, Product, geometry_of, host_projection, on_host
from ..diagnostics import mixing
from ..skews import Skew
from ..step import Stream
from ..trace import Trace, free_memory
from ._diagnosis import Record, doubts
from ._potential import Potential
from ._report import Report
from ._target import Target
from ._turning import turning
from ._warmup import Tuned, warm_up

_SHORTEST_WARMUP = 20
_MEMORY_SHARE, _STATISTICS_BYTES = 0.8, 10  # the rest is for the run itself; beside each draw
_BATCH = 50  # steps whose statistics are counted at once


def sample(
    potential: Callable[[Any], Tensor],
    init: Any,
    *,
    constraint: Constraint | Mapping[str, Constraint | None] | None = None,
    skew: Skew | Literal["auto"] | None = "auto",
    warmup: int = 1000,
    steps: int = 1000,
    thin: int = 1,
    seed: int | None = None,
    progress: bool = True,
    whiten: bool | None = None,
) -> Trace:
    """Draw from the density exp(-potential(x)) on a convex set, with nothing to tune and no step-size bias.

    The chains follow Hamiltonian dynamics with a velocity that persists, bounce off the walls, and pass a
    Metropolis test. Every step, of the warm-up too, costs one gradient for each chain, and the potential is
    evaluated only strictly inside the set. It warns if the chains have not mixed, diverge or get stuck. For
    minibatches, use `AdaptivePNSGLD`.

    Args:
        potential: maps one chain's position to its negative log density, a scalar. It runs under
            `torch.vmap`, or in a loop where that fails.
        init: the starts, a tensor or NumPy array `[chains, d]`, or a dict of those with a leading axis of
            chains. They may coincide, and lie outside the set.
        constraint: a set for the whole position; that of a dict is its tensors in order, flattened. Or a
            mapping from some names of a dict `init` to a set for that tensor.
        skew: a `Skew` turns the velocity, and the draws stay exact. `"auto"` and `None` use none.
        warmup: the steps that tune, and are not kept. It takes at least 20.
        steps, thin: the steps after that, of which every `thin`-th is kept.
        seed: `None` draws one from torch's global generator.
        progress: show a progress bar.
        whiten: `False` learns only a scale for each entry. `True` learns their correlations too, in d x d
            matrices, and `None` does so up to 400 dimensions. The draws are in your coordinates regardless.

    Returns:
        A `Trace`, with the draws of a tensor `init` named `"x"`. All are inside the set. Its `report` says
        what was chosen and seen.

    Examples:
        >>> init, orthant = torch.ones(64, 2), constraints.Box(lower=0.0)
        >>> trace = sample(lambda x: x @ x / 2, init, constraint=orthant, seed=0, progress=False)
        >>> trace.feasible()["x"].mean(0).round(decimals=1)
        tensor([0.8000, 0.8000])
    """
    warmup = max(integer("warmup", warmup, at_least=0), _SHORTEST_WARMUP)
    steps, thin = integer("steps", steps, at_least=1), integer("thin", thin, at_least=1)
    _check_options(skew, steps, thin, whiten)
    with torch.inference_mode(False), torch.no_grad():
        function, given = Potential(potential, init), skew if isinstance(skew, Skew) else None
        start, constraint = function.start, _whole_constraint(constraint, function)
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else integer("seed", seed)
        generator = torch.Generator().manual_seed(Stream(seed, 0, 0).integer(7))
        draws, record = _allocate(start, steps, thin), Record(len(start), steps // thin)
        turn = None if given is None else turning(given, start[0])
        geometry = geometry_of(constraint, start[0])
        if geometry.dimension == 0:
            raise ValueError(f"This {type(constraint).__name__} is a single point: nothing can be sampled.")
        project = host_projection(constraint, start[0])

        with tqdm(total=warmup + steps, desc="warm-up", disable=not progress) as bar, torch.inference_mode():

            def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
                bar.update()
                return function(x)

            target = Target(evaluate, geometry, project, function.rounded, function.resolution)
            tuned = warm_up(target, on_host(start), warmup, generator, whiten, turn)
            bar.set_description("sampling", refresh=False)
            state, infos = tuned.state, []
            for step in range(1, steps + 1):
                state, info = tuned.transition.step(state, tuned.step_size)
                infos.append(info[:-1])
                if step % thin == 0:
                    draws[:, step // thin - 1] = state.x
                if len(infos) == _BATCH or step == steps:
                    record.add(infos, step - len(infos), thin)
                    infos.clear()

        report = _report(tuned._replace(state=state), function, given, draws, record, thin)
        trace = Trace._from_flat(
            draws,
            {name: shape for name, (shape, _) in function.forms.items()},
            constraint,
            steps=range(thin, steps + 1, thin),
            inside=torch.ones_like(draws[..., 0], dtype=torch.bool),
            report=report,
            sample_stats={**record.stats, "step_size": tuned.step_size.expand(draws.shape[:2])},
            device=start.device,
        )
    for message in report.warnings:
        warn(message)
    return trace


def _report(
    tuned: Tuned, function: Potential, skew: Skew | None, draws: Tensor, record: Record, thin: int
) -> Report:
    transition, step_size = tuned.transition, float(tuned.step_size)
    moving = transition.target.geometry.moving
    rhat, limit, time = mixing(draws, moving) or (None, math.inf, None)
    reasons = [f"The metric is {type(transition.metric).__name__.lower()}."]
    if mapped := int(transition.chart.mapped.sum()):
        reasons.append(f"The bounds of {mapped} of {len(moving)} entries are replaced by a smooth map.")
    if tuned.restarted:
        reasons.append(f"The warm-up restarted {tuned.restarted} chain(s), stuck or far from the mass.")
    if function.obstacle:
        reasons.append(f"The chains ran in a slow loop, because torch.vmap failed: {function.obstacle}.")
    latest = draws[:, -_BATCH::5, moving].flatten(0, 1)
    return Report(
        lr=[step_size**2 / 2],
        delta=[None],
        skew=[skew],
        gain=1.0 if skew is None else math.nan,
        steps_per_sample=time * thin if time is not None and time < math.inf else None,
        bias=0.0,
        reasons=reasons,
        warnings=doubts(rhat, limit, record, tuned.state, function, latest),
        acceptance=record.acceptance / record.steps,
        step_size=step_size,
        failed_steps=int(record.counts[0]),
    )


def _check_options(skew: Any, steps: int, thin: int, whiten: Any) -> None:
    if not (skew is None or isinstance(skew, Skew) or (isinstance(skew, str) and skew == "auto")):
        kind = ValueError if isinstance(skew, str) else TypeError
        raise kind(f"skew must be 'auto', None or a Skew, such as skews.Circulant(1.0), got {skew!r}.")
    if thin > steps:
        raise ValueError(f"thin={thin} would keep none of steps={steps}. Use thin <= steps.")
    if whiten is not None and not isinstance(whiten, bool):
        raise TypeError(f"whiten must be True, False or None, got {whiten!r}.")


def _whole_constraint(constraint: Any, function: Potential) -> Constraint | None:
    """Return one set for the flat position, also where each name has its own."""
    if constraint is None or isinstance(constraint, Constraint):
        return constraint
    if not isinstance(constraint, Mapping):
        raise TypeError(f"constraint must be None, a Constraint or a dict of those, got {constraint!r}.")
    sizes = dict(zip(function.forms, function.sizes, strict=True))
    for name, member in constraint.items():
        if name not in sizes:
            raise ValueError(f"constraint names {name!r}, but init has only {list(sizes)}. Use one of those.")
        if member is not None and not isinstance(member, Constraint):
            raise TypeError(f"constraint[{name!r}] must be None or a Constraint, got {member!r}.")
        try:
            if member is not None and sizes[name]:
                member._check_size(sizes[name])
        except ValueError as error:
            raise ValueError(f"constraint[{name!r}] does not fit init[{name!r}]. {error}") from None
    return Product(*((constraint.get(name), size) for name, size in sizes.items() if size))


def _allocate(start: Tensor, steps: int, thin: int) -> Tensor:
    """Return room for the draws, `[chain, draw, d]`, or refuse before any work is done."""
    dtype = torch.promote_types(start.dtype, torch.float32)
    each = start.numel() * dtype.itemsize + len(start) * _STATISTICS_BYTES
    room = _MEMORY_SHARE * free_memory(0)
    if steps // thin * each > room:
        raise ValueError(
            f"The draws need {steps // thin * each / 1e9:.3g} GB, and there is room for {room / 1e9:.3g}. "
            f"Pass thin={min(steps, math.ceil(steps * each / max(room, 1)))} or more, or use fewer chains."
        )
    return torch.empty(len(start), steps // thin, start.shape[1], dtype=dtype, device="cpu")

"""The `sample` function."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._checks import integer
from ..constraints import Constraint, Product, geometry_of, host_projection, on_host
from ..diagnostics import mixing
from ..skews import Skew
from ..step import Stream
from ..trace import Trace
from . import _continuation
from ._barrier import analytic_center, is_large_polytope
from ._compiling import compile_potential
from ._diagnosis import PROBES, RunStatistics
from ._draws import Draws
from ._metric import Dense, Diagonal, LowRank
from ._placement import cast, home_of_chains
from ._potential import Potential
from ._precision import full_precision
from ._report import Report
from ._run import BLOCK_LENGTH, Run, StepBlock
from ._start import place_starts
from ._target import Target
from ._turning import turning
from ._warmup import warm_up


class _Default(int):
    """A default that can be told from the same number as a user's argument."""


_WARMUP = _Default(1000)
_SHORTEST_WARMUP = 20
_METRICS = {Dense: "dense", Diagonal: "diagonal", LowRank: "of low rank"}


@torch.inference_mode(False)
@torch.no_grad()
@full_precision()
def sample(
    potential: Callable[[Any], Tensor],
    init: Any,
    *,
    constraint: Constraint | Mapping[str, Constraint | None] | None = None,
    skew: Skew | Literal["auto"] | None = "auto",
    warmup: int = _WARMUP,
    steps: int = 1000,
    thin: int = 1,
    seed: int | None = None,
    progress: bool = True,
    whiten: bool | None = None,
    compile: bool | None = None,
    log_likelihood: Callable[[Any], Tensor | Mapping[str, Tensor]] | None = None,
) -> Trace:
    """Draw from the density exp(-potential(x)) on a convex set, with nothing to tune and no step-size bias.

    The chains follow Hamiltonian dynamics with a velocity that persists, bounce off the walls, and pass a
    Metropolis test. Every step, of the warm-up too, costs one gradient for each chain, and the potential is
    evaluated only strictly inside the set. It warns if the chains have not mixed, diverge or get stuck. For
    minibatches, use `FisherPNSGLD`.

    Args:
        potential: maps one chain's position to its negative log density, a scalar. It is traced and
            batched, or runs in a loop, with a warning, where that fails. An error at a proposal rejects it.
        init: the starts, a tensor or NumPy array `[chains, d]`, or a dict of those with a leading axis of
            chains. They may coincide, and lie outside the set. Or a `Trace` from `sample`, whose chains then
            go on as they were tuned, with no warm-up, on its set unless one is given.
        constraint: a set for the whole position; that of a dict is its tensors in order, flattened. Or a
            mapping from some names of a dict `init` to a set for that tensor.
        skew: a `Skew` turns the velocity, and the draws stay exact. `"auto"` and `None` use none.
        warmup: the steps that tune, and are not kept. It takes at least 20.
        steps, thin: the steps after that, of which every `thin`-th is kept.
        seed: `None` draws one from torch's global generator.
        progress: show a progress bar.
        whiten: `False` learns only a scale for each entry. `True` learns their correlations too, in d x d
            matrices. `None` does so up to 400 dimensions, and beyond that learns the strongest ones.
        compile: `True` hands the step to Inductor, which takes seconds. `None` does so for a run that is long
            enough to repay them.
        log_likelihood: maps one position to the log likelihood of each observation, a tensor or a dict of
            tensors. `to_arviz()` then holds it, for `arviz.loo`.

    Returns:
        A `Trace`, with the draws of a tensor `init` named `"x"`. All are inside the set. Its `report` says
        what was chosen and seen. After Ctrl-C, it holds the draws so far.

    Examples:
        >>> init, orthant = torch.ones(64, 2), constraints.Box(lower=0.0)
        >>> trace = sample(lambda x: x @ x / 2, init, constraint=orthant, seed=0, progress=False)
        >>> trace.feasible()["x"].mean(0).round(decimals=1)
        tensor([0.8000, 0.8000])
    """
    given_warmup = None if warmup is _WARMUP else warmup
    warmup = max(integer("warmup", warmup, at_least=0), _SHORTEST_WARMUP)
    steps = integer("steps", steps, at_least=1)
    thin = integer("thin", thin, at_least=1)
    _check_options(skew, steps, thin, log_likelihood, whiten=whiten, compile=compile)
    stored = None
    steps_before = 0
    if isinstance(init, Trace):
        stored = _continuation.unpack(init._source.continuation)
        if constraint is None:
            constraint = init._layout.groups[0].constraint
        init = stored["init"]
        warmup = 0
        steps_before = stored["steps"]
        _continuation.warn_of_unused({"warmup": given_warmup or None, "whiten": whiten})
    function = Potential(potential, init)
    skew = skew if isinstance(skew, Skew) else None
    start = function.start
    constraint = _whole_constraint(constraint, function)
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else integer("seed", seed)
    draws = Draws(function, steps, thin, bool(whiten))
    statistics = RunStatistics(len(start), steps // thin)
    turn = None if skew is None else turning(skew, start[0])
    target = _target(function, constraint)
    # A run that goes on under the same seed must not meet the same noise again.
    run_seed = Stream(seed, 0, 0).integer(7, steps_before)
    generator = torch.Generator(target.home.device).manual_seed(run_seed)

    with tqdm(total=warmup + steps, desc="warm-up", disable=not progress) as bar, torch.inference_mode():

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            bar.update(int(bar.n < warmup))
            return function(x)

        def keep(block: StepBlock) -> None:
            draws.add(block.first // thin, block.draws)
            statistics.add(block.infos, block.state, block.first, thin)
            bar.update(warmup + block.last - bar.n)

        target.evaluate = evaluate
        tuned = None
        if stored is None:
            x, _, _ = place_starts(target, on_host(start), generator)
        else:
            tuned = _continuation.resume(stored, target, on_host(start), generator, turn)
            x = tuned.state.x
        if log_likelihood is not None:
            draws.add_terms(log_likelihood, x[0])
        compile = compile_potential(function.batched, compile, warmup + steps, cast(x, start))
        if tuned is None:
            checks = len(PROBES) + (not function.batched.is_plain_graph)  # the calls below count as warm-up
            tuned = warm_up(target, x, warmup - checks, generator, whiten, turn)
        if not function.batched.is_plain_graph:  # a graph has been compared with it all along
            statistics.check_repeats(tuned)
        statistics.check_gradient(tuned)
        bar.set_description("sampling", refresh=False)
        run = Run(tuned, function, thin, compile)
        run.take(steps, keep, draws.x)

    count = run.steps // thin
    report = _report(run, function, skew, draws.x[:, :count], statistics, thin)
    flat, shapes, terms = draws.finished(count)
    stats = {name: values[:, :count] for name, values in statistics.stats.items()}
    return Trace._from_flat(
        flat,
        shapes,
        constraint if len(terms) == len(draws.terms) else None,
        steps=range(steps_before + thin, steps_before + run.steps + 1, thin),
        inside=torch.ones_like(flat[..., 0], dtype=torch.bool),
        report=report,
        sample_stats={**stats, **terms, "step_size": on_host(tuned.step_size).expand(flat.shape[:2])},
        device=start.device,
        continuation=_continuation.pack(run.tuned, function, steps_before + run.steps),
    )


def _target(function: Potential, constraint: Constraint | None) -> Target:
    geometry = geometry_of(constraint, function.start[0])
    if geometry.dimension == 0:
        raise ValueError(f"This {type(constraint).__name__} is a single point: nothing can be sampled.")
    project: Callable[[Tensor], Tensor]
    if is_large_polytope(geometry):  # a projection would take minutes, so a start outside goes to the centre
        geometry = replace(geometry, interior=analytic_center(geometry))
        project = geometry.interior.expand_as
    else:
        project = host_projection(constraint, function.start[0])
    home = home_of_chains(function.start, geometry)
    return Target(function, geometry, project, function.rounded, function.resolution, home)


def _report(
    run: Run, function: Potential, skew: Any, draws: Tensor, statistics: RunStatistics, thin: int
) -> Report:
    transition, state, step_size, restarted = run.tuned
    moving = transition.target.geometry.moving
    rhat, limit, autocorrelation_time = mixing(draws, moving) or (None, math.inf, None)
    reasons = [f"The metric is {_METRICS[type(transition.metric)]}."]
    mapped = int(transition.chart.mapped.sum())
    if mapped:
        reasons.append(f"The bounds or tails of {mapped} of {len(moving)} entries are replaced by a map.")
    if restarted:
        reasons.append(f"The warm-up restarted {restarted} chain(s), stuck or far from the mass.")
    if function.batched.obstacle:
        reasons.append(f"The {function.batched.obstacle}")
    if run.dropped_at is not None and function.batched.was_wrong:
        reasons.append("The potential's graph held a frozen value, so the draws were taken anew without it.")
    elif run.dropped_at is not None:
        reasons.append(
            f"The potential changed after step {run.dropped_at:,}. Earlier draws follow the old one."
        )
    errors = function.errors
    if errors:
        reasons.append(f"{errors:,} error(s) rejected proposals; the last was {function.last_error}.")
    if run.compiled:
        reasons.append(f"The {run.compiled} was compiled.")
    latest = draws[:, -BLOCK_LENGTH::5, moving].flatten(0, 1)
    return Report(
        lr=[float(step_size) ** 2 / 2],
        delta=[None],
        skew=[skew],
        gain=1.0 if skew is None else math.nan,
        steps_per_sample=autocorrelation_time * thin
        if autocorrelation_time is not None and autocorrelation_time < math.inf
        else None,
        bias=0.0,
        reasons=reasons,
        warnings=statistics.warn_of_problems(rhat, limit, state, function, latest),
        acceptance=statistics.acceptance / statistics.steps,
        step_size=float(step_size),
        failed_steps=statistics.failed_steps,
    )


def _check_options(skew: Any, steps: int, thin: int, log_likelihood: Any, **switches: Any) -> None:
    if not (skew is None or isinstance(skew, Skew) or (isinstance(skew, str) and skew == "auto")):
        kind = ValueError if isinstance(skew, str) else TypeError
        raise kind(f"skew must be 'auto', None or a Skew, such as skews.Circulant(1.0), got {skew!r}.")
    if thin > steps:
        raise ValueError(f"thin={thin} would keep none of steps={steps}. Use thin <= steps.")
    if not (log_likelihood is None or callable(log_likelihood)):
        raise TypeError(f"log_likelihood must be a function of one position, got {log_likelihood!r}.")
    for name, value in switches.items():
        if value is not None and not isinstance(value, bool):
            raise TypeError(f"{name} must be True, False or None, got {value!r}.")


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

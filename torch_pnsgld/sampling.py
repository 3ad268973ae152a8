"""Sampling from a log density in one call."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ._checks import integer
from .constraints import Constraint
from .constraints._builtin import widen
from .skews import Paired, Skew
from .skews._paired_design import planes
from .step._noise import Stream
from .trace import Trace
from .tuning import Report
from .tuning._chains import Chains, Kept, Observation
from .tuning._potential import Potential
from .tuning._region import Region
from .tuning._survey import survey
from .tuning._warmup import CLIPPED, TOLERANCE, Choice, calibrate, candidates

__all__ = ["sample"]

_SHORTEST_WARMUP = 20
_LARGEST_RHAT = 1.1
_PIECES = 16  # R-hat compares at least this many stretches, so that it can judge a single chain


def sample(
    potential: Callable[[Any], Tensor],
    init: Tensor | Mapping[str, Tensor],
    *,
    constraint: Constraint | None = None,
    skew: Skew | Literal["auto"] | None = "auto",
    warmup: int = 1000,
    steps: int = 1000,
    thin: int = 1,
    seed: int | None = None,
    progress: bool = True,
    whiten: bool | None = None,
) -> Trace:
    """Draw from the density exp(-potential(x)) on a convex set, with the step size, walls and skew tuned.

    Every step, of the warm-up too, costs one gradient for each chain, and the potential is evaluated only
    inside the set. The warm-up builds d x d matrices, so this suits up to some hundreds of dimensions; for
    networks use `PNSGLD` and `tune`. It warns if the chains have not mixed, or if it measures much bias.

    Args:
        potential: maps one chain's position to its negative log density, a scalar. It runs under
            `torch.vmap`, or in a loop where that fails.
        init: the starts, `[chains, d]`, or a dict of tensors with a leading axis of chains. They may
            coincide, and lie outside the set.
        constraint: a set for the whole position; that of a dict is its tensors in order, flattened.
        skew: `"auto"` designs one, if one helps. `None` uses none, and a `Skew` is used as it is.
        warmup: the steps that tune, and are not kept. It takes at least 20.
        steps, thin: the steps after that, of which every `thin`-th is kept.
        seed: `None` draws one from torch's global generator.
        progress: show a progress bar.
        whiten: `True` runs the chains in coordinates where the posterior is round, and `False` never does.
            `None` does where no skew would make up for the conditioning. The draws are in yours regardless.

    Returns:
        A `Trace`, with the draws of a tensor `init` named `"x"`. Its `feasible()` gives those inside the set,
        which follow the constrained law, and its `report` says what was chosen.

    Example:
        >>> init, orthant = torch.ones(64, 2), constraints.Box(lower=0.0)
        >>> trace = sample(lambda x: x @ x / 2, init, constraint=orthant, seed=0, progress=False)
        >>> trace.feasible()["x"].mean(0).round(decimals=1)
        tensor([0.8000, 0.8000])
    """
    warmup = max(integer("warmup", warmup, at_least=0), _SHORTEST_WARMUP)
    steps, thin = integer("steps", steps, at_least=1), integer("thin", thin, at_least=1)
    _check_options(constraint, skew, steps, thin, whiten)
    with torch.inference_mode(False), torch.no_grad():
        function = Potential(potential, init)
        start = function.start
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else integer("seed", seed)
        # Each stretch of the run takes the next seed, so those of two calls must lie far apart.
        seed = Stream(seed, 0, 0).integer(7)
        region = Region(constraint, start[0], torch.Generator(start.device).manual_seed(seed))
        if isinstance(skew, Skew):
            skew = _own_copy(skew, region)
        draws = torch.empty(len(start), steps // thin, start.shape[1], dtype=start.dtype, device="cpu")
        inside = torch.empty_like(draws[..., 0], dtype=torch.bool)

        with tqdm(total=warmup + steps, desc="warm-up", disable=not progress) as bar:

            def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
                bar.update()
                return function(x)

            surveyed = survey(evaluate, region, widen(start), warmup - warmup // 2)
            chains = Chains(evaluate, region, surveyed, seed)
            choices, findings = candidates(surveyed, region, skew, whiten)
            choice, reasons = calibrate(chains, choices, warmup // 2)
            bar.set_description("sampling", refresh=False)
            seen = chains.run(steps, Kept(draws, inside), thin)

        if skew == "auto" and choice.setting.matrix is None:
            reasons.append("No skew helps.")
        if function.obstacle:
            reasons.append(f"The chains ran in a slow loop, because torch.vmap failed: {function.obstacle}.")
        report = _report(chains, choice, seen, findings + reasons, _doubts(draws, seen, function))
        # Judging the draws again, after rounding, would blur the finer walls.
        trace = Trace._from_draws(
            function.split(draws),
            constraint,
            steps=range(thin, steps + 1, thin),
            inside=inside,
            report=report,
        )
    for message in report.warnings:
        warnings.warn(message, stacklevel=2)
    return trace


def _check_options(constraint: Any, skew: Any, steps: int, thin: int, whiten: Any) -> None:
    if constraint is not None and not isinstance(constraint, Constraint):
        raise TypeError(
            f"constraint must be None or a Constraint, such as constraints.Box(0.0), got {constraint!r}."
        )
    if not (skew is None or isinstance(skew, Skew) or (isinstance(skew, str) and skew == "auto")):
        kind = ValueError if isinstance(skew, str) else TypeError
        raise kind(f"skew must be 'auto', None or a Skew, such as skews.Circulant(1.0), got {skew!r}.")
    if thin > steps:
        raise ValueError(f"thin={thin} would keep none of steps={steps}. Use thin <= steps.")
    if whiten is not None and not isinstance(whiten, bool):
        raise TypeError(f"whiten must be True, False or None, got {whiten!r}.")
    if whiten and isinstance(skew, Skew):
        raise ValueError(
            "A given skew acts in your coordinates, so it excludes whiten=True. Use skew='auto'."
        )


def _own_copy(skew: Skew, region: Region) -> Skew:
    point = region.interior
    skew._check_size(len(point))
    skew = copy.deepcopy(skew).to(point.device, point.dtype)
    here, there, v = region.random(3, 1, len(point))
    if region.has_equalities and not torch.allclose(skew(here, v), skew(there, v)):
        raise ValueError(
            f"skew={skew} varies with x, so under the set's equalities it would change the target. Use a "
            "constant skew, or 'auto'."
        )
    return skew


def _report(
    chains: Chains, choice: Choice, seen: Observation, reasons: list[str], doubts: list[str]
) -> Report:
    setting = choice.setting
    skew = getattr(setting.given, "skew", None)
    if setting.given is None and setting.matrix is not None:
        slow, fast, coefficients = planes(setting.matrix.cpu())
        reasons.append(
            f"The skew turns {len(slow)} plane(s), with coefficients up to {coefficients.max():.3g}."
        )
        if torch.allclose(setting.frame.T, setting.coframe, atol=1e-6):
            skew = Paired(slow @ setting.frame.T.cpu(), fast @ setting.frame.T.cpu(), coefficients)
    delta = None
    if chains.region.constraint is not None:
        delta = setting.eta if setting.mirrored else 2 * float(chains.wall_variance.max())
        reasons.append(f"{seen.inside:.0%} of the draws are inside the set.")
    gain = choice.plain_time / choice.time
    return Report([setting.eta], [delta], [skew], gain, choice.time, seen.bias, reasons, doubts)


def _doubts(draws: Tensor, seen: Observation, function: Potential) -> list[str]:
    doubts = []
    rhat = _split_rhat(draws)
    if rhat is None:
        doubts.append(f"With {draws.shape[1]} draws a chain, the chains may not have mixed. Take more steps.")
    elif rhat.max() > _LARGEST_RHAT:
        name, worst = max(
            ((n, float(r.max())) for n, r in function.split(rhat).items() if r.numel()), key=lambda p: p[1]
        )
        doubts.append(
            f"The chains have not mixed: split R-hat is {worst:.3g} for {name!r}. Do not trust the draws. "
            "Raise steps and warmup. If that fails, the posterior may have several modes or be improper."
        )
    if seen.certain_bias > 3 * TOLERANCE or seen.clipped > 5 * CLIPPED:
        doubts.append(
            f"The draws may be biased: the step changes a standard deviation by about {seen.bias:.0%}, and "
            f"{seen.clipped:.1%} of the gradients were too steep. The curvature varies widely; lengthen "
            "the warmup, or reparameterize."
        )
    if seen.undefined > 1e-3:
        doubts.append(
            f"The draws may be biased: the potential or gradient was not finite at {seen.undefined:.1%} "
            "of the steps, which were taken back. Pass a constraint within which it is finite."
        )
    if seen.inside < 0.05:
        doubts.append(f"Only {seen.inside:.1%} of the draws are inside the set. Lengthen the warmup.")
    return doubts


def _split_rhat(draws: Tensor) -> Tensor | None:
    """Return each coordinate's R-hat, the worse for x and for |x - median|; None for too few draws."""
    pieces = max(2, math.ceil(_PIECES / len(draws)))
    draws = draws[:, :: max(1, draws.shape[1] // (100 * pieces))]
    length = draws.shape[1] // pieces
    if length < 4:
        return None
    x = draws[:, : pieces * length].reshape(-1, length, draws.shape[2]).double()
    both = torch.stack([x, (x - x.flatten(0, 1).median(0)[0]).abs()])
    ratios = (both.mean(2).var(1) / both.var(2).mean(1)).amax(0)
    # A coordinate that an equality fixes varies by rounding alone.
    fixed = x.std((0, 1)) <= 1e-12 * x.abs().max()
    return ((length - 1) / length + ratios.nan_to_num(math.inf).where(~fixed | fixed.all(), 0.0)).sqrt()

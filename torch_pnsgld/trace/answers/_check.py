"""Whether a run's draws can be trusted, and which setting to change if not."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._feasible import Treatment
from ..storage import Key, Memory, Selection
from ._batches import Batch
from ._entries import Entries
from ._held_out import LEVEL, HeldOut, spread, temperature
from ._mixing import ess_and_growth, examined, some_outputs, spaced
from ._predict import Predictor, in_passes
from ._predictive import LogDensity
from ._results import each_batch
from ._walls import meets_walls

# The limits. docs/evidence/answers.md has the runs on which they were set, and others.
# An open-ended run needs more. No plan has paced its directions, so the slowest may not show at all.
_FEWEST_EFFECTIVE = 4
_FEWEST_UNPLANNED = 6
# beyond this many effective draws a chain, growth is put down to chance
_MOST_GROWTH = 1.45
_SETTLED = 7
_LEAST_AGREEMENT = 0.75
_FEWEST_COMPARED = 16
_MOST_LOST = 0.15  # nats a target; this limit and the next two are widened by 3 standard errors
_MOST_MISCOVERED = 0.05
_MOST_MISCALIBRATED = 0.1
_LEAST_SPREAD = 0.25
_MOST_TEMPERATURE = 4.0  # where the intervals hold too many targets as well
_MOST_TEMPERATURE_ALONE = 10.0  # sound networks give 4 to 11, from directions that few examples determine
_DETERMINED = 0.5  # the variance, over the draws, of an example's log density

_LONGER = "Run longer (FisherPNSGLD can go on past total_steps), or raise lr if it is small."
_COOLER = "Narrow the prior (prior_sd, or weight_decay), lower lr or temperature, and check num_data."


@dataclasses.dataclass(repr=False)
class Verdict:
    """What `Trace.check` found. It prints as a table. A figure that could not be measured is `None`.

    Attributes:
        draws: their number, over all chains.
        effective_draws: their effective sample size, judged from up to 32 of each chain. Below
            5 it is an upper bound: a random walk gives about 3.5.
        growth: their variance over that of half the run: 1 once mixed, and 2 for a random walk.
        agreement: the correlation, over the inputs, of the draws' mean output with the fit's.
        log_density: the mixture's mean on the held-out examples, as from `log_predictive_density`.
        fit_log_density: the same for the fit: the weights when the sampler began to add noise.
        coverage: the share of held-out targets within the central 80% interval.
        overconfidence: a classifier's mean confidence less its accuracy.
        spread: the draws' variance in their widest direction, over what `num_data` examples leave. It is
            about 1 or more for a posterior that the data have shaped.
        problems: a few sentences for each, with the setting to change.
    """

    draws: int
    effective_draws: float
    growth: float
    agreement: float | None = None
    log_density: float | None = None
    fit_log_density: float | None = None
    coverage: float | None = None
    overconfidence: float | None = None
    spread: float | None = None
    problems: list[str] = dataclasses.field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __repr__(self) -> str:
        lines = [f"{name:16}{round(x, 3):>9}" for name, x in vars(self).items() if isinstance(x, int | float)]
        lines += [textwrap.fill(text, 100, subsequent_indent="  ") for text in self.problems]
        return "\n".join(lines if self.problems else [*lines, "No problem found."])


def of_weights(entries: Entries, treatment: Treatment) -> Verdict:
    values = entries.read(treatment)
    kept = torch.ones_like(values[..., 0], dtype=torch.bool) if treatment.kept is None else treatment.kept
    draws, chosen = examined(kept)
    values = values[:, draws][chosen].unflatten(0, (int(chosen.any(1).sum()), -1))
    return _of_mixing(values, kept, "weights (pass a loader, to judge a network's predictions)", 0)


def of_inputs(predictor: Predictor, inputs: Any) -> Verdict:
    """Judge the outputs. If those are distributions, and the batches have targets, judge the density too."""
    first, inputs = _peek(inputs)
    if first is not None and predictor.reader.has_targets(inputs, first):
        batch = next(predictor.reader.inputs(inputs if isinstance(inputs, tuple | list) else [first]))
        if _returns_distribution(predictor, batch):
            return of_held_out(predictor, inputs)
    return of_outputs(predictor, next(in_passes(predictor.reader.inputs(inputs)), []))


def _peek(inputs: Any) -> tuple[Any, Any]:
    """Return the first batch, if any, and inputs that still hold it."""
    if isinstance(inputs, Tensor | Mapping) or not isinstance(inputs, Iterable):
        return inputs, inputs
    if isinstance(inputs, tuple | list):
        return next(iter(inputs), None), inputs
    rest = iter(inputs)
    first = list(itertools.islice(rest, 1))
    return next(iter(first), None), itertools.chain(first, rest)


def _returns_distribution(predictor: Predictor, batch: Batch) -> bool:
    probe = predictor.on(Selection(predictor.source, slice(1)), None)
    probe.then = lambda output: torch.tensor([isinstance(output, Distribution)], device="cpu")
    return bool(each_batch(probe, [batch])[0].all())


def of_outputs(predictor: Predictor, batches: list[Batch]) -> Verdict:
    outputs = some_outputs(predictor, batches)
    fewest = 0 if predictor.layout.planned_steps else min(_FEWEST_UNPLANNED, int(predictor.kept.sum()) / 3)
    verdict = _of_mixing(outputs.flatten(2), predictor.kept, "predictions", fewest)
    fit = _on_fit(predictor)
    if fit and outputs.shape[2] >= _FEWEST_COMPARED:
        means = [x.mean((0, 1)) for x in (outputs, some_outputs(fit, batches))]
        verdict.agreement = float(torch.stack([(x - x.mean(0)).flatten() for x in means]).corrcoef()[0, 1])
        if verdict.agreement < _LEAST_AGREEMENT:
            verdict.problems.append(
                f"Lost the fit: the draws' mean output has a correlation of {verdict.agreement:.2f} with the "
                f"fit's, from before the noise began, which is too low for familiar inputs. If the training "
                f"loss has fallen since, the fit was cut short: raise lr or the steps. Else: {_COOLER}"
            )
    return verdict


def of_held_out(predictor: Predictor, loader: Any) -> Verdict:
    fit = _on_fit(predictor)
    chosen = spaced(int(predictor.kept.sum()), 128)
    columns = []
    fit_densities = []
    for batch, total in predictor.run(predictor.reader.labelled(loader), lambda b: HeldOut(b, chosen)):
        columns.append((total.result(), total.scores(), total.labels(), torch.cat(total.log_densities).T))
        fit_densities += [one.result() for _, one in fit.run([batch], LogDensity)] if fit else []
    densities, scores, labels, each = (torch.cat(column).double() for column in zip(*columns, strict=True))
    verdict = of_outputs(predictor, predictor.first_batches)
    verdict.log_density = float(densities.mean())
    targets = len(labels) / max(len(densities), 1)
    if not math.isfinite(verdict.log_density):
        verdict.problems.append(f"No density: its log is {verdict.log_density}. Check the likelihood.")
    if fit:
        verdict.fit_log_density = float(torch.cat(fit_densities).mean())
        if _exceeds(torch.cat(fit_densities) - densities, _MOST_LOST * targets):
            verdict.problems.append(
                f"Worse than the fit: the held-out log density has fallen from {verdict.fit_log_density:.3g} "
                f"to {verdict.log_density:.3g} since the noise began. {_COOLER}"
            )
    if total.is_classifier:
        verdict.problems += _calibration(verdict, scores, labels, targets)
    elif len(scores):
        verdict.problems += _coverage(verdict, scores)
    if predictor.layout.num_data is not None:
        verdict.spread = spread(each.T, predictor.layout.num_data)
        if verdict.spread < _LEAST_SPREAD and not meets_walls(predictor.source):
            verdict.problems.append(
                f"Too narrow: the draws have {verdict.spread:.2g} of the variance that num_data="
                f"{predictor.layout.num_data:g} examples leave. The loss must be the mean negative log "
                "likelihood, not a sum or a plain mse_loss. If it is, raise temperature, or widen the prior."
            )
        if verdict.coverage is not None:
            verdict.problems += _excess_width(
                each.T, predictor.layout.num_data, verdict.coverage, len(scores)
            )
    if len(verdict.problems) > 1 and verdict.problems[0].startswith("Not mixed"):
        verdict.problems[0] += " Do that first: a run that is too short can cause the other problems."
    return verdict


def _of_mixing(values: Tensor, kept: Tensor, what: str, fewest: float) -> Verdict:
    effective, growth = ess_and_growth(values)
    verdict = Verdict(int(kept.sum()), effective * int(kept.any(1).sum()) / len(values), growth)
    # Many chains count as many draws, however little they move. Their growth tells.
    is_growing = growth > _MOST_GROWTH and effective < _SETTLED * len(values)
    if verdict.effective_draws < max(fewest, _FEWEST_EFFECTIVE) or is_growing:
        verdict.problems.append(
            f"Not mixed: the {what} of {verdict.draws} draws have an effective sample size of at most "
            f"{verdict.effective_draws:.0f}{', and are still spreading' * is_growing}, so the error bars are "
            f"likely too narrow. {_LONGER}"
        )
    return verdict


def _coverage(verdict: Verdict, covered: Tensor) -> Iterator[str]:
    verdict.coverage = float(covered.mean())
    if abs(verdict.coverage - LEVEL) > _MOST_MISCOVERED + 3 * math.sqrt(LEVEL * (1 - LEVEL) / len(covered)):
        yield (
            f"Wrong coverage: the {LEVEL:.0%} intervals hold {verdict.coverage:.0%} of the held-out targets. "
            f"{'Raise' if verdict.coverage < LEVEL else 'Lower'} the likelihood's noise scale, in the loss "
            "too, or make it a parameter and sample it. If it is one already, pass a prior_sd."
        )


def _excess_width(log_densities: Tensor, num_data: float, coverage: float, targets: int) -> Iterator[str]:
    """Where the data leave the predictions open, held-out examples see more spread than training ones."""
    is_determined = log_densities.var(0).mean() < _DETERMINED if len(log_densities) > 1 else False
    is_overcovered = coverage > LEVEL + 3 * math.sqrt(LEVEL * (1 - LEVEL) / targets)
    apparent = temperature(log_densities, num_data)
    is_clear_alone = is_determined and apparent > _MOST_TEMPERATURE_ALONE
    if is_clear_alone or (is_overcovered and apparent > _MOST_TEMPERATURE):
        yield (
            f"Too wide: the draws have about {apparent:.0f} times the variance that num_data={num_data:g} "
            "examples leave. The loss must be the mean negative log likelihood. A plain mse_loss is not: "
            f"divide it by twice the noise's variance. Else: {_COOLER}"
        )


def _calibration(verdict: Verdict, gaps: Tensor, labels: Tensor, targets: float) -> Iterator[str]:
    verdict.overconfidence = float(gaps.mean())
    if _exceeds(gaps, _MOST_MISCALIBRATED):
        yield (
            f"Overconfident: confidence is {gaps.mean():.2f} above accuracy. Make the loss a mean, check "
            "num_data, and widen the prior or raise temperature."
        )
    if _exceeds(-gaps, _MOST_MISCALIBRATED):
        yield f"Underconfident: confidence is {-gaps.mean():.2f} below accuracy. {_COOLER}"
    entropy = float(torch.special.entr(labels.unique(return_counts=True)[1] / len(labels)).sum())
    if verdict.log_density is not None and verdict.log_density < -entropy * targets < 0:
        yield f"At chance: the labels' frequencies alone predict them better. {_LONGER} Else: {_COOLER}"


def _exceeds(values: Tensor, limit: float) -> bool:
    return len(values) > 1 and bool(values.mean() > limit + 3 * values.std() / math.sqrt(len(values)))


def _on_fit(predictor: Predictor) -> Predictor | None:
    """Return a predictor of the fit alone, unless the sampler has had other tensors since."""
    fit = predictor.source.fit
    store = Memory(predictor.layout)
    if fit is None or [x.shape[1] for x in fit.iterates] != [group.size for group in predictor.layout.groups]:
        return None
    store.append(Key(0, 0), fit)
    return predictor.on(store, None)

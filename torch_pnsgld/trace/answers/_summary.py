"""A table of estimates and diagnostics, and what it means in plain words."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import diagnostics
from ..._extras import require
from .. import _feasible
from .._feasible import Method
from ._entries import Entries

_QUANTILES = (0.05, 0.5, 0.95)
_FORMATS = {"r_hat": ".3f", "ess": ".0f", "ess_tail": ".0f", "mcse": ".2g"}
_SHOWN_ROWS = 20
# The limits that Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021) recommend.
_MOST_RHAT = 1.01
_LEAST_ESS = 400
_MOST_OUTSIDE = 0.01
_STRETCHES = 32
_FALSE_ALARMS = 0.005
_LEAST_EXCESS = 1.25


@dataclass(repr=False)
class Summary:
    """What `Trace.summary` prints. `pandas.DataFrame(summary.columns, summary.names)` is the whole table."""

    title: str
    names: list[str]
    columns: dict[str, list[float]]
    outside_fraction: float
    warnings: list[str]

    def __repr__(self) -> str:
        return f"Summary({len(self.names)} entries, {len(self.warnings)} warning(s))"

    def __str__(self) -> str:
        count = len(self.names)
        shown = {i * count // _SHOWN_ROWS for i in range(_SHOWN_ROWS)}
        shown.add(int(torch.tensor(self.columns["r_hat"], device="cpu").nan_to_num(0).argmax()))
        shown.add(int(torch.tensor(self.columns["ess"], device="cpu").nan_to_num(math.inf).argmin()))
        table = [["", *self.columns]]
        table += [[self.names[i], *(self._cell(column, i) for column in self.columns)] for i in sorted(shown)]
        widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
        lines = [self.title]
        for name, *cells in table:
            lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        if len(shown) < count:
            lines.append(f"({len(shown)} of {count} rows, with the worst R-hat and ESS among them)")
        lines += [textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in self.warnings]
        return "\n".join(lines)

    def _cell(self, column: str, row: int) -> str:
        value = self.columns[column][row]
        sd = self.columns["sd"][row]
        if math.isnan(value):
            return "-"
        if column in _FORMATS or not sd > 0:
            return format(value, _FORMATS.get(column, ".4g"))
        decimals = 2 - math.floor(math.log10(sd))  # three digits of the spread, however large the mean
        if -4 <= decimals <= 6:
            return f"{value:.{max(decimals, 0)}f}"
        return f"{value:.{max(math.floor(math.log10(max(abs(value), sd))) + decimals, 0)}e}"


def summarize(entries: Entries, method: Method | None, notes: Sequence[str]) -> Summary:
    source = entries.source
    treatment = _feasible.treatment(source, method)
    values = entries.read(treatment)
    drops = treatment.kept is not None
    if not values.isfinite().all():
        chain, draw, entry = (~values.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"Chain {chain} has diverged: {entries.labels[entry]} is not finite at step "
            f"{source.keys[draw].step}. Lower lr."
        )
    flags = source.inside()
    outside = float((~flags.all(-1)).double().mean())
    kept = torch.ones_like(flags[..., 0]) if treatment.kept is None else treatment.kept
    pool = values[kept]
    mean = pool.mean(0)
    sd = pool.std(0) if len(pool) > 1 else torch.full_like(mean, math.nan)
    # The mean of the kept draws is a ratio of two averages. To first order, it errs as the mean of this does.
    influence = (values - mean) * kept.unsqueeze(-1) / kept.double().mean()
    mcse = diagnostics.mcse(influence)
    quantiles = require("numpy", "diagnostics", "summary()").quantile(pool.numpy(), _QUANTILES, axis=0)
    columns = {
        "mean": mean,
        "sd": sd,
        **{f"{q:.0%}": row for q, row in zip(_QUANTILES, quantiles, strict=True)},
        "r_hat": diagnostics.rhat(values),
        "ess": (sd / mcse).square() if drops else diagnostics.ess(values),
        "ess_tail": diagnostics.ess(values, "tail") * kept.double().mean(),
        "mcse": mcse,
    }

    title = f"{len(values)} chain(s) x {values.shape[1]} draws"
    if any(group.kind for group in entries.layout.groups):
        title += f", {outside:.1%} outside the constraint"
        if method:
            title += f", feasible={method!r}"
        if method == "auto":
            title += f" ({treatment})"
    if len(entries.labels) < entries.total:
        title += f"; {len(entries.labels)} of {entries.total} entries examined"
    constant = (values == values[:1, :1]).flatten(0, 1).all(0)
    stuck = constant & ~entries.fixed_by_set(constant)
    warnings = [*notes, *_doubts(entries.labels, columns, influence, stuck)]
    if method is None and outside > _MOST_OUTSIDE:
        few = 1 - outside < _feasible.FEW_INSIDE
        remedy = f"Too few are inside for 'drop'. {_feasible.advice(source, flags)}" if few else "Use 'drop'."
        warnings.append(
            f"{outside:.0%} of the draws are outside the constraint, and this table includes them. For the "
            f"constrained posterior, pass a method as feasible=. {remedy}"
        )
    table = {name: x.tolist() for name, x in columns.items()}
    return Summary(title, entries.labels, table, outside, warnings)


def _doubts(names: list[str], columns: dict[str, Tensor], influence: Tensor, stuck: Tensor) -> list[str]:
    chains, draws = influence.shape[:2]
    if draws < 8:
        return [f"{draws} draw(s) a chain are too few to judge the run. Run longer, or lower thin."]

    def worst(flagged: Tensor, values: Tensor, spec: str, sign: int = 1) -> str:
        index = int((sign * values).where(flagged, -math.inf).argmax())
        count = int(flagged.sum())
        return f"{count} of {len(names)} entries (worst: {values[index]:{spec}} for {names[index]})"

    doubts = []
    r_hat = columns["r_hat"]
    ess = columns["ess"].fmin(columns["ess_tail"])
    flagged = r_hat > _MOST_RHAT
    if flagged.any():
        subject = "The chains disagree, or still drift" if chains > 1 else "The chain still drifts"
        doubts.append(
            f"{subject}: R-hat is above {_MOST_RHAT} for {worst(flagged, r_hat, '.3f')}. Run longer, or "
            "lengthen burn_in. A network's weights rarely agree; judge its predictions instead."
        )
    flagged = ess < _LEAST_ESS
    if flagged.any():
        doubts.append(
            f"There are too few effective draws: ESS is below {_LEAST_ESS} for "
            f"{worst(flagged, ess, '.0f', -1)}. Run longer, add chains, or tune the sampler."
        )
    means = _stretch_means(influence)
    excess = means.std(0) / len(means) ** 0.5 / columns["mcse"]
    chi2 = require("scipy.stats", "diagnostics", "summary()").chi2(len(means) - 1)
    by_chance = (chi2.isf(_FALSE_ALARMS / len(names)) / chi2.mean()) ** 0.5
    flagged = excess > max(by_chance, _LEAST_EXCESS)
    if flagged.any():
        doubts.append(
            "ESS is too high and mcse too low: long stretches of the run differ more than they allow, for "
            f"{worst(flagged, excess, '.1f')}. A fast rotation can hide a slow drift. Multiply mcse by that "
            "factor at least, and run longer."
        )
    if stuck.any():
        doubts.append(
            f"{int(stuck.sum())} entries never moved, such as {names[int(stuck.nonzero()[0])]}. Check "
            "their lr, and that the loss depends on them."
        )
    if chains == 1:
        doubts.append("One chain cannot show that it has missed a mode. Run several from different starts.")
    return doubts


def _stretch_means(draws: Tensor) -> Tensor:
    """Return the means of long stretches. Their spread gives the error, for any chain, reversible or not."""
    pieces = min(math.ceil(_STRETCHES / len(draws)), draws.shape[1])
    length = draws.shape[1] // pieces
    return draws[:, : pieces * length].unflatten(1, (pieces, length)).mean(2).flatten(0, 1)

"""The stored results as Markdown. Nothing is run."""

import contextlib
import math
import statistics
from collections.abc import Sequence

from .markdown import heading, row, spread
from .methods import Run
from .problems import FITTED_ON, HELD_OUT, WIDE
from .results import NotRun, Results, Setting, describe

PREDICTORS = {  # each with the method whose run gives it, and its title
    "adamw": ("adamw", "AdamW"),
    "scaled": ("adamw", "AdamW, averaged and scaled"),
    "ivon": ("ivon", "IVON"),
    "fit": ("fisher", "the fit alone"),
    "fisher": ("fisher", "FisherPNSGLD"),
}


class Summary:
    """One predictor's stored runs on one problem."""

    def __init__(self, results: Results, predictor: str, seeds: Sequence[int], options: Setting) -> None:
        method, self.title = PREDICTORS[predictor]
        self.predictor = predictor
        self.runs: dict[int, Run] = {}
        for seed in seeds:
            with contextlib.suppress(NotRun):
                self.setting = results.setting(method, options)
                self.runs[seed] = results.get(method, self.setting, seed)

    @property
    def diverged(self) -> int:
        return sum(not run for run in self.runs.values())

    def values(self, figure: str) -> list[float]:
        return [run[self.predictor][figure] for run in self.runs.values()]

    def mean(self, figure: str) -> float:
        """Return NaN if there is no run, or one diverged, since the others' mean would flatter the method."""
        return statistics.fmean(self.values(figure)) if self.runs and not self.diverged else math.nan


def ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan


def cell(value: float, form: str = ".3f") -> str:
    return "" if math.isnan(value) else format(value, form)


def print_problem(results: Results, summaries: dict[str, Summary]) -> None:
    problem = results.problem
    adamw = summaries["adamw"]
    columns = ["method", "seeds", "NLL", "over AdamW's", "accuracy, %", "less AdamW's", "ECE", "CPU s"]
    has_unseen = results.name == "unseen"
    if has_unseen:
        columns += ["over 90% sure of 7, 8 or 9", "over AdamW's", "AUROC"]
    heading(f"{problem.title}: {problem.steps} batches of {problem.batch}", *columns)
    for summary in summaries.values():
        if summary.diverged:
            row(summary.title, len(summary.runs), f"{summary.diverged} diverged")
        elif summary.runs:
            cells = [
                spread(summary.values("nll")),
                cell(ratio(summary.mean("nll"), adamw.mean("nll"))),
                spread([100 * share for share in summary.values("accuracy")], 1),
                cell(100 * (summary.mean("accuracy") - adamw.mean("accuracy")), "+.1f"),
                spread(summary.values("ece")),
                cell(summary.mean("seconds"), ".1f"),
            ]
            if has_unseen:
                sure = cell(ratio(summary.mean("sure"), adamw.mean("sure")), ".2f")
                cells += [spread(summary.values("sure")), sure, spread(summary.values("auroc"))]
            row(summary.title, len(summary.runs), *cells)
    print()
    for method in ("adamw", "ivon", "fisher"):
        if summaries[method].runs:
            line = f"- {summaries[method].title}: `{describe(summaries[method].setting)}`."
            if method != "fisher":
                trials = results.search(method)[1]
                line += (
                    " NLL by `lr`: " + ", ".join(f"{nll:.3f} at {lr:g}" for lr, nll in trials.items()) + "."
                )
            print(line)


def print_ratios(title: str, problems: dict[str, dict[str, Summary]]) -> None:
    """A blank is a run that is missing or diverged, and it leaves the geometric mean blank too."""
    heading(f"Test NLL over AdamW's: {title}", "method", *problems, "geometric mean")
    for predictor, (_, name) in PREDICTORS.items():
        ratios = [ratio(each[predictor].mean("nll"), each["adamw"].mean("nll")) for each in problems.values()]
        row(name, *map(cell, ratios), cell(math.prod(ratios) ** (1 / len(ratios))))


def print_tables(problems: Sequence[Results], seeds: Sequence[int], fisher_options: Setting) -> None:
    summaries = {}
    for results in problems:
        summaries[results.name] = {name: Summary(results, name, seeds, fisher_options) for name in PREDICTORS}
        print_problem(results, summaries[results.name])
    for title, names in (
        ("the networks that the defaults were fitted on", FITTED_ON),
        ("wide networks", WIDE),
        ("held out", HELD_OUT),
    ):
        chosen = {name: summaries[name] for name in names if name in summaries}
        if chosen:
            print_ratios(title, chosen)

"""Test NLL beside AdamW's and IVON's, at equal steps.

Each baseline takes its best lr on the test set of seed 0, which favours it. FisherPNSGLD takes AdamW's.
Seeds change the initial weights and the batches, and not the split.
"""

import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

from ..harness import Row, Run, mean_sd, table
from .problems import PROBLEMS
from .search import best_lr
from .training import AveragedAdamW, Fisher, Ivon, Scores, Training

TUNING_SEED = 0
FITTED_ON = ("transformer", "cnn", "digits", "lora", "resnet")
WIDE = ("wide-transformer", "wide-cnn", "wide-lstm", "minilm")
HELD_OUT = ("gru", "embedding")  # no default of FisherPNSGLD may be fitted on these


class Trials:
    """The runs on one problem, each made once."""

    def __init__(self, run: Run, name: str) -> None:
        self.run = run
        self.name = name
        self.problem, self.data = PROBLEMS[name].prepare(run)
        self.predictors = functools.cache(self._predictors)

    def _predictors(self, method: type[Training], seed: int, **setting: Any) -> dict[str, Scores]:
        def measure() -> dict[str, Scores]:
            return method(self.problem, self.data, seed, **setting).finish().predictors()

        return self.run.stored(f"{self.name} {method.__name__} {seed} {setting}", measure)

    def tuned(self, method: type[Training], predictor: str, middle: dict[str, Any]) -> dict[str, Any]:
        def nll(lr: float) -> float:
            try:
                return self.predictors(method, TUNING_SEED, **{**middle, "lr": lr})[predictor]["nll"]
            except FloatingPointError:
                return math.inf

        return middle if self.run.is_smoke else {**middle, "lr": best_lr(nll, middle["lr"])}

    def compare(self) -> tuple[float, dict[str, list[Scores]]]:
        """Return AdamW's best lr, and each predictor's scores on each seed."""
        adamw = self.tuned(AveragedAdamW, "AdamW", {"lr": self.problem.adamw_lr})
        settings = {AveragedAdamW: adamw}
        if self.problem.ivon:
            settings[Ivon] = self.tuned(Ivon, "IVON", self.problem.ivon)
        settings[Fisher] = adamw
        scores = {}
        for method, setting in settings.items():
            for seed in self.run.seeds():
                for predictor, figures in self.predictors(method, seed, **setting).items():
                    scores.setdefault(predictor, []).append(figures)
        return adamw["lr"], scores


def mean(runs: Sequence[Scores], figure: str) -> float:
    return statistics.fmean(each[figure] for each in runs)


def beside_adamw(run: Run, names: Sequence[str], predictors: Sequence[str]) -> Iterator[Row]:
    """Yield each network's row, with these predictors' NLL over AdamW's, and then the geometric means."""
    ratios = {predictor: [] for predictor in (*predictors, "FisherPNSGLD")}
    for name in run.cases(names):
        trials = Trials(run, name)
        lr, scores = trials.compare()
        for predictor, values in ratios.items():
            values.append(mean(scores[predictor], "nll") / mean(scores["AdamW"], "nll"))
        gain = mean(scores["FisherPNSGLD"], "accuracy") - mean(scores["AdamW"], "accuracy")
        yield {
            "network": trials.problem.title,
            "batches": f"{trials.problem.steps} of {trials.problem.batch}",
            "`lr`": lr,
            "AdamW's NLL": mean_sd(each["nll"] for each in scores["AdamW"]),
            "our NLL": mean_sd(each["nll"] for each in scores["FisherPNSGLD"]),
            "accuracy gained, %": f"{100 * gain:+.1f}",
            **{predictor: f"{values[-1]:.3f}" for predictor, values in ratios.items()},
        }
    means = {predictor: f"{statistics.geometric_mean(values):.3f}" for predictor, values in ratios.items()}
    yield {"network": "geometric mean", **means}


@table
def wide(run: Run) -> Iterator[Row]:
    """Four wide networks, beside AdamW at equal steps."""
    return beside_adamw(run, WIDE, ["the fit alone"])


@table
def narrow(run: Run) -> Iterator[Row]:
    """The five networks that the defaults were fitted on, beside AdamW and IVON."""
    return beside_adamw(run, FITTED_ON, ["averaged and scaled", "IVON", "the fit alone"])


@table
def held_out(run: Run) -> Iterator[Row]:
    """Two networks that no default was fitted on, beside AdamW and IVON."""
    return beside_adamw(run, HELD_OUT, ["averaged and scaled", "IVON", "the fit alone"])


@table
def rank(run: Run) -> Iterator[Row]:
    """Test NLL by the rank of a frame."""
    settings = {f"`rank={size}`": {"rank": size} for size in (16, 32, 64)}
    settings["whole eigenbases"] = {"max_side": 2048}
    for name in run.cases(run.size(("wide-transformer", "wide-cnn", "wide-lstm"), ["wide-cnn"])):
        trials = Trials(run, name)
        row = {"network": trials.problem.title}
        for column, setting in settings.items():
            lr = trials.problem.adamw_lr
            runs = [trials.predictors(Fisher, seed, lr=lr, **setting) for seed in run.seeds([0])]
            row[column] = mean_sd(each["FisherPNSGLD"]["nll"] for each in runs)
        yield row

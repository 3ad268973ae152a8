"""The wide transformer's accuracy and time, from the same runs."""

import math
from collections.abc import Iterator
from functools import partial

from ..harness import Row, Run, mean_sd, table, take_turns
from .data import Data
from .problems import PROBLEMS, Problem
from .training import AdamW, Fisher, Scores, load_code


def at_equal_steps(problem: Problem, data: Data, seed: int, lr: float) -> dict[str, Scores]:
    trainings = {
        "AdamW": AdamW(problem, data, seed, lr=lr),
        "FisherPNSGLD": Fisher(problem, data, seed, lr=lr),
    }
    seconds = take_turns({name: training.steps() for name, training in trainings.items()})
    return {
        name: {**training.scores(data.test), "steps": problem.steps, "seconds": seconds[name]}
        for name, training in trainings.items()
    }


def longer_adamw(problem: Problem, data: Data, seed: int, lr: float, steps: int) -> Scores:
    training = AdamW(problem._replace(steps=steps), data, seed, lr=lr).finish()
    return {**training.scores(data.test), "steps": steps}


@table(timed=True)
def transformer(run: Run) -> Iterator[Row]:
    """A transformer of width 288: NLL and time beside AdamW, at equal steps and at equal time."""
    problem, data = PROBLEMS["wide-transformer"].prepare(run)
    problem = problem._replace(steps=run.setting("steps", problem.steps))
    lr = run.setting("lr", problem.adamw_lr)
    load_code()
    adamw = []
    ours = []
    longer = []
    for seed in run.seeds():
        pair = run.stored(f"equal steps {seed}", partial(at_equal_steps, problem, data, seed, lr))
        adamw.append(pair["AdamW"])
        ours.append(pair["FisherPNSGLD"])
        steps = math.ceil(problem.steps * ours[-1]["seconds"] / adamw[-1]["seconds"])
        longer.append(
            run.stored(f"{steps} steps {seed}", partial(longer_adamw, problem, data, seed, lr, steps))
        )
    for method, runs in {"`FisherPNSGLD`": ours, "AdamW": adamw, "AdamW, for as long": longer}.items():
        row = {
            "method": method,
            "steps": ", ".join(dict.fromkeys(str(each["steps"]) for each in runs)),
            "test NLL": mean_sd(each["nll"] for each in runs),
            "accuracy, %": mean_sd((100 * each["accuracy"] for each in runs), 1),
        }
        if runs is not ours:
            row["our NLL over this"] = mean_sd(ratios(ours, runs, "nll"))
        if runs is adamw:
            row["our time over this"] = mean_sd(ratios(ours, runs, "seconds"), 2)
        yield row


def ratios(ours: list[Scores], theirs: list[Scores], figure: str) -> list[float]:
    return [our[figure] / their[figure] for our, their in zip(ours, theirs, strict=True)]

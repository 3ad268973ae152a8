"""One chain beside AdamW, each at its best weight decay, and what BatchNorm's statistics cost."""

import functools
from collections.abc import Iterator
from functools import partial

from ..harness import Row, Run, mean_sd, table, take_turns
from .data import Data, first_rows
from .problems import PROBLEMS, Problem
from .search import best_lr
from .training import AdamW, Fisher, Scores, Training, load_code

TUNING_SEED = 0
METHODS = {"AdamW": AdamW, "FisherPNSGLD": Fisher}
SCORED_TRAINING_ROWS = 1000

Setting = dict[str, float]


def tuned_settings(
    run: Run, name: str, problem: Problem, data: Data, decays: list[float]
) -> dict[str, Setting]:
    """Choose on the validation set: AdamW's lr at the middle decay, and then each method's decay."""

    @functools.cache
    def nll(method: type[Training], lr: float, decay: float) -> float:
        def measure() -> float:
            training = method(problem, data, TUNING_SEED, lr=lr, weight_decay=decay).finish()
            return training.scores(data.validation)["nll"]

        return run.stored(f"{name} {method.__name__} lr={lr} weight_decay={decay}", measure)

    lr = best_lr(lambda lr: nll(AdamW, lr, decays[len(decays) // 2]), problem.adamw_lr)
    return {
        title: {"lr": lr, "weight_decay": min(decays, key=partial(nll, method, lr))}
        for title, method in METHODS.items()
    }


def side_by_side(problem: Problem, data: Data, settings: dict[str, Setting], seed: int) -> dict[str, Scores]:
    trainings = {title: method(problem, data, seed, **settings[title]) for title, method in METHODS.items()}
    seconds = take_turns({title: training.steps() for title, training in trainings.items()})
    seen = first_rows(data, (SCORED_TRAINING_ROWS, 0, 0)).train
    figures = {
        title: {**training.scores(data.test), "training_nll": training.scores(seen)["nll"]}
        for title, training in trainings.items()
    }
    recording = trainings["FisherPNSGLD"].recording.seconds
    figures["FisherPNSGLD"]["time"] = seconds["FisherPNSGLD"] / seconds["AdamW"]
    figures["FisherPNSGLD"]["recording"] = recording / (seconds["FisherPNSGLD"] - recording)
    return figures


@table(timed=True)
def weight_decay(run: Run) -> Iterator[Row]:
    """An MLP that overfits and a CNN with BatchNorm, each optimizer at its best weight decay."""
    decays = run.setting("decays", [0.1, 0.5, 2.0], smoke=[0.5])
    load_code()
    for name in run.cases(["overfitting-mlp", "augmented-cnn"]):
        problem, data = PROBLEMS[name].prepare(run)
        settings = tuned_settings(run, name, problem, data, decays)
        pairs = [
            run.stored(f"{name} {settings} {seed}", partial(side_by_side, problem, data, settings, seed))
            for seed in run.seeds([1, 2, 3])
        ]
        for title, setting in settings.items():
            runs = [pair[title] for pair in pairs]
            row = {
                "network": f"{problem.title}: {problem.steps} batches of {problem.batch}"
                * (title == "AdamW"),
                "method": title,
                "`lr`, decay": f"{setting['lr']:g}, {setting['weight_decay']:g}",
                "training NLL": mean_sd(each["training_nll"] for each in runs),
                "test NLL": mean_sd(each["nll"] for each in runs),
                "accuracy, %": mean_sd((100 * each["accuracy"] for each in runs), 1),
            }
            if title == "FisherPNSGLD":
                row["time over AdamW's"] = mean_sd((each["time"] for each in runs), 2)
                row["recording adds, %"] = mean_sd((100 * each["recording"] for each in runs), 1)
            yield row

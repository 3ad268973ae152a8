"""The estimators with default settings, beside boosted trees with the same directions and tuned sizes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits

from examples._trees import scores, tuned_trees
from torch_pnsgld.estimators import PosteriorClassifier, PosteriorRegressor

from ..harness import Row, Run, in_new_process, mean_sd, peak_bytes, reset_peak, table, timed
from .data import CLASSIFICATIONS, REGRESSIONS, Table

SPLITS = (0, 1, 2, 3, 4)
Scores = dict[str, float]


def score_both(data: Table, seed: int, steps: int | None) -> list[Scores]:
    """Return the scores of the estimator and of the trees, on a held-out fifth."""
    is_classifier = data.y.dtype.kind == "i"
    X, X_test, y, y_test = train_test_split(data.X, data.y, test_size=0.2, random_state=seed)
    kind = PosteriorClassifier if is_classifier else PosteriorRegressor
    directions = data.directions or None
    results = []
    for model in (
        kind(monotonic_cst=directions, random_state=seed, steps=steps),
        tuned_trees(directions, is_classifier),
    ):
        with threadpool_limits(1):
            _, seconds = timed(partial(model.fit, X, y))
        if is_classifier:
            results.append({"log loss": log_loss(y_test, model.predict_proba(X_test)), "seconds": seconds})
        else:
            results.append({**scores(model, X_test, y_test), "seconds": seconds})
    return results


def over_splits(run: Run, name: str, data: Table) -> list[dict[str, Any]]:
    """Return, for the estimator and for the trees, each score's values over the splits."""
    steps = run.size(None, 20)
    splits = [
        run.stored(f"{name} {seed}", partial(score_both, data, seed, steps)) for seed in run.seeds(SPLITS)
    ]
    return [
        {key: np.array([each[key] for each in side]) for key in side[0]} for side in zip(*splits, strict=True)
    ]


@table(timed=True)
def regressions(run: Run) -> Iterator[Row]:
    """`PosteriorRegressor` beside monotone boosted trees."""
    run.note_versions("scikit-learn")
    for name in run.cases(REGRESSIONS):
        data = REGRESSIONS[name](run.data)
        ours, trees = over_splits(run, name, data)
        yield {
            "table": name,
            "rows": f"{len(data.y):,}",
            "RMSE over the trees'": mean_sd(ours["RMSE"] / trees["RMSE"], 2),
            "log density less the trees'": mean_sd(ours["log density"] - trees["log density"], 2),
            "90% coverage": mean_sd(ours["90% coverage"], 2),
            "the trees'": mean_sd(trees["90% coverage"], 2),
            "time over the trees'": mean_sd(ours["seconds"] / trees["seconds"], 1),
        }


@table(timed=True)
def classifications(run: Run) -> Iterator[Row]:
    """`PosteriorClassifier` beside boosted trees."""
    run.note_versions("scikit-learn")
    for name in run.cases(CLASSIFICATIONS):
        data = CLASSIFICATIONS[name](run.data)
        ours, trees = over_splits(run, name, data)
        yield {
            "table": name,
            "rows": f"{len(data.y):,}",
            "log loss": mean_sd(ours["log loss"]),
            "over the trees'": mean_sd(ours["log loss"] / trees["log loss"], 2),
            "time over the trees'": mean_sd(ours["seconds"] / trees["seconds"], 1),
        }


def cost(is_ours: bool, rows: int, columns: int, steps: int | None) -> Scores:
    X, y = make_friedman1(rows + 2000, columns, noise=1.0, random_state=0)
    directions = [int(column in (3, 4)) for column in range(columns)]
    model = (
        PosteriorRegressor(monotonic_cst=directions, random_state=0, steps=steps)
        if is_ours
        else tuned_trees(directions)
    )
    before = reset_peak()
    with threadpool_limits(1):
        _, seconds = timed(partial(model.fit, X[:rows], y[:rows]))
    megabytes = (peak_bytes() - before) / 2**20
    return {"seconds": seconds, "MB": megabytes, **scores(model, X[rows:], y[rows:])}


@table(timed=True)
def scaling(run: Run) -> Iterator[Row]:
    """The time and the added memory of a fit, as Friedman's first problem grows."""
    for rows, columns in run.size([(1000, 10), (10_000, 10), (100_000, 10), (1000, 100)], [(100, 5)]):
        ours, trees = (
            in_new_process(cost, is_ours, rows, columns, run.size(None, 20)) for is_ours in (True, False)
        )
        cells = {
            key: f"{ours[key]:.{digits}f}; {trees[key]:.{digits}f}"
            for key, digits in (("seconds", 1), ("MB", 0), ("RMSE", 2), ("90% coverage", 2))
        }
        yield {"rows": f"{rows:,}", "columns": columns, **cells}

"""The rival of the estimators: monotone boosted trees, whose sizes are chosen by cross-validation."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold

SIZES = {"max_leaf_nodes": [4, 8, 31], "max_iter": [50, 150, 500]}
FOLDS = 3
LEAF_ROWS = 10


def tuned_trees(monotonic_cst: Any, is_classifier: bool = False) -> GridSearchCV:
    kind = HistGradientBoostingClassifier if is_classifier else HistGradientBoostingRegressor
    trees = kind(
        monotonic_cst=monotonic_cst, min_samples_leaf=LEAF_ROWS, early_stopping=False, random_state=0
    )
    scoring = "neg_log_loss" if is_classifier else "neg_mean_squared_error"
    return GridSearchCV(trees, SIZES, scoring=scoring, cv=KFold(FOLDS, shuffle=True, random_state=0))


def scores(model: Any, X: Any, y: Any) -> dict[str, float]:
    """Score either kind of regressor. Trees get normal noise, as wide as their cross-validated error."""
    predicted = model.predict(X)
    if isinstance(model, GridSearchCV):
        law = norm(predicted, np.sqrt(-model.best_score_))
        log_density = law.logpdf(y)
        low, high = law.interval(0.9)
    else:
        log_density = model.log_density(X, y)
        low, high = model.predict_quantiles(X, [0.05, 0.95]).T
    return {
        "RMSE": root_mean_squared_error(y, predicted),
        "log density": float(log_density.mean()),
        "90% coverage": float(np.mean((low <= y) & (y <= high))),
    }


def add_effect(ax: Axes, trees: GridSearchCV, X: pd.DataFrame, feature: str) -> None:
    """Add the trees' mean prediction against one column to a plot from `plots.effect`."""
    grid = np.linspace(X[feature].min(), X[feature].max(), 100)
    curve = [trees.predict(X.assign(**{feature: value})).mean() for value in grid]
    ax.plot(grid, curve, color="C1", drawstyle="steps-mid", label="boosted trees")
    ax.legend(frameon=False)

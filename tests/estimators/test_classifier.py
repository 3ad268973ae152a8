"""The classifier's probabilities, against a known law."""

import numpy as np
import pytest
from scipy.special import expit, rel_entr, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_pnsgld import plots
from torch_pnsgld.estimators import PosteriorClassifier


def test_two_classes_get_nearer_the_truth_than_a_linear_model_and_every_draw_is_monotone():
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 3)) * [1e4, 1e-3, 1]
    truth = expit(2 * X[:, 0] / 1e4 - X[:, 1] / 1e-3 + np.abs(X[:, 2]) - 1)
    y = np.where(random.random(600) < truth, "yes", "no")
    model = PosteriorClassifier(monotonic_cst=[1, -1, 0], random_state=0).fit(X, y)
    assert model.classes_.tolist() == ["no", "yes"]
    # Logistic regression is right in two of the three columns, so only learning the third can beat it.
    linear = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, y)
    exact = np.stack([1 - truth, truth], 1)
    assert rel_entr(exact, model.predict_proba(X)).sum() < rel_entr(exact, linear.predict_proba(X)).sum()
    before, after = (model.predict_draws(rows)[..., 1] for rows in (30 * X, 30 * X + [100.0, -1e-5, 0]))
    assert (after >= before - 1e-12).all() and (after > before).any()
    assert plots.effect(model, X, 0).axes[0].get_legend_handles_labels()[1] == ["yes, with its 90% band"]


@pytest.mark.slow
def test_three_classes_get_the_true_probabilities():
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 2))
    truth = softmax(2 * np.column_stack([X, X[:, 0] * X[:, 1]]), 1)
    y = np.array([7, 20, 300])[(truth.cumsum(1) < random.random((600, 1))).sum(1)]
    model = PosteriorClassifier(random_state=0).fit(X, y)
    assert rel_entr(truth, model.predict_proba(X)).sum(1).mean() < 0.04
    assert set(model.predict(X)) == {7, 20, 300} and model.predict_draws(X[:5]).shape[1:] == (5, 3)


def test_a_direction_needs_two_classes():
    with pytest.raises(ValueError, match="monotonic_cst needs two classes, but y has 3"):
        PosteriorClassifier(monotonic_cst=[1]).fit([[0], [1], [2]], ["a", "b", "c"])

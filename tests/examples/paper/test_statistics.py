import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.impute import SimpleImputer
from sklearn.metrics import accuracy_score, log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from examples.paper import _scores, _splits
from examples.paper._splits import Rows, split, subsets
from examples.paper._statistics import (
    half_width,
    holm,
    interval,
    matched_w2,
    paired_p_value,
    sliced_w2,
    uniform_in_ball,
)


@pytest.mark.parametrize("spread", [0.0, 0.1, 3.0])
def test_matched_w2_is_the_least_over_all_matchings(spread):
    rng = np.random.default_rng(0)
    x = 2 + spread * rng.standard_normal((6, 3))
    y = rng.standard_normal((6, 3)) * [1, 2, 5]
    least = min(np.square(x - y[list(order)]).sum(-1).mean() for order in itertools.permutations(range(6)))
    assert matched_w2(x, y) == pytest.approx(least**0.5)


def test_sliced_w2_is_the_root_mean_square_of_w2_on_lines():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, 30, 2))
    directions = np.array([[1, 0], [0.6, 0.8], [0, -1]])
    on_lines = [matched_w2(x @ u[:, None], y @ u[:, None]) for u in directions]
    assert sliced_w2(x, y, directions) == pytest.approx(np.sqrt(np.mean(np.square(on_lines))))


def test_points_are_uniform_in_the_ball():
    x = uniform_in_ball((4000, 3), 2.0, np.random.default_rng(0))
    assert stats.kstest((np.linalg.norm(x, axis=-1) / 2) ** 3, "uniform").pvalue > 1e-4
    assert stats.kstest(x[:, 0], stats.beta(2, 2, loc=-2, scale=4).cdf).pvalue > 1e-4


def test_the_interval_and_the_test_agree():
    values = np.array([1.0, 2.0, 4.0, 5.0])
    assert interval(values, 2) == "3.00 ± 2.91"  # 3.182 sqrt(10 / 3) / 2
    assert paired_p_value(values - 3 + half_width(values)) == pytest.approx(0.05)
    assert paired_p_value(np.zeros(4)) == 1.0


def test_holm_on_a_worked_example():
    adjusted = holm(np.array([[0.04, 0.005, 0.6], [0.03, 0.011, 0.7]]))
    np.testing.assert_allclose(adjusted, [[0.12, 0.03, 1.0], [0.12, 0.055, 1.0]])


def test_scores_agree_with_scikit_learn():
    logits = 3 * torch.randn(200, dtype=torch.float64)
    labels = torch.rand(200, dtype=torch.float64).round()
    assert _scores.nll(logits, labels).item() == pytest.approx(log_loss(labels, logits.sigmoid()))
    assert _scores.accuracy(logits, labels).item() == pytest.approx(100 * accuracy_score(labels, logits > 0))
    assert _scores.softplus(torch.tensor([-500.0, 500.0])).tolist() == [0.0, 500.0]


def test_every_subset_is_equally_likely():
    drawn, counts = np.unique(subsets(6, (20_000, 3), np.random.default_rng(0)), axis=0, return_counts=True)
    assert list(map(tuple, drawn)) == list(itertools.combinations(range(6), 3))
    assert stats.chisquare(counts).pvalue > 1e-4


def test_a_batch_larger_than_the_data_is_refused():
    with pytest.raises(ValueError, match="4 distinct rows from 3"):
        subsets(3, (1, 4), np.random.default_rng(0))


def test_batches_come_from_their_own_repetition():
    numbers = torch.arange(30.0).view(3, 10)
    batch = Rows(numbers[..., None], numbers).batches(5, 4, np.random.default_rng(0))
    assert torch.equal(batch.features[..., 0], batch.labels)
    assert torch.equal(batch.labels // 10, torch.arange(3.0)[:, None, None].expand(3, 5, 4))


def test_splits_are_stratified_and_fitted_on_the_training_rows(monkeypatch):
    labels = (np.arange(500) < 100).astype(float)
    features = np.random.default_rng(0).exponential(size=(500, 2))
    features[::7, 1] = np.nan
    made = []
    real = _splits.train_test_split

    def recording(*args, **kwargs):
        made.append(real(*args, **kwargs))
        return made[-1]

    monkeypatch.setattr(_splits, "train_test_split", recording)
    train, test = split(features, labels, [1, 2], validation=0.16)

    assert (len(train), train.labels.sum(-1).tolist()) == (320, [64, 64])
    assert (len(test), test.labels.sum(-1).tolist()) == (100, [20, 20])
    assert not torch.equal(*test.features)
    (_, held), (fit, _) = made[:2]
    assert not np.intersect1d(fit, held).size
    pipeline = make_pipeline(SimpleImputer(strategy="median"), StandardScaler()).fit(features[fit])
    np.testing.assert_allclose(train.features[0], pipeline.transform(features[fit]), atol=1e-6)
    np.testing.assert_allclose(test.features[0], pipeline.transform(features[held]), atol=1e-6)

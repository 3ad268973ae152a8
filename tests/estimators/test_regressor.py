"""The regressor's answers, against a known law and against each other."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from sklearn.ensemble import HistGradientBoostingRegressor

from tests.helpers import z_limit
from torch_pnsgld import SamplerWarning, Trace, plots
from torch_pnsgld.estimators import PosteriorRegressor
from torch_pnsgld.estimators._target import Standardizer

from .houses import SIGMA, fitted_regressor, houses, price


def log_density_of_informed_trees(table, y):
    """These trees are told the right scale for the target, and the noise's true law."""
    seen, prices = houses(500, 0)
    kinds = {"town": "category", "country": "category"}
    trees = HistGradientBoostingRegressor(monotonic_cst={"area": 1, "age": -1}, max_leaf_nodes=8)
    trees.fit(seen.astype(kinds), np.log(prices))
    return stats.lognorm(SIGMA, scale=np.exp(trees.predict(table.astype(kinds)))).logpdf(y)


def test_it_learns_a_skewed_law_from_a_raw_table():
    model = fitted_regressor()
    table, y = houses(2000, 1)
    truth = stats.lognorm(SIGMA, scale=price(table))
    low, high = model.predict_quantiles(table, [0.05, 0.95]).T
    # The luck of the 500 training rows outweighs that of the new ones.
    assert abs(np.mean(truth.cdf(high) - truth.cdf(low)) - 0.9) < z_limit(1) * math.sqrt(0.9 * 0.1 / 500)
    assert model.log_density(table, y).mean() > log_density_of_informed_trees(table, y).mean()
    assert np.median(np.abs(model.predict(table) / truth.mean() - 1)) < SIGMA / 4


def test_the_density_integrates_to_the_quantiles_the_mean_and_the_sd():
    model = fitted_regressor()
    row = houses(1, 2)[0]
    y = np.linspace(*model.predict_quantiles(row, [1e-6, 1 - 1e-6])[0], 4000)
    density = np.exp(model.log_density(row.iloc[[0] * len(y)], y))
    cdf = integrate.cumulative_trapezoid(density, y, initial=0)
    levels = [0.02, 0.5, 0.9]
    np.testing.assert_allclose(np.interp(model.predict_quantiles(row, levels)[0], y, cdf), levels, atol=1e-3)
    mean = integrate.trapezoid(y * density, y)
    sd = math.sqrt(integrate.trapezoid((y - mean) ** 2 * density, y))
    np.testing.assert_allclose(np.ravel(model.predict(row, return_std=True)), [mean, sd], rtol=1e-2)
    np.testing.assert_allclose(model.predict_draws(row).mean(0), model.predict(row))


@pytest.mark.parametrize(("column", "sign"), [("area", 1), ("age", -1)])
def test_every_draw_and_quantile_is_monotone_far_outside_the_data_too(column, sign):
    model = fitted_regressor()
    far = np.geomspace(1, 1e12, 40)
    grid = np.sort(np.concatenate([-far, np.linspace(0, 300, 60), far]))
    rows = houses(4, 3)[0]
    table = rows.loc[rows.index.repeat(len(grid))].assign(**{column: np.tile(grid, len(rows))})
    quantiles = model.predict_quantiles(table, [0.001, 0.5, 0.999]).T
    curves = np.concatenate([model.predict_draws(table), quantiles]).reshape(-1, len(grid))
    assert np.isfinite(curves).all() and (model.predict(table, return_std=True)[1] > 0).all()
    assert (sign * np.diff(curves) >= -1e-9 * np.abs(curves[:, 1:])).all()
    assert (sign * (curves[:, -1] - curves[:, 0]) > 0).all()


def test_the_trace_holds_the_draws_and_all_are_inside():
    model = fitted_regressor()
    table = houses(5, 4)[0]
    assert isinstance(model.trace_, Trace) and model.trace_.outside_fraction == 0
    assert model.trace_.predictions(model.network_inputs(table)).shape[:2] == model.predict_draws(table).shape


def test_the_effect_is_the_mean_prediction_and_its_plot_has_the_band():
    model = fitted_regressor()
    table = houses(30, 5)[0]
    grid, draws = model.effect_draws(table, "age")
    np.testing.assert_allclose(draws[:, 7], model.predict_draws(table.assign(age=grid[7])).mean(1))
    ax = plots.effect(model, table, "age", level=0.8).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), draws.mean(0))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        np.quantile(draws[:, 0], 0.9)
    )
    towns = plots.effect(model, table, 2).axes[0]
    assert towns.get_xlabel() == "town" and towns.lines[0].get_ydata().argsort().tolist() == [2, 0, 1]


@pytest.mark.slow
def test_a_weak_signal_is_not_overfitted():
    random = np.random.default_rng(0)
    X = random.normal(size=(1300, 12))
    y = X[:, 0] + 0.5 * X[:, 1] + 1.5 * random.normal(size=1300)
    model = PosteriorRegressor(random_state=0).fit(X[:300], y[:300])
    low, high = model.predict_quantiles(X[300:], [0.05, 0.95]).T
    covered = np.mean((low < y[300:]) & (y[300:] < high))
    assert abs(covered - 0.9) < z_limit(1) * math.sqrt(0.9 * 0.1 / 300)


@pytest.mark.slow
def test_the_density_of_a_rounded_target_is_its_probability():
    random = np.random.default_rng(0)
    X = random.uniform(0, 4, (1400, 1))
    y = np.round(X[:, 0] + 0.5 * random.normal(size=1400))
    model = PosteriorRegressor(monotonic_cst=[1], random_state=0).fit(X[:400], y[:400])
    law = stats.norm(X[400:, 0], 0.5)
    exact = np.log(law.cdf(y[400:] + 0.5) - law.cdf(y[400:] - 0.5))
    assert abs(np.mean(model.log_density(X[400:], y[400:]) - exact)) < 0.1


@pytest.mark.slow
def test_weights_pull_the_prediction_as_a_weighted_mean_does():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"x": random.normal(size=400)})
    y = random.normal(size=400)
    weights = np.exp(y / 2) / 1000  # they tilt N(0, 1) to N(0.5, 1)
    model = PosteriorRegressor(random_state=0).fit(X, y, weights)
    assert abs(model.predict(X).mean() - np.average(y, weights=weights)) < z_limit(1) / math.sqrt(300)
    assert model.predict(X, return_std=True)[1].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not mixed")  # the zeros have no noise
def test_many_zeros_are_not_taken_for_coarse_rounding():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 1))
    y = np.where(X[:, 0] > 0.3, random.uniform(100, 110, 200), 0)
    model = PosteriorRegressor(random_state=0).fit(X, y)
    np.testing.assert_allclose(
        model.predict_quantiles([[-1.5], [1.5]], [0.1, 0.9]), [[0, 0], [101, 109]], atol=5
    )


def test_a_skewed_targets_map_inverts_and_grows_only_linearly_beyond_the_data():
    y = np.random.default_rng(0).lognormal(0, 1, 500)
    standardizer = Standardizer(y, np.ones(500))
    u = torch.linspace(-20, 20, 401, dtype=torch.float64)
    targets = standardizer.inverse(u).requires_grad_()
    torch.testing.assert_close(standardizer(targets), u)
    (slopes,) = torch.autograd.grad(standardizer(targets).sum(), targets)
    torch.testing.assert_close(standardizer.slope(targets), slopes)
    assert -y.max() < targets.min() and targets.max() < 30 * y.max()  # sinh would give +-1e8


def test_a_run_that_is_too_short_warns():
    with pytest.warns(SamplerWarning, match="Not mixed.*steps="):
        PosteriorRegressor(steps=30, random_state=0).fit(*houses(500, 0))

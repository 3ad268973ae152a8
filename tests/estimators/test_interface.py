"""The estimators as scikit-learn's users meet them, on runs that are too short to be accurate."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from torch_pnsgld import SamplerWarning
from torch_pnsgld.estimators import PosteriorClassifier, PosteriorRegressor

from .houses import houses

pytestmark = pytest.mark.filterwarnings("ignore:Not mixed")
TABLE, PRICES = houses(40, 0)


def quick(kind=PosteriorRegressor, **options):
    return kind(**{"steps": 12, "hidden": (6,), "chains": 2, "random_state": 0, **options})


def answers(table=TABLE, y=PRICES, weights=None, **options):
    return quick(**options).fit(table, y, weights).predict(table)


@pytest.mark.slow
@parametrize_with_checks([quick(steps=60), quick(PosteriorClassifier, steps=60)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [PosteriorRegressor, PosteriorClassifier])
def test_changed_columns_are_refused_as_scikit_learn_does(kind):
    check_dataframe_column_names_consistency(kind.__name__, quick(kind))


def test_a_seed_repeats_the_fit_and_no_global_generator_moves(device):
    before = torch.get_rng_state()
    numpy_before = np.random.get_state()[1:3]
    first = answers(device=device)
    assert torch.equal(torch.get_rng_state(), before)
    np.testing.assert_equal(np.random.get_state()[1:3], numpy_before)
    torch.manual_seed(1)
    np.testing.assert_array_equal(answers(device=device), first)
    assert not np.array_equal(answers(device=device, random_state=1), first)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_modes_of_torch_change_nothing(context):
    expected = answers()
    with context():
        np.testing.assert_array_equal(answers(), expected)


def test_it_works_in_a_pipeline_under_a_search():
    pipeline = make_pipeline(FunctionTransformer(), quick(monotonic_cst={"area": 1}))
    search = GridSearchCV(pipeline, {"posteriorregressor__prior_sd": [0.5, 1.0]}, cv=2, error_score="raise")
    assert len(set(search.fit(TABLE, PRICES).cv_results_["mean_test_score"])) == 2


FORMS = {
    "categorical dtype": TABLE.astype({"town": "category"}),
    "nullable dtypes": TABLE.convert_dtypes(),
    "objects": TABLE.astype(object),
    "None for missing": TABLE.astype(object).where(TABLE.notna(), None),
    "an array": TABLE.to_numpy(),
    "lists": TABLE.to_numpy().tolist(),
    "numbers as text": TABLE.assign(area=TABLE["area"].map(repr)),
    "an all-missing column": TABLE.assign(empty=np.nan),
    "a name for each row": TABLE.assign(name=[f"house {i}" for i in range(len(TABLE))]),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_table_in_another_form_gives_the_same_answers(form):
    np.testing.assert_array_equal(answers(FORMS[form]), answers())


@pytest.mark.parametrize("unit", [2.0**-300, 2.0**300])
def test_the_units_do_not_matter(unit):
    scaled = answers(TABLE.assign(area=TABLE["area"] * unit), PRICES * unit)
    np.testing.assert_allclose(scaled / unit, answers(), rtol=1e-3)


def test_dates_are_numbers_and_whole_categories_stay_apart():
    days = pd.to_datetime(TABLE["age"].round(), unit="D", utc=True)
    table = pd.DataFrame({"day": days, "zone": pd.Categorical([3, 1] * 20)})
    model = quick(monotonic_cst={"day": 1}).fit(table, PRICES)
    assert model.is_categorical_.tolist() == [False, True]
    np.testing.assert_array_equal(model.predict(table.astype({"zone": float})), model.predict(table))
    assert (model.predict(table.assign(day=days + pd.Timedelta(days=9))) >= model.predict(table)).all()


def test_a_column_of_dates_takes_only_dates_and_its_effect_is_at_dates():
    table = pd.DataFrame({"month": pd.period_range("2020-01", periods=len(PRICES), freq="M")})
    model = quick(monotonic_cst={"month": 1}).fit(table, PRICES)
    assert model.effect_draws(table, "month")[0][0] == np.datetime64("2020-01-01")
    assert np.isfinite(model.predict(table.assign(month=None))).all()
    with pytest.raises(ValueError, match="'month' held dates in fit"):
        model.predict(table.assign(month=2021))


def test_date_objects_and_numpys_booleans_are_numbers():
    days = pd.to_datetime(TABLE["age"].round(), unit="D")
    table = pd.DataFrame({"day": days, "is_large": TABLE["area"] > 80})
    objects = np.array(list(zip(days.dt.date, table["is_large"].to_numpy(), strict=True)), dtype=object)
    np.testing.assert_array_equal(
        answers(objects, monotonic_cst=[1, 1]), answers(table, monotonic_cst=[1, 1])
    )


def test_a_direction_goes_to_the_column_with_its_label():
    table = TABLE[["area", "age"]]
    expected = answers(table, monotonic_cst=[1, 0])
    np.testing.assert_array_equal(answers(table, monotonic_cst=pd.Series({"age": 0, "area": 1})), expected)
    np.testing.assert_array_equal(answers(table.set_axis([1, 2], axis=1), monotonic_cst={1: 1}), expected)


def test_a_new_category_and_a_newly_missing_value_get_an_answer_among_the_others():
    model = quick().fit(TABLE, PRICES)
    predicted = model.predict(TABLE.assign(town="Yew", area=np.nan))
    assert (PRICES.min() < predicted).all() and (predicted < PRICES.max()).all()


def test_a_constant_target_is_predicted():
    np.testing.assert_allclose(answers(y=np.full(len(TABLE), 42.0)), 42.0, rtol=1e-4)


def test_relative_weights_do_not_depend_on_their_scale():
    weights = np.linspace(0.1, 1.7, len(TABLE))
    np.testing.assert_array_equal(answers(weights=weights / 1024), answers(weights=weights))
    assert not np.allclose(answers(weights=weights), answers())


def test_a_word_among_numbers_is_named():
    table = TABLE.assign(area=["?", *map(str, range(39))])
    with pytest.warns(SamplerWarning, match=r"Column 'area' is taken as categories.*\['\?'\]"):
        answers(table)
    with pytest.raises(ValueError, match=r"Column 'area' must hold numbers, but it holds '\?'"):
        quick().fit(TABLE, PRICES).predict(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotonic_cst": {"aera": 1}}, r"'aera', which X lacks. The nearest are \['area'"),
        ({"monotonic_cst": {"town": 1}}, "column 'town', which has the text"),
        ({"monotonic_cst": {"area": 2}}, "must be 1"),
        ({"monotonic_cst": [1, 0]}, "X has 5 columns"),
        ({"table": TABLE.to_numpy(), "monotonic_cst": {"area": 1}}, "have no names"),
        ({"table": TABLE.assign(area=np.inf)}, "Column 'area' holds infinity"),
        ({"y": PRICES[:5]}, "X has 40 rows and y has 5"),
        ({"y": np.where(PRICES > 1e5, np.nan, PRICES)}, "y contains NaN"),
        ({"weights": -np.ones(40)}, "no negative weight"),
        ({"device": "abacus"}, "device='abacus' cannot be used"),
        ({"steps": 0}, "steps must be at least"),
        ({"prior_sd": -1}, "prior_sd must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        answers(**options)


def test_a_refused_fit_leaves_the_earlier_one():
    model = quick().fit(TABLE, PRICES)
    expected = model.predict(TABLE)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(TABLE[["age"]], np.full(40, np.nan))
    np.testing.assert_array_equal(model.predict(TABLE), expected)


def test_progress_is_shown_only_on_request(capsys):
    answers()
    assert capsys.readouterr() == ("", "")
    answers(verbose=True)
    assert "/12" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickle_of_format_1_predicts_what_it_did():
    model, rows, expected = pickle.loads((Path(__file__).parent / "regressor_v1.pickle").read_bytes())
    np.testing.assert_allclose(model.predict_quantiles(rows, [0.1, 0.9]), expected, rtol=1e-9)


def test_a_pickle_of_a_later_format_is_refused():
    state = {**quick().__getstate__(), "_pickle_version": 99}
    with pytest.raises(ValueError, match=r"PosteriorRegressor's pickle.*99"):
        quick().__setstate__(state)


@pytest.mark.slow
def test_without_scikit_learn_the_package_imports_and_the_error_names_the_extra():
    program = (
        "import sys; sys.modules['sklearn'] = None; import torch_pnsgld as t; t.estimators.PosteriorRegressor"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'pip install ".[estimators]"' in result.stderr.splitlines()[-1]

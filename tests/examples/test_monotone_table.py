"""The examples of the estimators: the demo, and the script that takes a user's file."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.estimators.houses import houses


@pytest.fixture
def script(monkeypatch):
    """The scripts import their neighbours, as they do when they are run."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr("_trees.SIZES", {"max_leaf_nodes": [4], "max_iter": [50]})
    return importlib.import_module


def write(path, **options):
    table, prices = houses(60, 0)
    table.assign(price=prices).round(2).to_csv(path, index=False, **options)
    return str(path)


def read(script, *arguments):
    module = script("monotone_table")
    options = module.parse([*arguments, "--target", "price"])
    table = module.read_table(options.file, options.decimal, options.encoding, options.skip_rows)
    return module.split_off_target(table, options)


@pytest.mark.slow
def test_the_demo_is_no_worse_than_its_trees(script, tmp_path):
    ours, trees = script("monotone_demo").main(tmp_path / "out.png").to_dict("records")
    assert ours["log density"] > trees["log density"] and 0.8 < ours["90% coverage"] < 1
    assert (tmp_path / "out.png").exists()


@pytest.mark.filterwarnings("ignore:Not mixed")
def test_a_users_file_is_scored_and_plotted(script, tmp_path):
    arguments = [
        "--target",
        "price",
        "--rising",
        "area",
        "--steps",
        "20",
        "--output",
        str(tmp_path / "out.png"),
    ]
    results = script("monotone_table").main([write(tmp_path / "houses.csv"), *arguments])
    assert np.isfinite(results.to_numpy()).all() and (tmp_path / "out.png").exists()


def test_a_european_spreadsheet_is_read_alike_or_refused(script, tmp_path):
    plain = read(script, write(tmp_path / "plain.csv"))
    european = write(tmp_path / "european.csv", sep=";", decimal=",", encoding="utf-8-sig", na_rep="?")
    pd.testing.assert_frame_equal(read(script, european, "--decimal", ",")[0], plain[0])
    with pytest.raises(ValueError, match=r"mostly numbers.*--decimal"):
        read(script, european)


def test_an_unknown_column_is_named(script, tmp_path):
    with pytest.raises(SystemExit, match="no column 'cost'"):
        script("monotone_table").main([write(tmp_path / "houses.csv"), "--target", "cost"])

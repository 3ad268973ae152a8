"""Fit a monotone regression to your own CSV file, score it beside boosted trees, and plot its effects.

    python examples/monotone_table.py cars.csv --target mpg --falling weight horsepower --drop "car name"

The first row names the columns. A column of text holds categories, and a blank cell is a missing value.
"""

import argparse
import math
import warnings
from pathlib import Path

import pandas as pd
from _trees import add_effect, scores, tuned_trees
from matplotlib import pyplot as plt
from sklearn.model_selection import train_test_split

from torch_pnsgld import plots
from torch_pnsgld.estimators import PosteriorRegressor

MISSING = ["?", "-"]  # beside a blank and pandas' own words, such as NA
FEWEST_ROWS = 20
MOST_CATEGORIES = 255  # that the trees take


def read_table(path: Path, decimal: str, encoding: str, skip_rows: int) -> pd.DataFrame:
    """Read a file whose delimiter is whichever of the usual ones its header holds most."""
    with path.open(encoding=encoding) as file, warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)  # of a row that is longer than the header
        header = next((line for number, line in enumerate(file) if number >= skip_rows and line.strip()), "")
        file.seek(0)
        table = pd.read_csv(
            file,
            sep=max(",;\t|", key=header.count),
            decimal=decimal,
            skiprows=skip_rows,
            skipinitialspace=True,
            index_col=False,
            na_values=MISSING,
        )
    return table.rename(columns=str.strip).dropna(how="all").dropna(how="all", axis="columns")


def as_categories(column: pd.Series) -> pd.Series:
    """Refuse a column that is mostly numbers, since one stray word would make each number a category."""
    text = column.map(lambda cell: str(cell).strip(), na_action="ignore")
    known = text.dropna()
    if known.str.fullmatch(r"\W{0,2}\d[\d.,'\s]*\W?").mean() > 0.5:
        word = known[pd.to_numeric(known, errors="coerce").isna()].head(1).tolist()
        raise ValueError(
            f"column {column.name!r} is mostly numbers, but holds {word}. Leave a missing value blank, "
            "remove units and thousands marks, and check --decimal"
        )
    commonest = text.value_counts().index[:MOST_CATEGORIES]
    return text.where(text.isin(commonest)).astype("category")


def split_off_target(table: pd.DataFrame, options: argparse.Namespace) -> tuple[pd.DataFrame, pd.Series]:
    numeric = [options.target, *options.rising, *options.falling]
    for name in (*numeric, *options.drop):
        if name not in table:
            raise ValueError(
                f"it has no column {name!r} with values, only {list(table)}. If a title stands above the "
                "header, pass --skip-rows"
            )
        if [*numeric, *options.drop].count(name) > 1:
            raise ValueError(f"column {name!r} is named twice in the options. Give it one role")
    table = table.drop(columns=options.drop)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = as_categories(table[name])
    for name in table.select_dtypes("number"):
        if table[name].abs().max() == math.inf:
            raise ValueError(f"column {name!r} holds infinity. Leave an unknown value blank")
    for name in numeric:
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise ValueError(f"column {name!r} must be numeric, but has {table[name].dropna().iloc[0]!r}")
    known = table.dropna(subset=options.target)
    if len(known) < FEWEST_ROWS:
        raise ValueError(f"only {len(known)} rows have a target, and at least {FEWEST_ROWS} are needed")
    print(f"Using the {len(known)} rows with a target, of {len(table)}.")
    return known.drop(columns=options.target), known[options.target]


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parse(arguments)
    try:
        table = read_table(options.file, options.decimal, options.encoding, options.skip_rows)
        X, y = split_off_target(table, options)
    except UnicodeError as error:
        raise SystemExit(
            f"{options.file} is not {options.encoding}. Pass --encoding, such as cp1252."
        ) from error
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise SystemExit(
            f"{options.file} has a row with more cells than its header ({str(error).strip()}). If lines "
            "stand above the header, pass --skip-rows."
        ) from error
    except (OSError, LookupError, ValueError) as error:
        raise SystemExit(f"Cannot use {options.file}: {str(error).strip()}.") from error
    directions = dict.fromkeys(options.rising, 1) | dict.fromkeys(options.falling, -1)

    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=options.seed)
    posterior = PosteriorRegressor(
        monotonic_cst=directions, random_state=options.seed, steps=options.steps, verbose=True
    )
    models = {"PosteriorRegressor": posterior, "boosted trees": tuned_trees(directions or None)}
    for model in models.values():
        model.fit(X_train, y_train)
    results = pd.DataFrame({name: scores(model, X_test, y_test) for name, model in models.items()}).T
    print(f"On {len(y_test)} rows that neither model saw:\n{results.round(3)}")

    if directions:
        figure = plt.figure(figsize=(3.5 * len(directions), 3.2), layout="constrained")
        shown = X_train[:100]
        for ax, feature in zip(
            figure.subplots(1, len(directions), squeeze=False)[0], directions, strict=True
        ):
            plots.effect(posterior, shown, feature, ax=ax)
            add_effect(ax, models["boosted trees"], shown, feature)
            ax.set_ylabel(options.target)
        options.output.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.output, dpi=100)
        print(f"The effects are in {options.output}.")
    return results


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--target", required=True, help="the column to predict")
    parser.add_argument("--rising", nargs="+", default=[], help="columns with which it can only rise")
    parser.add_argument("--falling", nargs="+", default=[], help="columns with which it can only fall")
    parser.add_argument("--drop", nargs="+", default=[], help="columns to leave out")
    parser.add_argument("--decimal", choices=".,", default=".", help="the decimal mark")
    parser.add_argument("--encoding", default="utf-8-sig")
    parser.add_argument("--skip-rows", type=int, default=0, help="the number of lines above the header")
    parser.add_argument("--steps", type=int, help="by default they follow the number of rows")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("results/effects.png"))
    return parser.parse_args(arguments)


if __name__ == "__main__":
    main()

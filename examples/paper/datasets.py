"""The paper's four data sets, read from a folder or downloaded into a cache.

    features, labels = load(RICE, data_dir)     # float64 arrays [n, p] and [n], the labels 0 or 1

Features are as published: not standardised, with NaN for a missing value. Rice and MAGIC are sorted by class.
A file is checked by its content (rows, class sizes and column means), so its form is free.
"""

import os
from dataclasses import dataclass, field
from http.client import HTTPException
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._fetching import download, write_whole
from ._reading import read_cells

__all__ = ["MAGIC", "PIMA", "RICE", "TITANIC", "DataError", "Dataset", "load", "read"]

Array = NDArray[np.float64]


class DataError(Exception):
    """A data set is missing, or a file is not the data set. The message says what to do."""


@dataclass(frozen=True)
class Dataset:
    """Where a data set is published, and what its table must hold."""

    name: str
    url: str
    filenames: tuple[str, ...]  # the first is the name under which it is cached
    columns: tuple[str, ...]  # all of them, in the order of a file with no header
    means: dict[str, float]  # the features, with their published means
    label: str
    rows: int
    positives: int
    codes: dict[str, dict[str, int]] = field(default_factory=dict)  # the numbers for columns of words
    missing: dict[str, int] = field(default_factory=dict)  # how many blanks a column has


_PIMA_MEANS = {
    "pregnancies": 3.845052,
    "glucose": 120.8945,
    "bloodpressure": 69.10547,
    "skinthickness": 20.53646,
    "insulin": 79.79948,
    "bmi": 31.99258,
    "diabetespedigreefunction": 0.4718763,
    "age": 33.24089,
}
PIMA = Dataset(
    name="Pima",
    url="https://raw.githubusercontent.com/jbrownlee/Datasets/master/pima-indians-diabetes.data.csv",
    filenames=("pima.csv", "pima-indians-diabetes.data.csv", "pima-indians-diabetes.csv", "diabetes.csv"),
    columns=(*_PIMA_MEANS, "outcome"),
    means=_PIMA_MEANS,
    label="outcome",
    rows=768,
    positives=268,
)

_TITANIC_MEANS = {
    "pclass": 2.308642,
    "sex": 0.6475870,
    "age": 29.69912,
    "sibsp": 0.5230079,
    "parch": 0.3815937,
    "fare": 32.20421,
    "embarked": 1.535433,
}
_TITANIC_UNUSED = ("class", "who", "adult_male", "deck", "embark_town", "alive", "alone")
TITANIC = Dataset(
    name="Titanic",
    url="https://raw.githubusercontent.com/mwaskom/seaborn-data/master/titanic.csv",
    filenames=("titanic.csv",),
    columns=("survived", *_TITANIC_MEANS, *_TITANIC_UNUSED),
    means=_TITANIC_MEANS,
    label="survived",
    rows=891,
    positives=342,
    codes={"sex": {"female": 0, "male": 1}, "embarked": {"c": 0, "q": 1, "s": 2}},
    missing={"age": 177, "embarked": 2},
)

_RICE_MEANS = {
    "area": 12667.73,
    "perimeter": 454.2392,
    "major_axis_length": 188.7762,
    "minor_axis_length": 86.31375,
    "eccentricity": 0.8868709,
    "convex_area": 12952.50,
    "extent": 0.6619338,
}
RICE = Dataset(
    name="Rice",
    url="https://archive.ics.uci.edu/static/public/545/rice+cammeo+and+osmancik.zip",
    filenames=("Rice_Cammeo_Osmancik.arff", "Rice_Cammeo_Osmancik.csv", "rice.arff", "rice.csv"),
    columns=(*_RICE_MEANS, "class"),
    means=_RICE_MEANS,
    label="class",
    rows=3810,
    positives=1630,
    codes={"class": {"osmancik": 0, "cammeo": 1}},
)

_MAGIC_MEANS = {
    "flength": 53.25015,
    "fwidth": 22.18097,
    "fsize": 2.825017,
    "fconc": 0.3803271,
    "fconc1": 0.2146571,
    "fasym": -4.331745,
    "fm3long": 10.54554,
    "fm3trans": 0.2497260,
    "falpha": 27.64571,
    "fdist": 193.8180,
}
MAGIC = Dataset(
    name="MAGIC",
    url="https://archive.ics.uci.edu/static/public/159/magic+gamma+telescope.zip",
    filenames=("magic04.data", "magic04.csv", "magic.csv"),
    columns=(*_MAGIC_MEANS, "class"),
    means=_MAGIC_MEANS,
    label="class",
    rows=19020,
    positives=12332,
    codes={"class": {"h": 0, "g": 1}},
)


def load(dataset: Dataset, data_dir: str | Path | None = None) -> tuple[Array, Array]:
    """Return (features, labels) from `data_dir`, or with `None` from the cache, downloading if need be."""
    folder = _cache_dir() if data_dir is None else Path(data_dir).expanduser()
    for filename in dataset.filenames:
        if (folder / filename).is_file():
            return read(dataset, folder / filename)
    path = folder / dataset.filenames[0]
    remedy = _remedy(dataset, path)
    if data_dir is not None:
        raise DataError(f"{folder} holds no {dataset.name} data. {remedy} Or omit --data-dir to download it.")
    try:
        content = download(dataset.url, path.name)
        arrays = _parse(dataset, content)
        write_whole(path, content)
    except (OSError, HTTPException, ValueError) as error:
        raise DataError(
            f"Could not download {dataset.name} ({error}). {remedy} Or pass its folder as --data-dir."
        ) from error
    return arrays


def read(dataset: Dataset, path: str | Path) -> tuple[Array, Array]:
    """Return (features, labels) from one file, or raise a DataError that says what is wrong with it."""
    try:
        return _parse(dataset, Path(path).read_bytes())
    except (OSError, ValueError) as error:
        remedy = _remedy(dataset, Path(path))
        raise DataError(f"Cannot read {path} as the {dataset.name} data: {error}. {remedy}") from error


def _remedy(dataset: Dataset, path: Path) -> str:
    unpack = f", unpack {dataset.filenames[0]}" if dataset.url.endswith(".zip") else ""
    return f"Fetch {dataset.url}{unpack} and save it as {path}."


def _cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_pnsgld"


def _parse(dataset: Dataset, content: bytes) -> tuple[Array, Array]:
    cells = read_cells(content, dataset.columns, [*dataset.means, dataset.label])
    if len(cells) != dataset.rows:
        cause = "cut short" if len(cells) < dataset.rows else "extended"
        raise ValueError(
            f"it has {len(cells)} data rows, not {dataset.rows}, so it is {cause} or another table"
        )
    labels = _numbers(dataset, cells[dataset.label])
    counts = int((labels == 0).sum()), int((labels == 1).sum())
    expected = dataset.rows - dataset.positives, dataset.positives
    if counts != expected:
        raise ValueError(f"its classes have {counts} rows, not {expected}")
    features = np.column_stack([_numbers(dataset, cells[name]) for name in dataset.means])
    for (name, published), mean in zip(dataset.means.items(), np.nanmean(features, axis=0), strict=True):
        # Wide enough for a copy rounded to four decimals.
        if not np.isclose(mean, published, rtol=1e-5, atol=1e-5):
            raise ValueError(
                f"the mean of {name} is {mean:.7g}, not {published}, so the values are changed, rescaled, "
                "in another column or written with thousands separators"
            )
    return features, labels


def _numbers(dataset: Dataset, cells: pd.Series) -> Array:
    name = str(cells.name)
    blanks = int(cells.isna().sum())
    allowed = dataset.missing.get(name, 0)
    if blanks != allowed:
        raise ValueError(f"{name} has {blanks} missing values, not {allowed}")
    words = dataset.codes.get(name)

    def number(row: int, cell: str) -> float:
        try:
            return words[cell] if words else float(cell.replace(",", "."))
        except (KeyError, ValueError):
            wanted = " or ".join(words) if words else "a number"
            raise ValueError(f"data row {row} has {name} = {cell!r}, not {wanted}") from None

    return np.array([np.nan if pd.isna(c) else number(row, c) for row, c in enumerate(cells, 1)], dtype=float)

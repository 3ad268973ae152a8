"""The real tables, each with the directions that its field would give it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes

from examples.paper import datasets

SOURCES = {
    "concrete.data": "https://raw.githubusercontent.com/EmanuelSommer/MILE/main/data/concrete.data",
    "airfoil.data": "https://raw.githubusercontent.com/EmanuelSommer/MILE/main/data/airfoil.data",
    "auto-mpg.csv": "https://archive.ics.uci.edu/dataset/9/auto+mpg, as CSV with a header",
    "diamonds.csv": "https://github.com/mwaskom/seaborn-data",
    "taxis.csv": "https://github.com/mwaskom/seaborn-data",
    "tips.csv": "https://github.com/mwaskom/seaborn-data",
}


class Table(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    directions: dict[str, int]


def _path(folder: Path | None, name: str) -> Path:
    if folder is None or not (folder / name).exists():
        raise SystemExit(f"Pass --data, a folder with {name}. It comes from {SOURCES[name]}.")
    return folder / name


def _spaced(path: Path, columns: str, directions: dict[str, int]) -> Table:
    values = np.loadtxt(path)
    return Table(pd.DataFrame(values[:, :-1], columns=columns.split()), values[:, -1], directions)


def _from_frame(frame: pd.DataFrame, target: str, directions: dict[str, int]) -> Table:
    X = frame.drop(columns=target)
    categories = dict.fromkeys(X.select_dtypes(exclude="number"), "category")
    return Table(X.astype(categories), frame[target].to_numpy(float), directions)


def concrete(folder: Path | None) -> Table:
    directions = {"cement": 1, "slag": 1, "ash": 1, "water": -1, "age": 1}
    columns = "cement slag ash water plasticizer coarse fine age"
    return _spaced(_path(folder, "concrete.data"), columns, directions)


def auto_mpg(folder: Path | None) -> Table:
    frame = pd.read_csv(_path(folder, "auto-mpg.csv")).drop(columns="car name")
    return _from_frame(frame, "mpg", {"displacement": -1, "horsepower": -1, "weight": -1})


def diamonds(folder: Path | None) -> Table:
    frame = pd.read_csv(_path(folder, "diamonds.csv")).sample(5000, random_state=0)
    return _from_frame(frame, "price", {"carat": 1, "x": 1, "y": 1, "z": 1})


def airfoil(folder: Path | None) -> Table:
    return _spaced(_path(folder, "airfoil.data"), "frequency angle chord speed thickness", {"speed": 1})


def diabetes(folder: Path | None) -> Table:
    frame = load_diabetes(as_frame=True, scaled=False).frame
    return _from_frame(frame, "target", {"bmi": 1, "bp": 1, "s5": 1})


def tips(folder: Path | None) -> Table:
    return _from_frame(pd.read_csv(_path(folder, "tips.csv")), "tip", {"total_bill": 1})


def taxis(folder: Path | None) -> Table:
    frame = pd.read_csv(_path(folder, "taxis.csv"), parse_dates=["pickup", "dropoff"]).sample(
        2000, random_state=0
    )
    minutes = (frame["dropoff"] - frame["pickup"]).dt.total_seconds() / 60
    kept = frame[["fare", "distance", "passengers", "color", "pickup_borough", "dropoff_borough"]]
    return _from_frame(kept.assign(minutes=minutes), "fare", {"distance": 1, "minutes": 1})


def _labelled(dataset: datasets.Dataset, folder: Path | None, directions: dict[str, int]) -> Table:
    features, labels = datasets.load(dataset, folder)
    return Table(pd.DataFrame(features, columns=list(dataset.means)), labels.astype(int), directions)


def pima(folder: Path | None) -> Table:
    table = _labelled(datasets.PIMA, folder, {"glucose": 1, "bmi": 1, "diabetespedigreefunction": 1})
    zero_is_missing = dict.fromkeys(["glucose", "bloodpressure", "skinthickness", "insulin", "bmi"], 0)
    return table._replace(X=table.X.replace(zero_is_missing, np.nan))


def magic(folder: Path | None) -> Table:
    return _labelled(datasets.MAGIC, folder, {})


def rice(folder: Path | None) -> Table:
    return _labelled(datasets.RICE, folder, {})


Loader = Callable[[Path | None], Table]
REGRESSIONS: dict[str, Loader] = {
    load.__name__: load for load in (concrete, auto_mpg, diamonds, airfoil, diabetes, tips, taxis)
}
CLASSIFICATIONS: dict[str, Loader] = {load.__name__: load for load in (pima, magic, rice)}

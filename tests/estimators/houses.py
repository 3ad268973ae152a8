"""A simulated table with a known law: raw units, a skewed target, missing values, text and constants."""

import functools

import numpy as np
import pandas as pd

from torch_pnsgld.estimators import PosteriorRegressor

SIGMA = 0.3


def price(table):
    """Return the median price. The noise is lognormal."""
    town = table["town"].map({"Ash": 0.0, "Elm": 0.7, "Oak": -0.5}).astype(float)
    return 1e5 * np.exp(np.log(table["area"] / 80) - table["age"].fillna(40) / 60 + town)


def houses(rows, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "area": 80 * random.lognormal(0, 0.6, rows),
            "age": np.where(random.random(rows) < 0.1, np.nan, random.uniform(0, 80, rows)),
            "town": random.choice(["Ash", "Elm", "Oak"], rows),
            "country": "here",
            "floors": 2,
        }
    )
    return table, price(table).to_numpy() * random.lognormal(0, SIGMA, rows)


@functools.cache
def fitted_regressor():
    return PosteriorRegressor(monotonic_cst={"area": 1, "age": -1}, random_state=0).fit(*houses(500, 0))

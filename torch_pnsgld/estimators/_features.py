"""The network's inputs. Each number gives two, which both rise with it, and each category gives one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.preprocessing import OneHotEncoder

from ._rows import Marginal, Rows
from ._table import Column

_MOST_RANKS = 1000  # that are stored of a column
_LINEAR_SDS = 3.0  # beyond about this, an input grows as the logarithm of the number
_TRIMMED = 0.01  # of each tail, so that an outlier does not set the scale
_MOST_CATEGORIES = 255
_FEWEST_IN_A_CATEGORY = 2  # a label that occurs once, as a row's name does, says nothing of a new row


class NumberEncoder:
    """A column's standardized value and its rank, since it may matter on any scale.

    A missing value is at 0 in both. If training had one, a free input says which are missing.
    """

    def __init__(self, column: Column, weights: NDArray[np.float64], sign: int) -> None:
        is_known = ~np.isnan(column)
        self.flags_missing = bool(is_known.any() and not is_known.all())
        self.varies = len(np.unique(column[is_known])) > 1
        self.signs = [sign, sign] * self.varies + [0] * self.flags_missing
        if not self.varies:
            return
        marginal = Marginal.of(column[is_known], weights[is_known])
        low, high = marginal.quantile([_TRIMMED, 1 - _TRIMMED])
        trimmed = marginal._replace(values=marginal.values.clip(low, high))
        self.centre = trimmed.mean
        self.unit = trimmed.sd or marginal.sd
        stored = np.unique(np.searchsorted(marginal.ranks[:-1], np.linspace(0, 1, _MOST_RANKS)))
        self.values = marginal.values[stored]
        self.ranks = marginal.ranks[stored]

    def __call__(self, column: Column) -> NDArray[np.float64]:
        is_missing = np.isnan(column)
        inputs = []
        if self.varies:
            standardized = (column - self.centre) / self.unit
            softened = _LINEAR_SDS * np.arcsinh(standardized / _LINEAR_SDS)
            rank = (np.interp(column, self.values, self.ranks) - 0.5) * math.sqrt(12)
            inputs += [np.where(is_missing, 0.0, softened), np.where(is_missing, 0.0, rank)]
        if self.flags_missing:
            inputs.append(is_missing.astype(np.float64))
        return np.array(inputs).reshape(len(inputs), len(column)).T


class CategoryEncoder:
    """One input for each of a column's commonest labels. A rare or a new label sets none."""

    def __init__(self, column: Column, weights: NDArray[np.float64]) -> None:
        labels, position = np.unique(column, return_inverse=True)
        counts = np.bincount(position, weights)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]
        is_common = np.maximum(counts, np.bincount(position))[commonest] >= _FEWEST_IN_A_CATEGORY
        self.labels = labels[commonest[is_common]].tolist() if len(labels) > 1 else []
        self.signs = [0] * len(self.labels)

    def __call__(self, column: Column) -> NDArray[np.float64]:
        if not self.labels:
            return np.empty((len(column), 0))
        encoder = OneHotEncoder(categories=[self.labels], handle_unknown="ignore", sparse_output=False)
        return encoder.set_output(transform="default").fit_transform(column[:, None]) * math.sqrt(2)


class Features:
    """The encoders of all columns. `signs` has the direction of each input that they make."""

    def __init__(self, rows: Rows, signs: Sequence[int]) -> None:
        self.encoders = [
            CategoryEncoder(column, rows.weights)
            if column.dtype == object
            else NumberEncoder(column, rows.weights, sign)
            for column, sign in zip(rows.columns, signs, strict=True)
        ]
        self.signs = [sign for encoder in self.encoders for sign in encoder.signs] or [0]
        # The network divides by the root of the number of free inputs. Most of a category's are 0, so they
        # would dilute the others.
        free_columns = sum(0 in encoder.signs for encoder in self.encoders)
        self.free_gain = math.sqrt(max(self.signs.count(0) / max(2 * free_columns, 1), 1))

    def __call__(self, columns: Sequence[Column], dtype: Any) -> NDArray[Any]:
        """Return `[rows, len(signs)]`. A table of constants gives one input, of zeros."""
        inputs = np.zeros((len(columns[0]), len(self.signs)), dtype)
        start = 0
        for encoder, column in zip(self.encoders, columns, strict=True):
            gains = np.where(encoder.signs, 1.0, self.free_gain)
            inputs[:, start : start + len(gains)] = encoder(column) * gains
            start += len(gains)
        return inputs

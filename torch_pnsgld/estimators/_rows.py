"""Training rows with weights, in a form that does not depend on their order or on repeats."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array

from ._table import Column


class Rows(NamedTuple):
    """The distinct rows. A row's weight is the number of observations that it stands for."""

    columns: list[Column]
    target: NDArray[Any]
    weights: NDArray[np.float64]

    @classmethod
    def merged(cls, columns: list[Column], target: NDArray[Any], sample_weight: Any) -> "Rows":
        weights = _as_counts(sample_weight, len(target))
        kept = np.flatnonzero(weights)
        keys = np.column_stack([_codes(column[kept]) for column in (*columns, target)])
        whole_rows = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}")[:, 0]
        _, first, position = np.unique(whole_rows, return_index=True, return_inverse=True)
        chosen = kept[first]
        totals = np.bincount(position, weights[kept]).astype(np.float64)
        return cls([column[chosen] for column in columns], target[chosen], totals)


def _codes(column: NDArray[Any]) -> NDArray[np.int32]:
    return np.unique(column, return_inverse=True)[1].astype(np.int32)


def _as_counts(sample_weight: Any, rows: int) -> NDArray[np.float64]:
    """Whole numbers are counts. Other weights are relative, and add up to Kish's effective sample size."""
    if sample_weight is None:
        return np.ones(rows)
    given = np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {rows} rows. Give one for each."
        )
    if (weights < 0).any() or not weights.any():
        got = reprlib.repr(sample_weight)
        raise ValueError(f"sample_weight must have no negative weight, and not be all zero, got {got}.")
    if (weights == weights.round()).all():
        return weights
    shares = weights / weights.sum()
    return shares / np.square(shares).sum()


class Marginal(NamedTuple):
    """The weighted distribution of one column's numbers."""

    values: NDArray[np.float64]  # distinct, and in order
    shares: NDArray[np.float64]

    @classmethod
    def of(cls, column: NDArray[np.float64], weights: NDArray[np.float64]) -> "Marginal":
        values, position = np.unique(column, return_inverse=True)
        return cls(values, np.bincount(position, weights) / weights.sum())

    @property
    def ranks(self) -> NDArray[np.float64]:
        """Each value's mid-rank, between 0 and 1."""
        return self.shares.cumsum() - self.shares / 2

    @property
    def mean(self) -> float:
        return float(self.shares @ self.values)

    @property
    def sd(self) -> float:
        deviations = self.values - self.mean
        largest = np.abs(deviations).max()  # whose square might overflow
        return float(largest * np.sqrt(self.shares @ np.square(deviations / largest))) if largest else 0.0

    def quantile(self, levels: Any) -> NDArray[np.float64]:
        return np.interp(levels, self.ranks, self.values)

"""A table as people have it, read into columns of numbers and columns of category labels."""

import datetime
import difflib
import numbers
import reprlib
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import _safe_indexing, check_array  # the first is public, in spite of its name

from .._warnings import warn

Column = NDArray[Any]  # float64 with NaN where a value is missing, or objects that are all strings
MISSING = "<missing>"
_MOSTLY = 0.9
_FEWEST_NUMBERS = 10  # fewer distinct ones are likely codes
_MOST_SUGGESTED = 8
_GRID_POINTS = 20


def raw_columns(X: Any, estimator: Any) -> tuple[list[NDArray[Any]], list[bool]]:
    """Return each column as an array, and whether its dtype says that it holds categories."""
    if not (hasattr(X, "columns") and hasattr(X, "dtypes")):
        is_list = isinstance(X, list | tuple)  # NumPy would turn its numbers into strings, beside a string
        given = np.array(X, dtype=object) if is_list else X
        table = check_array(given, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X")
        return [_as_array(column) for column in table.T], [False] * table.shape[1]
    if 0 in X.shape:
        raise ValueError(f"X has shape {tuple(X.shape)}. Pass at least one row and one column.")
    columns = [_safe_indexing(X, index, axis=1) for index in range(X.shape[1])]
    are_declared = [str(column.dtype).lower().startswith(("categor", "enum")) for column in columns]
    return [_as_array(column) for column in columns], are_declared


def _as_array(column: Any) -> NDArray[Any]:
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        column = column.dt.tz_convert(None)
    if str(column.dtype).startswith("period"):
        column = column.dt.to_timestamp()
    values = np.asarray(column)
    if values.dtype != object:
        return values
    is_missing = np.array([_label(value) == MISSING for value in values], dtype=bool)
    known = values[~is_missing]
    if len(known) and all(isinstance(value, datetime.date) for value in known):
        dates = np.full(len(values), "NaT", dtype="datetime64[us]")
        dates[~is_missing] = known
        return dates
    return values


def refuse_categories(values: NDArray[Any], name: str, is_declared: bool) -> None:
    words, _ = _words_and_numbers(values)
    if is_declared or words:
        found = f"the text {reprlib.repr(words)}" if words else "a categorical dtype"
        raise ValueError(
            f"monotonic_cst gives a direction to column {name}, which has {found}. Only numbers and dates "
            "can have one. Convert it to numbers, such as an ordered category's codes, or leave it out."
        )


def _words_and_numbers(values: NDArray[Any]) -> tuple[list[str], int]:
    """Return a column's distinct values that are not numbers, and the count of those that are."""
    labels = set(as_labels(values)) - {MISSING} if values.dtype.kind in "OUS" else set()
    words = sorted(label for label in labels if not _is_number(label))
    return words, len(labels) - len(words)


def holds_text(values: NDArray[Any], name: str) -> bool:
    """Return whether a column holds something that is not a number. Warn if that looks like a slip."""
    words, count = _words_and_numbers(values)
    if words and count >= max(_FEWEST_NUMBERS, _MOSTLY * (count + len(words))):
        warn(
            f"Column {name} is taken as categories, since it holds {reprlib.repr(words)} among its numbers. "
            "If that means a missing value, replace it with NaN."
        )
    return bool(words)


def check_dates(values: NDArray[Any], name: str, held_dates: bool) -> None:
    """Dates become seconds, so a year or a count of days in their place would be misread."""
    if (values.dtype.kind == "M") != held_dates and set(as_labels(values)) != {MISSING}:
        raise ValueError(
            f"Column {name} held {'dates' if held_dates else 'no dates'} in fit, but now has dtype "
            f"{values.dtype}. Give it the same kind of values; pandas.to_datetime makes dates."
        )


def as_numbers(values: NDArray[Any], name: str) -> Column:
    kind = values.dtype.kind
    if kind in "mM":
        seconds = (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
        return seconds.astype(np.float64)
    if kind in "OUS":
        labels = as_labels(values)
        word = next((label for label in labels if label != MISSING and not _is_number(label)), None)
        if word is not None:
            raise ValueError(
                f"Column {name} must hold numbers, but it holds {word!r}. Write a missing value as NaN."
            )
        values = np.where(labels == MISSING, "nan", labels)
    if kind == "c":
        raise ValueError(f"Complex data not supported: column {name} has dtype {values.dtype}.")
    column = values.astype(np.float64)
    if np.isinf(column).any():
        raise ValueError(f"Column {name} holds infinity. Replace it with a number, or with NaN if unknown.")
    return column


def as_labels(values: NDArray[Any]) -> Column:
    return np.array([_label(value) for value in values.tolist()], dtype=object)


def _label(value: Any) -> str:
    """A category of whole numbers becomes one of floats when a value is missing, so 3 and 3.0 are one."""
    if isinstance(value, numbers.Integral | np.bool_):
        return str(int(value))
    if isinstance(value, numbers.Real):
        number = float(value)
        if np.isnan(number):
            return MISSING
        return str(int(number)) if number.is_integer() else repr(number)
    text = value.decode() if isinstance(value, bytes) else str(value)
    return MISSING if value is None or text.strip() in ("", "nan", "<NA>", "NaT") else text


def _is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


def check_lengths(columns: Sequence[Column], target: Sized) -> None:
    if len(target) != len(columns[0]):
        raise ValueError(f"X has {len(columns[0])} rows and y has {len(target)}. Give one target for each.")


def directions(monotonic_cst: Any, X: Any, count: int) -> list[int]:
    """Return 1, 0 or -1 for each column, from a sequence of those or a mapping from names or positions."""
    if monotonic_cst is None:
        return [0] * count
    if hasattr(monotonic_cst, "items"):  # a dict, or a pandas Series
        signs = [0] * count
        for key, sign in monotonic_cst.items():
            signs[position("monotonic_cst", key, X, count)] = sign
    else:
        signs = np.asarray(monotonic_cst, dtype=object).reshape(-1).tolist()
        if np.ndim(monotonic_cst) != 1 or len(signs) != count:
            raise ValueError(
                f"monotonic_cst={reprlib.repr(monotonic_cst)}, but X has {count} columns. Give 1, 0 or -1 "
                "for each, or a dict from some columns' names."
            )
    if any(sign not in (1, 0, -1) for sign in signs):
        raise ValueError(
            f"monotonic_cst={reprlib.repr(monotonic_cst)}. Each direction must be 1 (rising), -1 (falling) "
            "or 0 (free)."
        )
    return [int(sign) for sign in signs]


def position(argument: str, key: Any, X: Any, count: int) -> int:
    """Return the position of the column that a key stands for. A data frame's own labels come first."""
    known = list(getattr(X, "columns", ()))
    if key in known:
        return known.index(key)
    if isinstance(key, numbers.Integral) and 0 <= int(key) < count:
        return int(key)
    if not known:
        raise ValueError(
            f"{argument} names the column {key!r}, but the columns of X have no names. Pass a data frame, or "
            f"use positions from 0 to {count - 1}. In a Pipeline, set_output(transform='pandas') keeps names."
        )
    likeliest = difflib.get_close_matches(str(key), map(str, known), n=_MOST_SUGGESTED, cutoff=0)
    raise ValueError(f"{argument} names the column {key!r}, which X lacks. The nearest are {likeliest}.")


def grid(column: Column, name: str) -> Column:
    """Return the values at which to show a column's effect: its commonest labels, or points in its range."""
    if column.dtype == object:
        labels, counts = np.unique(column, return_counts=True)
        return np.sort(labels[np.argsort(-counts, kind="stable")[:_GRID_POINTS]])
    known = column[~np.isnan(column)]
    if not len(known):
        raise ValueError(f"Column {name} of X is all missing. Pass rows that show its range.")
    # Quantiles resolve where the data are dense, and even steps where they are sparse.
    dense = np.quantile(known, np.linspace(0, 1, _GRID_POINTS))
    return np.union1d(dense, np.linspace(known.min(), known.max(), _GRID_POINTS))

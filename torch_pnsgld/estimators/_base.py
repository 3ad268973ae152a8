"""What the two estimators share: their arguments, the reading of a table, the run and the draws' outputs."""

import copy
import reprlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._checks import integer, real
from ..layers import hidden_widths
from ..trace import check_version
from . import _table
from ._batches import Data
from ._features import Features
from ._rows import Rows
from ._run import FEWEST_STEPS, Plan, Run, new_ensemble, warn_unless_mixed

PICKLE_VERSION = 1
ROWS_AT_ONCE = 2048
_BACKGROUND_ROWS = 100
_Self = TypeVar("_Self", bound="PosteriorEstimator")


class PosteriorEstimator(BaseEstimator):
    """A subclass gives its target, its network and its likelihood."""

    _information = 1.0  # in one row

    def __init__(
        self,
        *,
        monotonic_cst: Any = None,
        random_state: Any = None,
        hidden: Sequence[int] | None = None,
        steps: int | None = None,
        batch_size: int | None = None,
        chains: int | None = None,
        prior_sd: float | None = None,
        device: torch.device | str = "cpu",
        verbose: bool = False,
    ) -> None:
        self.monotonic_cst = monotonic_cst
        self.random_state = random_state
        self.hidden = hidden
        self.steps = steps
        self.batch_size = batch_size
        self.chains = chains
        self.prior_sd = prior_sd
        self.device = device
        self.verbose = verbose

    def fit(self: _Self, X: Any, y: Any, sample_weight: Any = None) -> _Self:
        """Sample the posterior. If that fails or is interrupted, an earlier fit is left as it was.

        Args:
            X: `[n, columns]`, as an array or a data frame. Numbers may be missing, and in any units. A column
                of text, or of a categorical dtype, holds categories.
            y: `[n]`.
            sample_weight: `[n]`. Whole numbers count as repeats of a row. Any other weights are relative:
                they are scaled to add up to their effective sample size, sum(w)^2 / sum(w^2).
        """
        fitted = copy.copy(self)
        with torch.inference_mode(False), torch.enable_grad():
            fitted._fit(X, y, sample_weight)
        self.__dict__ = fitted.__dict__
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        device = _usable_device(self.device)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        columns, signs = self._read_training_table(X)
        target = self._read_target(column_or_1d(y, warn=True), signs)
        _table.check_lengths(columns, target)
        rows = Rows.merged(columns, target, sample_weight)
        self._features = Features(rows, signs)
        plan = self._plan(float(rows.weights.sum()))
        seed = int(check_random_state(self.random_state).randint(2**63 - 1, dtype=np.int64))
        generator = torch.Generator().manual_seed(seed)

        inputs = torch.from_numpy(self._features(rows.columns, np.float32))
        data = Data(inputs.to(device), self._training_target(rows).to(device), torch.from_numpy(rows.weights))
        ensemble = new_ensemble(lambda: self._new_network(plan.hidden), plan.chains, generator).to(device)
        run = Run(ensemble, self._loss, data, plan, generator)
        bar = tqdm(total=plan.steps, desc=type(self).__name__, leave=False, disable=not self.verbose)
        with bar, torch.autocast(device.type, enabled=False):
            run.fit(bar.update)
            self.trace_ = run.sample(bar.update)
        self._network = ensemble.cpu().member(0).double()
        warn_unless_mixed(self.trace_, inputs, plan)
        self.n_iter_ = plan.steps

    def _read_target(self, y: NDArray[Any], signs: Sequence[int]) -> NDArray[Any]:
        raise NotImplementedError

    def _training_target(self, rows: Rows) -> Tensor:
        raise NotImplementedError

    def _new_network(self, hidden: tuple[int, ...]) -> nn.Module:
        raise NotImplementedError

    def _loss(
        self, network: nn.Module, outputs: Tensor, target: Tensor, generator: torch.Generator
    ) -> Tensor:
        raise NotImplementedError

    def _draws(self, columns: list[_table.Column]) -> NDArray[np.float64]:
        raise NotImplementedError

    def _plan(self, num_data: float) -> Plan:
        given: dict[str, Any] = {}
        if self.prior_sd is not None:
            given["prior_sd"] = real("prior_sd", self.prior_sd, above=0)
        if self.hidden is not None:
            given["hidden"] = hidden_widths(self.hidden)
        for name, least in {"steps": FEWEST_STEPS, "batch_size": 1, "chains": 1}.items():
            if getattr(self, name) is not None:
                given[name] = integer(name, getattr(self, name), at_least=least)
        return Plan.for_data(num_data, self._information)._replace(**given)

    def _read_training_table(self, X: Any) -> tuple[list[_table.Column], list[int]]:
        raw, are_declared = _table.raw_columns(X, self)
        validate_data(self, X, skip_check_array=True)
        signs = _table.directions(self.monotonic_cst, X, len(raw))
        are_categorical = []
        for values, name, sign, is_declared in zip(raw, self._names(), signs, are_declared, strict=True):
            if sign:
                _table.refuse_categories(values, name, is_declared)
            are_categorical.append(is_declared or _table.holds_text(values, name))
        self.is_categorical_ = np.array(are_categorical)
        self._are_dates = [values.dtype.kind == "M" for values in raw]
        return self._typed(raw), signs

    def _names(self) -> list[str]:
        return [repr(name) for name in getattr(self, "feature_names_in_", range(self.n_features_in_))]

    def _typed(self, raw: list[NDArray[Any]]) -> list[_table.Column]:
        return [
            _table.as_labels(values) if is_categorical else _table.as_numbers(values, name)
            for values, name, is_categorical in zip(raw, self._names(), self.is_categorical_, strict=True)
        ]

    def predict_draws(self, X: Any) -> NDArray[np.float64]:
        """Return each draw's expected target, `[draws, n]`, or probabilities, `[draws, n, classes]`.

        Their spread is what the data leave unknown of the function. It leaves out the observations' noise.
        """
        return self._draws(self._columns(X))

    def effect_draws(self, X: Any, feature: str | int) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return values of one column, `[points]`, and each draw's prediction at them, `[draws, points]`.

        A prediction is the mean over up to 100 rows of X, with that column set to the value (partial
        dependence: Friedman, 2001). A classifier's have a last axis of classes. `plots.effect` draws this.

        Args:
            X: rows like the training data.
            feature: the column's name or position.
        """
        columns = self._columns(X)
        index = _table.position("feature", feature, X, len(columns))
        grid = _table.grid(columns[index], self._names()[index])
        count = min(len(columns[0]), _BACKGROUND_ROWS)
        background = np.random.default_rng(0).choice(len(columns[0]), count, replace=False)
        crossed = [np.tile(column[background], len(grid)) for column in columns]
        crossed[index] = np.repeat(grid, count)
        at_each_point = np.split(self._draws(crossed), len(grid), 1)
        if self._are_dates[index]:
            grid = (1e6 * grid).astype("datetime64[us]")
        return grid, np.stack([draws.mean(1) for draws in at_each_point], 1)

    def network_inputs(self, X: Any) -> Tensor:
        """Return these rows as the network sees them, `[n, inputs]`, for the methods of `trace_`."""
        columns = self._columns(X)
        return torch.from_numpy(self._features(columns, np.float32))

    def _columns(self, X: Any) -> list[_table.Column]:
        check_is_fitted(self)
        raw, _ = _table.raw_columns(X, self)
        validate_data(self, X, skip_check_array=True, reset=False)
        for values, name, held_dates in zip(raw, self._names(), self._are_dates, strict=True):
            _table.check_dates(values, name, held_dates)
        return self._typed(raw)

    def _outputs(self, columns: list[_table.Column]) -> Iterator[Tensor]:
        """Yield every draw's outputs for a few rows at a time, `[draws, rows, outputs]`.

        They are in float64, so that rounding can neither break monotonicity nor depend on the other rows.
        """
        inputs = torch.from_numpy(self._features(columns, np.float64))
        for batch in inputs.split(ROWS_AT_ONCE):
            yield self.trace_.predictions(batch, model=self._network)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        check_version(f"The {type(self).__name__}'s pickle", state.pop("_pickle_version"), PICKLE_VERSION)
        super().__setstate__(state)


def _usable_device(device: Any) -> torch.device:
    try:
        return torch.empty(0, device=torch.device(device)).device
    except (RuntimeError, TypeError, AssertionError) as error:
        raise ValueError(
            f"device={reprlib.repr(device)} cannot be used ({str(error).splitlines()[0]}). Pass 'cpu', or an "
            "accelerator that torch can see, such as 'cuda'."
        ) from error

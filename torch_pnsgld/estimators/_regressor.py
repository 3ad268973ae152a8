"""A regressor whose every quantile is monotone in the chosen columns."""

import reprlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import check_array, column_or_1d
from torch import Tensor, nn

from .._checks import real_tensor
from ..layers import MonotoneMLP, ScaledLinear
from ._base import ROWS_AT_ONCE, PosteriorEstimator
from ._mixture import WarpedMixture
from ._rows import Rows
from ._table import Column, check_lengths
from ._target import Standardizer, Warp

# The noise's sd, as a share of the target's. The limits keep tied targets from a density without bound.
_LEAST_SCALE = 1e-3
_MOST_SCALE = 2.0
_SCALE_GAIN = 0.3
_SCALE_START = -1.2


class RegressionNetwork(MonotoneMLP):
    """It gives the warped target's mean and sd, `[..., 2]`. Only the free inputs affect the sd."""

    def __init__(self, signs: Sequence[int], hidden: Sequence[int], knots: int) -> None:
        super().__init__(signs, hidden)
        self.biases = ScaledLinear(self.biases.in_features, self.biases.out_features + 1)
        self.bends = nn.Parameter(torch.zeros(knots))

    def forward(self, x: Tensor) -> Tensor:
        biases, noise = self._free_outputs(x).tensor_split([-1], -1)
        share = torch.sigmoid(_SCALE_GAIN * noise + _SCALE_START)
        return torch.cat([self._given(biases, x), _LEAST_SCALE + _MOST_SCALE * share], -1)


class PosteriorRegressor(RegressorMixin, PosteriorEstimator):
    """A Bayesian neural network for a table, which can be made to rise or fall with chosen columns.

    The model is g(y) ~ N(f(x), s(x_free)^2). f is a `MonotoneMLP`, s depends on the free columns alone, and g
    is a learnt rising map of the target. So the noise may be skewed, and may grow with the level, and yet the
    mean and every quantile are monotone, in each draw and in their mixture, at any input. `FisherPNSGLD`
    samples f, s and g together. Nothing needs scaling, and a setting left at None follows the data's size.

    Args:
        monotonic_cst: 1 (rising), -1 (falling) or 0 (free) for each column, as a sequence, or as a dict from
            some columns' names or positions.
        random_state: an int or a `RandomState`. On one machine, an int repeats the fit exactly.
        hidden: the widths of the hidden layers.
        steps: of the whole run. Up to half of them fit, until a held-out loss stops falling.
        batch_size: the rows in a step of each chain.
        chains: the number of networks that are sampled side by side. Each gives 16 draws.
        prior_sd: of every weight, in the units of `layers`. A smaller one gives smoother functions.
        device: where the run takes place. Predictions are made on the CPU, in float64.
        verbose: whether to show a progress bar.

    Attributes:
        trace_: the `Trace` of the run. Its model takes `network_inputs(X)`.
        is_categorical_: `[columns]`, whether each was read as categories.
        n_iter_: the number of steps taken.

    Examples:
        >>> import numpy as np
        >>> random = np.random.default_rng(0)
        >>> X = random.uniform(0, 10, (100, 2))
        >>> y = np.log1p(X[:, 0]) + random.normal(0, 0.2, 100)
        >>> model = PosteriorRegressor(monotonic_cst=[1, 0], random_state=0).fit(X, y)
        >>> low, high = model.predict_quantiles([[1.0, 5.0], [8.0, 5.0]], [0.05, 0.95]).T
        >>> bool(high[0] < low[1])
        True
    """

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the expected target, `[n]`, and with `return_std` the sd of a new observation too."""
        means = []
        variances = []
        for mixture in self._mixtures(self._columns(X)):
            mean, variance = mixture.moments()
            means.append(mean.mean(0))
            variances.append(variance.mean(0) + mean.var(0, correction=0))
        expected = torch.cat(means).numpy()
        return (expected, torch.cat(variances).sqrt().numpy()) if return_std else expected

    def predict_quantiles(self, X: Any, q: Any) -> NDArray[np.float64]:
        """Return the quantiles of a new observation at the levels `q`, `[n, len(q)]`."""
        levels = real_tensor("q", q, ndim=(0, 1)).reshape(-1).tolist()
        if not levels or not all(0 < level < 1 for level in levels):
            raise ValueError(f"q must be above 0 and below 1, as in [0.05, 0.95], got {reprlib.repr(q)}.")
        mixtures = self._mixtures(self._columns(X))
        blocks = [torch.stack([mixture.quantile(level) for level in levels], 1) for mixture in mixtures]
        return torch.cat(blocks).numpy()

    def log_density(self, X: Any, y: Any) -> NDArray[np.float64]:
        """Return the log of the predictive density of each target, `[n]`, in the target's own units."""
        columns = self._columns(X)
        target = torch.tensor(_as_target(column_or_1d(y, warn=True)), device="cpu")
        check_lengths(columns, target)
        pairs = zip(self._mixtures(columns), target.split(ROWS_AT_ONCE), strict=True)
        return torch.cat([mixture.log_density(part) for mixture, part in pairs]).numpy()

    def _draws(self, columns: list[Column]) -> NDArray[np.float64]:
        return torch.cat([mixture.moments()[0] for mixture in self._mixtures(columns)], 1).numpy()

    def _mixtures(self, columns: list[Column]) -> Iterator[WarpedMixture]:
        bends = self.trace_.draws()["network.bends"].flatten(0, 1)
        warp = Warp(self._standardizer.knots, bends.double())
        for outputs in self._outputs(columns):
            mean, scale = outputs.unbind(-1)
            yield WarpedMixture(mean, scale, warp, self._standardizer)

    def _read_target(self, y: NDArray[Any], signs: Sequence[int]) -> NDArray[np.float64]:
        return _as_target(y)

    def _training_target(self, rows: Rows) -> Tensor:
        """Return the ends of each target's interval of rounding, `[rows, 2]`, in u."""
        self._standardizer = Standardizer(rows.target, rows.weights)
        half = self._standardizer.resolution / 2
        ends = np.stack([rows.target - half, rows.target + half], 1)
        return self._standardizer(torch.from_numpy(ends)).float()

    def _new_network(self, hidden: tuple[int, ...]) -> nn.Module:
        return RegressionNetwork(self._features.signs, hidden, len(self._standardizer.knots))

    def _loss(
        self, network: nn.Module, outputs: Tensor, target: Tensor, generator: torch.Generator
    ) -> Tensor:
        """A target lies anywhere in its interval of rounding. Else the density could pile up on the ties."""
        mean, scale = outputs.unbind(-1)
        where = torch.rand(mean.shape, generator=generator, dtype=torch.float32, device="cpu")
        u = torch.lerp(target[..., 0], target[..., 1], where.to(mean.device))
        z, log_slope = Warp(self._standardizer.knots.to(u), network.get_parameter("bends"))(u)
        return ((z - mean) / scale).square() / 2 + scale.log() - log_slope


def _as_target(y: NDArray[Any]) -> NDArray[np.float64]:
    return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")

"""The part of `check` that needs labels: how well the draws' likelihoods explain held-out data."""

import contextlib
import math
from typing import cast

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from ..._stacked import Stack
from . import _quantiles
from ._batches import Batch
from ._predictive import IGNORED_LABEL, LogDensity, Mixture

LEVEL = 0.8  # of the central interval whose coverage is measured
_FEWEST_MOVES = 9


class HeldOut(LogDensity):
    """Gathers one batch's scores, a few draws at a time."""

    def __init__(self, batch: Batch, chosen: Tensor) -> None:
        super().__init__(batch)
        self.chosen = chosen
        self.log_densities: list[Tensor] = []  # `[members, examples]`, of those whose ranks are `chosen`
        self.sums: Tensor | float = 0.0  # over the draws: of class probabilities, or of the cdf
        self.is_classifier = False

    def add(self, results: Stack, ranks: Tensor) -> None:
        mixture = Mixture(results)
        log_densities, self.target = self.take(mixture)
        self.log_densities.append(log_densities.cpu()[torch.isin(ranks, self.chosen)][:, self.counted])
        with contextlib.suppress(NotImplementedError):  # no cdf is known
            first = _quantiles.marginal(results.row(0))
            self.is_classifier = isinstance(first, Categorical | Bernoulli)
            if self.is_classifier:
                probabilities = mixture.each(lambda d, _: cast(Categorical, _quantiles.marginal(d)).probs)
                self.sums += sum(several.sum(0) for several in probabilities)
            else:  # a count's probability is spread over the step of its cdf
                below = self.target - int(_quantiles.support_of(first).is_discrete)
                self.sums += mixture.cdf(torch.stack([below, self.target])) * results.members

    def labels(self) -> Tensor:
        return self.target[self.target != IGNORED_LABEL].cpu()

    def scores(self) -> Tensor:
        """Return each target's confidence less whether it is right, or whether the interval holds it."""
        if not isinstance(self.sums, Tensor):
            return torch.empty(0, device="cpu")
        mean = self.sums / self.count
        if self.is_classifier:
            mean = torch.stack([1 - mean, mean], -1) if mean.ndim == self.target.ndim else mean
            confidence, predicted = mean.max(-1)
            scores = confidence - (predicted == self.target).to(confidence)
        else:
            low, high = mean.clamp((1 - LEVEL) / 2, (1 + LEVEL) / 2)
            scores = ((high - low) / (mean[1] - mean[0])).where(mean[1] > mean[0], high == mean[1])
        return scores[self.target != IGNORED_LABEL].cpu()


def spread(log_densities: Tensor, num_data: float) -> float:
    """Return the draws' variance in their widest direction, over the variance that `num_data` examples leave.

    With F the Fisher information of an example and S the draws' covariance, that is the top eigenvalue of
    num_data F S. It is at least 1 where the data determine anything. To first order, it is also that of the
    covariance of the examples' log densities, `[draws, examples]`, and so needs no gradient.
    """
    centred = (log_densities - log_densities.mean(0)).double()
    if not centred.isfinite().all() or len(centred) < 2:
        return math.nan
    return num_data * float(torch.linalg.matrix_norm(centred, 2)) ** 2 / centred[1:].numel()


def temperature(log_densities: Tensor, num_data: float) -> float:
    """Return a typical eigenvalue of A = num_data F S, as in `spread`. A posterior has none above 1.

    It is tr(A^2) / tr(A). Products within one draw or one example would grow with the number of directions,
    and so are left out. Differences of successive draws stand for them, since those are nearly independent.
    """
    moves = log_densities.double().diff(dim=0) / math.sqrt(2)
    count, examples = moves.shape
    if count < _FEWEST_MOVES or examples < 2 or not moves.isfinite().all():
        return math.nan
    order = torch.arange(count, device="cpu")
    are_apart = (order[:, None] - order).abs() > 2
    squares = moves.square()
    products = (moves @ moves.T).square() - squares @ squares.T
    return num_data * float(products[are_apart].mean() / (examples * (examples - 1)) / squares.mean())

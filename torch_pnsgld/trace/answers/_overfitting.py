"""A regression that has fitted its noise scale to residuals that it has memorized. It needs no labels.

A local prior keeps such a fit, and its intervals are then too narrow. What gives it away is the leverage: the
variance of the draws' locations over the noise's variance, which is about the share of the rows that the
weights can absorb.
"""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Laplace, Normal, StudentT

from ..storage import Selection
from . import _quantiles
from ._mixing import examined
from ._predict import Predictor
from ._results import each_batch

# Inputs far from the data have a high leverage in any run, so most inputs must have some.
_MOST_LOWER_QUARTILE = 0.1
_MOST_MEAN = 0.75
_FEWEST_INPUTS = 20
_MOST_INPUTS = 4096


def overfitted_noise(predictor: Predictor) -> str | None:
    """Return a warning, judged on the first batch of the latest run. `predictor` must give likelihoods."""
    first_draw = predictor.on(Selection(predictor.source, slice(1)), None)
    if _locations_and_scales(first_draw).shape[1] < _FEWEST_INPUTS:
        return None
    draws, kept = examined(predictor.kept)
    some_draws = predictor.on(Selection(predictor.source, draws), kept)
    locations, scales = _locations_and_scales(some_draws)[:, :_MOST_INPUTS].double().unbind(-1)
    if (scales == scales[0]).all():  # the noise's scale was given, and not learnt
        return None
    leverage = locations.var(0) / scales.square().mean(0)
    if not (leverage.quantile(0.25) > _MOST_LOWER_QUARTILE and leverage.mean() > _MOST_MEAN):
        return None
    return (
        f"Overfitted noise: the draws disagree by {leverage.mean():.2g} times the noise variance that they "
        "predict. If these inputs are like the training data, the fit has memorized those, and the intervals "
        "are too narrow. Pass a prior_sd, such as 1, or end the fit sooner with start_sampling."
    )


def _locations_and_scales(predictor: Predictor) -> Tensor:
    """Return `[draws, entries, 2]`, with no entries for a likelihood of another family."""
    likelihood: Any = predictor.then

    def parameters(output: Any) -> Tensor:
        with contextlib.suppress(NotImplementedError):  # it has no marginal
            law = _quantiles.marginal(likelihood(output))
            if isinstance(law, Normal | StudentT | Laplace) and law.batch_shape:
                return torch.stack([law.loc, law.scale], -1)
        return torch.empty(0, 2, device="cpu")

    predictor.then = parameters
    return each_batch(predictor, predictor.first_batches[:1])[0].flatten(1, -2).cpu()

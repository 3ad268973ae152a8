"""How far to trust draws and predictions. The functions of tensors take arrays and lists too.

Draws are `[chain, draw, ...]`. Probabilities are `[n, classes]`, or `[n]` for the chance of class 1.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ._checks import integer
from ._extras import require
from ._temperatures import temperatures

__all__ = [
    "EntropySplit",
    "Reliability",
    "accuracy",
    "auroc",
    "brier",
    "calibration_error",
    "entropy_split",
    "ess",
    "ess_between_chains",
    "mcse",
    "nll",
    "reliability",
    "rhat",
    "temperatures",
]

_FEWEST_DRAWS = 4  # ArviZ's limit: it splits each chain in two
_SUM_TOLERANCE = 0.02  # covers a softmax in bfloat16


class EntropySplit(NamedTuple):
    """Entropies in nats, `[n]` each, with `total = noise + model`."""

    total: Tensor
    noise: Tensor
    model: Tensor


class Reliability(NamedTuple):
    """The mean confidence, the accuracy and the number of cases in each bin that holds any."""

    confidence: Tensor
    accuracy: Tensor
    count: Tensor  # type: ignore[assignment]


def rhat(draws: Any) -> Tensor:
    """Return ArviZ's rank-normalized split R-hat, `[chain, draw, ...] -> [...]`. Trust a run below 1.01.

    A single chain is compared with itself, half against half. A constant entry gives NaN.

    Example:
        >>> bool(rhat(torch.randn(4, 500)) < 1.05)
        True
    """
    draws = _draws(draws)
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = torch.cat([draws[:, :half], draws[:, half : 2 * half]])
    return _from_arviz("rhat", draws, "rank")


def ess(draws: Any, method: str = "bulk") -> Tensor:
    """Return ArviZ's effective sample size over all chains, `[chain, draw, ...] -> [...]`.

    `method` is `"bulk"`, `"tail"` or `"mean"`. The estimator sums autocorrelations until they turn negative.
    Those of a chain that rotates go on to cancel, so with a strong skew it is too low: see
    `ess_between_chains`.

    Example:
        >>> bool(ess(torch.randn(4, 500)) > 1000)
        True
    """
    if method not in ("bulk", "tail", "mean"):
        raise ValueError(f"method must be 'bulk', 'tail' or 'mean', got {method!r}.")
    return _from_arviz("ess", _draws(draws), method)


def mcse(draws: Any) -> Tensor:
    """Return ArviZ's Monte Carlo error of the mean, sd / sqrt(ESS), `[chain, draw, ...] -> [...]`.

    Example:
        >>> bool(mcse(torch.randn(4, 2500)) < 0.02)
        True
    """
    return _from_arviz("mcse", _draws(draws), "mean")


def ess_between_chains(draws: Any) -> Tensor:
    """Return chains x var(draws) / var(chains' means), `[chain, draw, ...] -> [...]`.

    This effective sample size assumes only independent chains, not reversible ones. Its relative error is
    about sqrt(2 / (chains - 1)), so it needs dozens of them.

    Example:
        >>> bool(5000 < ess_between_chains(torch.randn(200, 50)) < 20000)
        True
    """
    draws = _draws(draws)
    if len(draws) < 2:
        raise ValueError(f"draws must hold at least 2 chains, got shape {tuple(draws.shape)}. Use ess().")
    return len(draws) * draws.flatten(0, 1).var(0) / draws.mean(1).var(0)


def accuracy(probabilities: Any, labels: Any) -> float:
    """Return the share of cases whose most probable class is the label.

    Example:
        >>> accuracy([[0.9, 0.1], [0.6, 0.4]], [0, 1])
        0.5
    """
    probabilities, labels = _classified(probabilities, labels)
    return float((probabilities.argmax(-1) == labels).double().mean())


def nll(probabilities: Any, labels: Any) -> float:
    """Return the mean of -log p(label), in nats. It is infinite if a label has probability 0.

    Example:
        >>> round(nll([[0.5, 0.5]], [1]), 4)
        0.6931
    """
    probabilities, labels = _classified(probabilities, labels)
    return float(functional.nll_loss(probabilities.log(), labels))


def brier(probabilities: Any, labels: Any) -> float:
    """Return the mean of |p - onehot(label)|^2, from 0 to 2; for `[n]`, of (p - label)^2, from 0 to 1.

    Example:
        >>> brier([[0.5, 0.5]], [1]), brier([0.5], [1])
        (0.5, 0.25)
    """
    table, labels = _classified(probabilities, labels)
    truth = functional.one_hot(labels, table.shape[1]).to(table)
    score = float(functional.mse_loss(table, truth, reduction="sum")) / len(labels)
    return score / 2 if _tensor("probabilities", probabilities).ndim == 1 else score


def reliability(probabilities: Any, labels: Any, bins: int = 15) -> Reliability:
    """Sort cases into equal bins (a, b] of confidence, the top class's probability, and score each bin.

    Example:
        >>> reliability([[0.75, 0.25]] * 4, [0, 0, 0, 1]).accuracy
        tensor([0.7500], dtype=torch.float64)
    """
    bins = integer("bins", bins, at_least=1)
    probabilities, labels = _classified(probabilities, labels)
    confidence, predicted = probabilities.max(-1)
    index = torch.bucketize(confidence, torch.arange(1, bins).to(confidence) / bins)
    count = index.bincount()
    sums = (index.bincount(values.double()) for values in (confidence, predicted == labels))
    mean_confidence, share_right = ((total / count)[count > 0] for total in sums)
    return Reliability(mean_confidence, share_right, count[count > 0])


def calibration_error(probabilities: Any, labels: Any, bins: int = 15) -> float:
    """Return the expected calibration error: the mean over cases of their bin's |accuracy - confidence|.

    Example:
        >>> calibration_error([[0.75, 0.25]] * 2, [0, 1])
        0.25
    """
    table = reliability(probabilities, labels, bins)
    return float(((table.accuracy - table.confidence).abs() * table.count).sum() / table.count.sum())


def auroc(scores: Any, labels: Any) -> float:
    """Return scikit-learn's area under the ROC curve: the chance that a 1 scores higher than a 0.

    `scores` is any `[n]` with labels 0 and 1, such as an entropy against "is unfamiliar". For probabilities
    `[n, classes]`, the areas of each class against the rest are averaged.

    Example:
        >>> auroc([0.1, 3.0, 2.0, 5.0], [0, 0, 1, 1])
        0.75
    """
    scores = _tensor("scores", scores)
    if scores.ndim == 1:
        labels, classes = _labels(labels, len(scores), 2), 2
    else:
        scores, labels = _classified(scores, labels)
        classes = scores.shape[1]
    if missing := sorted(set(range(classes)) - set(labels.tolist())):
        raise ValueError(f"AUROC needs a case of every class, but labels has none of class {missing[0]}.")
    metrics = require("sklearn.metrics", "diagnostics", "AUROC")
    truth = labels if scores.ndim == 1 else functional.one_hot(labels, classes)
    return float(metrics.roc_auc_score(truth.numpy(), scores.numpy()))


def entropy_split(probabilities: Any) -> EntropySplit:
    """Split predictive entropy into noise in the data and uncertainty about the model.

        total = H(mean p),    noise = mean H(p),    model = total - noise

    `probabilities` is `[draws, n, classes]`, as from `Trace.predictions`, or `[draws, n]` for class 1.

    Example:
        >>> entropy_split([[[1.0, 0.0]], [[0.0, 1.0]]]).model  # two draws, each sure, that disagree
        tensor([0.6931], dtype=torch.float64)
    """
    probabilities = _probabilities(probabilities, "draws, n")
    total = torch.special.entr(probabilities.mean(0)).sum(-1)
    noise = torch.special.entr(probabilities).sum(-1).mean(0).minimum(total)
    return EntropySplit(total, noise, total - noise)


def _tensor(name: str, value: Any) -> Tensor:
    """Return `value` in float64 on the CPU."""
    try:
        if not isinstance(value, Tensor):
            value = value.__array__().copy() if hasattr(value, "__array__") else value
            value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got a {type(value).__name__}."
        ) from error
    tensor = value.detach().cpu().double()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but it holds {tensor[~tensor.isfinite()][0].item()}.")
    return tensor


def _draws(draws: Any) -> Tensor:
    draws = _tensor("draws", draws)
    if draws.ndim < 2 or 0 in draws.shape[:2]:
        raise ValueError(
            f"draws must be [chain, draw, ...] and not empty, got shape {tuple(draws.shape)}. For one chain, "
            "pass draws[None]."
        )
    return draws


def _arviz(purpose: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, which is supported too
        return require("arviz", "diagnostics", purpose)


def _from_arviz(function: str, draws: Tensor, method: str) -> Tensor:
    arviz = _arviz(f"{function}()")
    xarray = require("xarray", "diagnostics", f"{function}()")
    columns = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    result = columns.new_full(columns.shape[2:], math.nan)
    varies = (columns != columns[:1, :1]).flatten(0, 1).any(0)
    if draws.shape[1] >= _FEWEST_DRAWS and varies.any():
        # A Dataset is the one input that ArviZ 0.x and 1.x read alike. Both take a narrow spread for none.
        columns = columns[..., varies] - columns[..., varies].mean((0, 1))
        scale = columns.abs().amax((0, 1))
        data = xarray.Dataset({"x": (("chain", "draw", "entry"), (columns / scale).numpy())})
        options = {"prob": (0.05, 0.95)} if method == "tail" else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # 0 / 0 in a chain that stands still
            values = torch.tensor(getattr(arviz, function)(data, method=method, **options)["x"].values)
        result[varies] = values * scale if function == "mcse" else values
    return result.reshape(draws.shape[2:])


def _probabilities(value: Any, axes: str) -> Tensor:
    """Return `[*axes, classes]`."""
    given, ndim = _tensor("probabilities", value), len(axes.split())
    if given.ndim not in (ndim, ndim + 1) or given.numel() == 0 or given.shape[ndim:] == (1,):
        raise ValueError(
            f"probabilities must be [{axes}, classes] with two classes or more, or [{axes}] for the chance "
            f"of class 1, and not empty. Got shape {tuple(given.shape)}."
        )
    table = torch.stack([1 - given, given], dim=-1) if given.ndim == ndim else given
    if table.min() < -1e-6 or (table.sum(-1) - 1).abs().max() > _SUM_TOLERANCE:
        raise ValueError(
            "probabilities must lie in [0, 1] and sum to 1 over the classes, got values from "
            f"{given.min():.3g} to {given.max():.3g}. Apply softmax(-1) or sigmoid() to logits."
        )
    return table.clamp(0, 1)


def _labels(value: Any, cases: int, classes: int) -> Tensor:
    labels = _tensor("labels", value)
    if labels.shape != (cases,):
        raise ValueError(f"labels must have shape ({cases},), one for each case, got {tuple(labels.shape)}.")
    wrong = (labels != labels.round()) | (labels < 0) | (labels >= classes)
    if wrong.any():
        raise ValueError(f"labels must be whole numbers from 0 to {classes - 1}, got {labels[wrong][0]:g}.")
    return labels.long()


def _classified(probabilities: Any, labels: Any) -> tuple[Tensor, Tensor]:
    table = _probabilities(probabilities, "n")
    return table, _labels(labels, *table.shape)

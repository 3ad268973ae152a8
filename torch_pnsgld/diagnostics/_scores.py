"""How good a classifier's probabilities are."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._checks import integer, real_tensor
from .._extras import require

IGNORED_LABEL = -100  # as in cross_entropy, and in the padding of Transformers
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


def accuracy(probabilities: Any, labels: Any) -> float:
    """Return the share of cases whose most probable class is the label.

    Examples:
        >>> accuracy([[0.9, 0.1], [0.6, 0.4]], [0, 1])
        0.5
    """
    probabilities, labels = _classified(probabilities, labels)
    return float((probabilities.argmax(-1) == labels).double().mean())


def nll(probabilities: Any, labels: Any) -> float:
    """Return the mean of -log p(label), in nats. It is infinite if a label has probability 0.

    Examples:
        >>> round(nll([[0.5, 0.5]], [1]), 4)
        0.6931
    """
    probabilities, labels = _classified(probabilities, labels)
    return float(functional.nll_loss(probabilities.log(), labels))


def brier(probabilities: Any, labels: Any) -> float:
    """Return the mean of |p - onehot(label)|^2, from 0 to 2; for `[n]`, of (p - label)^2, from 0 to 1.

    Examples:
        >>> brier([[0.5, 0.5]], [1]), brier([0.5], [1])
        (0.5, 0.25)
    """
    table, labels = _classified(probabilities, labels)
    truth = functional.one_hot(labels, table.shape[1]).to(table)
    score = float(functional.mse_loss(table, truth, reduction="sum")) / len(labels)
    return score / 2 if real_tensor("probabilities", probabilities).ndim == 1 else score


def reliability(probabilities: Any, labels: Any, bins: int = 15) -> Reliability:
    """Sort cases into equal bins (a, b] of confidence, the top class's probability, and score each bin.

    Examples:
        >>> reliability([[0.75, 0.25]] * 4, [0, 0, 0, 1]).accuracy
        tensor([0.7500], dtype=torch.float64)
    """
    bins = integer("bins", bins, at_least=1)
    probabilities, labels = _classified(probabilities, labels)
    confidence, predicted = probabilities.max(-1)
    index = torch.bucketize(confidence, torch.arange(1, bins, dtype=torch.float64, device="cpu") / bins)
    count = index.bincount()
    mean_confidence = index.bincount(confidence.double()) / count
    share_right = index.bincount((predicted == labels).double()) / count
    occupied = count > 0
    return Reliability(mean_confidence[occupied], share_right[occupied], count[occupied])


def calibration_error(probabilities: Any, labels: Any, bins: int = 15) -> float:
    """Return the expected calibration error: the mean over cases of their bin's |accuracy - confidence|.

    Examples:
        >>> calibration_error([[0.75, 0.25]] * 2, [0, 1])
        0.25
    """
    table = reliability(probabilities, labels, bins)
    return float(((table.accuracy - table.confidence).abs() * table.count).sum() / table.count.sum())


def auroc(scores: Any, labels: Any) -> float:
    """Return scikit-learn's area under the ROC curve: the chance that a 1 scores higher than a 0.

    `scores` is any `[n]` with labels 0 and 1, such as an entropy against "is unfamiliar". For probabilities
    `[n, classes]`, the areas of each class against the rest are averaged.

    Examples:
        >>> auroc([0.1, 3.0, 2.0, 5.0], [0, 0, 1, 1])
        0.75
    """
    scores = real_tensor("scores", scores)
    if scores.ndim == 1:
        scores, labels = _labelled(scores, labels, 2)
        classes = 2
    else:
        scores, labels = _classified(scores, labels)
        classes = scores.shape[1]
    missing = sorted(set(range(classes)) - set(labels.tolist()))
    if missing:
        raise ValueError(f"AUROC needs a case of every class, but labels has none of class {missing[0]}.")
    metrics = require("sklearn.metrics", "diagnostics", "AUROC")
    truth = labels if scores.ndim == 1 else functional.one_hot(labels, classes)
    return float(metrics.roc_auc_score(truth.numpy(), scores.numpy()))


def entropy_split(probabilities: Any) -> EntropySplit:
    """Split predictive entropy into noise in the data and uncertainty about the model.

        total = H(mean p),    noise = mean H(p),    model = total - noise

    `probabilities` is `[draws, n, classes]`, as from `Trace.predictions`, or `[draws, n]` for class 1.

    Examples:
        >>> entropy_split([[[1.0, 0.0]], [[0.0, 1.0]]]).model  # two draws, each sure, that disagree
        tensor([0.6931], dtype=torch.float64)
    """
    probabilities = _probabilities(probabilities, "draws, n")
    total = torch.special.entr(probabilities.mean(0)).sum(-1)
    noise = torch.special.entr(probabilities).sum(-1).mean(0).minimum(total)
    return EntropySplit(total, noise, total - noise)


def _probabilities(value: Any, axes: str) -> Tensor:
    """Return `[*axes, classes]`."""
    given = real_tensor("probabilities", value)
    ndim = len(axes.split())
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


def _labelled(table: Tensor, value: Any, classes: int) -> tuple[Tensor, Tensor]:
    """Return the rows that have a label, and those labels."""
    labels = real_tensor("labels", value)
    cases = len(table)
    if labels.shape != (cases,):
        raise ValueError(f"labels must have shape ({cases},), one for each case, got {tuple(labels.shape)}.")
    counted = labels != IGNORED_LABEL
    if counted.any():
        table = table[counted]
        labels = labels[counted]
    wrong = (labels != labels.round()) | (labels < 0) | (labels >= classes)
    if wrong.any():
        raise ValueError(f"labels must be whole numbers from 0 to {classes - 1}, got {labels[wrong][0]:g}.")
    return table, labels.long()


def _classified(probabilities: Any, labels: Any) -> tuple[Tensor, Tensor]:
    table = _probabilities(probabilities, "n")
    return _labelled(table, labels, table.shape[1])

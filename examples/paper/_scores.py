"""Scores of a binary classifier, each a mean over the last axis."""

from torch import Tensor


def softplus(z: Tensor) -> Tensor:
    """Return log(1 + exp(z)). On a CPU, torch's own can spend most of a network's step in `log1p`."""
    return z.relu().sub_(z.abs().sigmoid_().log_())


def accuracy(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the percentage of right predictions."""
    return 100 * ((logits > 0) == labels.bool()).float().mean(-1)


def nll(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the negative log likelihood."""
    return softplus(logits * (1 - 2 * labels)).mean(-1)

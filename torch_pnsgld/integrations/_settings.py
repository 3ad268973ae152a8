"""Settings that change the posterior. Each check warns of what is wrong."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import constraints
from .._warnings import warn
from ..optimizer import Sampler

_SIZE_TOLERANCE = 1.1  # num_data may be rounded, or leave out a last batch
_LENGTH_TOLERANCE = 10  # between the sequences of one batch and the average sequence


def check_clipping(argument: str, limit: float | None, off: int | None) -> None:
    if limit is not None and 0 < limit < math.inf:
        warn(
            f"{argument}={limit} clips the gradient but not the noise, so the draws spread wider than the "
            f"posterior. Pass {argument}={off}."
        )


def check_groups(sampler: Sampler, remedy: str, *, are_users: bool = True) -> None:
    """A user may give some groups their own `weight_decay`; a framework that does so has not been asked."""
    groups = [group for group in sampler.param_groups if any(p.requires_grad for p in group["params"])]
    decay = sampler.defaults.get("weight_decay")
    used = [group.get("weight_decay") for group in groups]
    is_prior = "prior_sd" not in sampler.defaults
    differs = [value != decay for value in used]
    is_overridden = all(differs) if are_users else any(differs)
    if decay and is_prior and is_overridden:
        warn(
            f"The sampler was given weight_decay={decay}, which is its prior, but its groups override that "
            f"with {used}. {remedy}"
        )
    constraint = sampler.defaults["constraint"]
    count = sum(group["constraint"] is constraint for group in groups)
    # A Box and Rows hold for the whole vector exactly if they hold for each piece.
    if count > 1 and not isinstance(constraint, constraints.Box | constraints.Rows | None):
        warn(
            f"The constraint {type(constraint).__name__} holds for each of {count} parameter groups alone, "
            f"and not for all the weights together. If that is meant, put it in each group's dict. {remedy}"
        )


def check_num_data(sampler: Sampler, loader: Any, batch: Any, loss: Tensor | None, ranks: int) -> None:
    """The loss may be a mean over examples, or over the entries of their targets, such as tokens."""
    num_data = sampler.num_data
    sizes = _sizes(loader, ranks)
    tensors = _tensors(batch)
    if not sizes:
        return
    entries = tensors[-1].shape[1:].numel() if tensors else math.inf
    most = max(sizes) * (_SIZE_TOLERANCE if entries == 1 else entries * _LENGTH_TOLERANCE)
    if not min(sizes) / _SIZE_TOLERANCE <= num_data <= most:
        warn(
            f"The sampler has num_data={num_data:g}, but train_dataloader's data set holds {sizes[0]} "
            f"examples. If the loss is their mean, the data get {num_data / sizes[0]:.3g} times their "
            f"weight. Pass num_data={sizes[0]}, or the number of tokens for a mean over tokens."
        )
        return
    if num_data > max(sizes) * _SIZE_TOLERANCE:  # it counts tokens already
        return
    tokens = _averaged_tokens(tensors, loss)
    if tokens >= 2:
        warn(
            f"The sampler has num_data={num_data:g}, the number of examples, but the loss looks like a mean "
            f"over their labels, of which each has about {tokens:.0f}. The data then count that many times "
            f"too little. Count the labels that are not -100: about num_data={sizes[0] * tokens:.0f}."
        )


def _sizes(loader: Any, ranks: int) -> list[int]:
    """Return the data set's length, and how much of it the ranks read. Either may be the right size."""
    if getattr(loader, "batch_sampler", None) is None:  # its items are whole batches, or it is no DataLoader
        return []
    try:
        size = len(loader.dataset)
        read = len(loader.sampler)
    except TypeError:  # a stream
        return []
    return [size, read * ranks] if size and read else []


def _tensors(batch: Any) -> list[Tensor]:
    """Return a batch's `labels`, or else all its tensors, of which the last is taken for the target."""
    if isinstance(batch, Mapping):
        batch = [batch["labels"]] if "labels" in batch else list(batch.values())
    if isinstance(batch, tuple | list):
        return [tensor for item in batch for tensor in _tensors(item)]
    return [batch] if isinstance(batch, Tensor) else []


def _averaged_tokens(tensors: list[Tensor], loss: Tensor | None) -> float:
    """Return the class labels of one example, if `loss` is a mean over them. Else return 1.

    For n labels of K classes, a mean starts below about log K, and a sum over each example near n times
    that. The line is drawn at sqrt(n) log K.
    """
    if loss is None or not tensors or tensors[-1].is_floating_point() or min(t.ndim for t in tensors) < 2:
        return 1
    labels = tensors[-1]
    tokens = int((labels != -100).sum()) / len(labels)
    classes = int(labels.max()) + 1
    is_mask = classes <= 2
    return 1 if is_mask or float(loss.mean()) > math.sqrt(tokens) * math.log(classes) else tokens

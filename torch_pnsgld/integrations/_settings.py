"""Settings that change the posterior or stall the chain. Each check yields what is wrong, in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from .. import constraints
from ..optimizer import Sampler
from ._recording import Recording

_SIZE_TOLERANCE = 1.1  # num_data may be rounded, or leave out a last batch
_LENGTH_TOLERANCE = 10  # between the sequences of one batch and the average sequence


def clipping(argument: str, limit: float | None, remedy: str) -> Iterator[str]:
    if limit is not None and 0 < limit < math.inf:
        yield (
            f"{argument}={limit} clips the gradient but not the noise, so the draws spread wider than the "
            f"posterior. Pass {remedy}."
        )


def overridden_prior(sampler: Sampler, *, in_any_group: bool, remedy: str) -> Iterator[str]:
    """A user may give some groups their own `weight_decay`; a framework that does so has not been asked."""
    given, used = sampler.defaults["weight_decay"], [group["weight_decay"] for group in _groups(sampler)]
    if given and (any if in_any_group else all)(decay != given for decay in used):
        yield (
            f"The sampler was given weight_decay={given}, which is its prior, but its groups override that "
            f"with {used}. {remedy}"
        )


def split_constraint(sampler: Sampler, remedy: str) -> Iterator[str]:
    given = sampler.defaults["constraint"]
    # These two hold for the whole vector exactly if they hold for each piece.
    if given is None or isinstance(given, constraints.Box | constraints.Rows):
        return
    if (count := sum(group["constraint"] is given for group in _groups(sampler))) > 1:
        yield (
            f"The constraint {type(given).__name__} holds for each of {count} parameter groups alone, and "
            f"not for all the weights together. {remedy}"
        )


def too_short(recording: Recording, steps: int, argument: str) -> Iterator[str]:
    first = recording.steps_to_next_draw()
    if recording.trace is not None and len(recording.trace) == 0 and steps < first:
        yield (
            f"The run ends in {steps} steps, but the first draw comes in {first}. Lower burn_in, thin or the "
            f"sampler's adapt_steps, or raise {argument}."
        )


def wrong_num_data(sampler: Sampler, loader: Any, batch: Any, ranks: int, argument: str) -> Iterator[str]:
    """The loss may be a mean over examples, or over the entries of their targets, such as tokens."""
    num_data, sizes = sampler.param_groups[0]["num_data"], _sizes(loader, ranks)
    if not sizes:
        return
    entries = _target_entries(batch)
    most = max(sizes) * (_SIZE_TOLERANCE if entries == 1 else entries * _LENGTH_TOLERANCE)
    if not min(sizes) / _SIZE_TOLERANCE <= num_data <= most:
        yield (
            f"The sampler has num_data={num_data:g}, but {argument} holds {sizes[0]} examples. If the loss "
            f"is their mean, the data get {num_data / sizes[0]:.3g} times their weight. Pass "
            f"num_data={sizes[0]}, or the number of tokens for a mean over tokens."
        )


def _groups(sampler: Sampler) -> list[dict[str, Any]]:
    return [group for group in sampler.param_groups if any(p.requires_grad for p in group["params"])]


def _sizes(loader: Any, ranks: int) -> list[int]:
    """Return the data set's length, and how much of it the ranks read. Either may be the right size."""
    if getattr(loader, "batch_sampler", None) is None:  # its items are whole batches, or it is no DataLoader
        return []
    try:
        size, read = len(loader.dataset), len(loader.sampler)
    except TypeError:  # a stream
        return []
    return [size, read * ranks] if size and read else []


def _target_entries(batch: Any) -> float:
    """Return the number of entries of one example's target, which is `labels` or else the last item."""
    while isinstance(batch, Mapping | tuple | list) and batch:
        if isinstance(batch, Mapping):
            batch = batch["labels"] if "labels" in batch else list(batch.values())
        else:
            batch = batch[-1]
    return batch.shape[1:].numel() if isinstance(batch, Tensor) else math.inf

"""Reading what users pass as inputs: a tensor, several arguments, keywords, or batches of those."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, Literal, NamedTuple

from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from ..._stacked import tensors_in
from ..._warnings import warn

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")


class Batch(NamedTuple):
    inputs: Any
    passed_as: Literal["one", "several", "one or several", "keywords"]
    target: Any = None

    @property
    def rows(self) -> int:
        """The length of the first input."""
        return next((len(tensor) for tensor in tensors_in(self.inputs) if tensor.ndim), 1)

    def call(self, model: Callable[..., Any], inputs: Any) -> Any:
        """Run the model on `inputs`, a copy of this batch's."""
        if self.passed_as == "keywords":
            return model(**inputs)
        if self.passed_as == "one or several":
            try:
                return model(inputs)
            except (TypeError, AttributeError):  # what a tensor's operations raise on a list
                pass
        return model(inputs) if self.passed_as == "one" else model(*inputs)


class BatchReader:
    """Tells inputs from targets, and arguments from batches, by how many arguments the model takes."""

    def __init__(self, model: nn.Module) -> None:
        self.fewest, self.most = _positional_arguments(model)
        self._has_warned = False

    def inputs(self, inputs: Any) -> Iterator[Batch]:
        if isinstance(inputs, Dataset) and not isinstance(inputs, Iterable):
            raise TypeError(f"inputs is a {type(inputs).__name__}, with no batches. Wrap it in a DataLoader.")
        single = self._single(inputs) if isinstance(inputs, tuple | list) and inputs else None
        if single:
            yield single
            return
        is_one = isinstance(inputs, Tensor | Mapping) or not isinstance(inputs, Iterable)
        items = [inputs] if is_one else inputs
        for item in items:
            batch = self._without_target(item) if isinstance(item, tuple | list) and item else self._of(item)
            yield _checked(batch, "inputs", inputs)

    def count_rows(self, inputs: Any) -> int:
        """Return the rows of all the batches together, or 0 if only reading them would tell."""
        if isinstance(inputs, DataLoader) and inputs.batch_size and isinstance(inputs.sampler, Sized):
            rows = len(inputs.sampler)
            return rows - rows % inputs.batch_size if inputs.drop_last else rows
        return sum(batch.rows for batch in self.inputs(inputs)) if isinstance(inputs, tuple | list) else 0

    def labelled(self, loader: Any) -> Iterator[Batch]:
        is_one = isinstance(loader, Tensor | Mapping) or not isinstance(loader, Iterable)
        is_one |= isinstance(loader, tuple | list) and bool(loader) and isinstance(loader[-1], Tensor)
        items = [loader] if is_one else loader
        for item in items:
            yield _checked(self._with_target(item), "loader", loader)

    def has_targets(self, loader: Any, first: Any) -> bool:
        """Say whether batches hold a target beside the model's arguments. `first` is the first batch."""
        if isinstance(loader, tuple | list) and isinstance(loader[-1], Tensor):
            are_tensors = all(isinstance(item, Tensor) for item in loader)
            is_one = isinstance(loader, tuple) or not are_tensors or self._is_collated(loader)
            return is_one and len(loader) > self.most and not (are_tensors and _are_split(loader))
        if isinstance(first, Mapping):
            return any(key in first for key in _TARGET_KEYS)
        return isinstance(first, tuple | list) and len(first) > max(self.fewest, 1)

    def _single(self, items: tuple[Any, ...] | list[Any]) -> Batch | None:
        """Return a sequence as one batch, or None if it holds batches."""
        fits = self.fewest <= len(items) <= self.most
        are_tensors = all(isinstance(x, Tensor) for x in items)
        if isinstance(items, list) or not isinstance(items[0], Tensor):
            if fits and self.fewest > 1 and isinstance(items[0], Tensor):
                return Batch(tuple(items), "several")
            return self._without_target(items) if are_tensors and self._is_collated(items) else None
        if self.fewest <= 1 and are_tensors and _are_split(items):
            return None
        if fits:
            return Batch(tuple(items), "several")
        if self.fewest <= 1 and are_tensors and len({(x.shape[1:], x.dtype) for x in items}) == 1:
            if len({x.shape for x in items}) > 1:
                return None
            raise ValueError(
                f"inputs is a tuple of {len(items)} tensors, but the model takes {self.most} argument(s). "
                "Pass several batches as a list, and of a pair (x, y) pass x alone."
            )
        return self._without_target(items)

    def _is_collated(self, tensors: Sequence[Tensor]) -> bool:
        """Say whether a list is one batch `[x, y]`, as a DataLoader yields it, and not several batches."""
        if len({x.shape[:1] for x in tensors}) > 1 or _are_split(tensors):
            return False
        # Batches of sequences may differ in length, but tables of features not in width.
        kinds = {(x.dtype, x.shape if x.is_floating_point() and x.ndim == 2 else x.ndim) for x in tensors}
        if len(tensors) == 2 and len(kinds) == 1 and tensors[0].shape == tensors[1].shape:
            self._warn_once(
                f"inputs is a list of two tensors of shape {tuple(tensors[0].shape)}, which are taken for "
                "two batches. If it is one batch [x, y], pass x alone; if not, pass iter(inputs)."
            )
        return len(kinds) > 1

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(message)

    def _without_target(self, items: tuple[Any, ...] | list[Any]) -> Batch:
        if self.fewest > 1 and not isinstance(items[0], tuple | list | Mapping):
            return Batch(tuple(items[: self.fewest]), "several")
        if len(items) > 2 and self.most > 1:
            self._warn_once(
                f"Each batch has {len(items)} items, and the model is given only the first. To give it more, "
                "make each batch ((x, mask), y), or a dict of keyword arguments."
            )
        return self._of(items[0])

    def _with_target(self, item: Any) -> Batch:
        keys = [key for key in _TARGET_KEYS if key in item] if isinstance(item, Mapping) else []
        if keys:
            key = keys[0]
            batch = Batch({name: x for name, x in item.items() if name != key}, "keywords", item[key])
        elif isinstance(item, tuple | list) and len(item) == 2:
            batch = self._of(item[0])._replace(target=item[1])
        elif isinstance(item, tuple | list) and max(self.fewest, 2) <= len(item) - 1 <= self.most:
            batch = Batch(tuple(item[:-1]), "several", item[-1])
        else:
            size = f" of {len(item)} item(s)" if isinstance(item, tuple | list) else ""
            raise TypeError(
                "Each batch of loader must be the model's arguments followed by the target, as in (x, y), or "
                f"a dict with one of the keys {_TARGET_KEYS}, got a {type(item).__name__}{size}."
            )
        if not isinstance(batch.target, Tensor):
            raise TypeError(f"Each target must be a tensor, got a {type(batch.target).__name__}.")
        return batch

    def _of(self, inputs: Any) -> Batch:
        if isinstance(inputs, Mapping):
            return Batch(dict(inputs), "keywords")
        if isinstance(inputs, tuple | list) and 1 < len(inputs) <= self.most:
            return Batch(inputs, "several" if self.fewest > 1 else "one or several")
        return Batch(inputs, "one")


def _checked(batch: Batch, name: str, given: Any) -> Batch:
    if not tensors_in(batch.inputs):
        raise TypeError(
            f"{name} must be a tensor, a tuple or a dict of tensors, or a DataLoader of those, got a "
            f"{type(given).__name__} that holds no tensor. Convert an array with torch.as_tensor."
        )
    return batch


def _positional_arguments(model: nn.Module) -> tuple[int, float]:
    """Return the fewest and the most that the model takes."""
    try:
        parameters = inspect.signature(model.forward).parameters.values()
    except (TypeError, ValueError):  # TorchScript may have no signature
        return 1, math.inf
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    takes_any = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    fewest = sum(p.default is p.empty for p in positional)
    most = math.inf if takes_any else len(positional)
    return fewest, most


def _are_split(tensors: Iterable[Tensor]) -> bool:
    """Say whether these are consecutive rows of one tensor, as `split` and `chunk` return them."""
    return all(
        a._base is not None
        and a._base is b._base
        and a.shape[1:] == b.shape[1:]
        and a.ndim > 0
        and a._base.ndim <= a.ndim
        and b.storage_offset() == a.storage_offset() + len(a) * a.stride(0)
        for a, b in itertools.pairwise(tensors)
    )

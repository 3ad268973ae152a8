"""What `predict` and `predictions` make of the draws' outputs, and joining that over batches."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent
from torch.utils._pytree import tree_map

from ..._memory import require_memory
from ..._stacked import Stack, flatten, tensors_in
from ..._warnings import warn
from .._running import RunningMoments
from ._batches import Batch
from ._predict import Predictor

Transform = Callable[[Any], Any]


def moments(predictor: Predictor, inputs: Any) -> tuple[Any, Any]:
    joined = _joined(predictor, inputs, _MeanAndStd)
    if predictor.kept.sum() == 1:
        warn("There is only one draw, so the standard deviation is 0. Run longer, or lower thin.")
    return joined.row(0), joined.row(1)


def everything(predictor: Predictor, inputs: Any) -> Any:
    """Return `[n, batch, ...]`, chain after chain like `Trace.feasible`."""
    room = Room(predictor, inputs)
    return _joined(predictor, inputs, functools.partial(_Collected, room)).whole()


def each_batch(predictor: Predictor, batches: list[Batch]) -> list[Any]:
    """Return `[n, ...]` for each batch on its own."""
    start = functools.partial(_Collected, Room(predictor))
    return [collected.result().whole() for _, collected in predictor.run(batches, start)]


def require_room(count: int, entry_bytes: float, device: torch.device) -> None:
    remedy = "Use fewer inputs or outputs, a slice such as trace[::10], or predict, which keeps only sums."
    require_memory(count * entry_bytes, f"The results of {count} draws", remedy, device)


def returning_tensors(transform: Transform | None) -> Transform | None:
    """Let a transform return a number or an array too."""
    if transform is None:
        return None
    if not callable(transform):
        got = type(transform).__name__
        raise TypeError(f"transform must be a function of the model's output, got a {got}.")

    def converted(output: Any) -> Any:
        result = transform(output)
        is_array = hasattr(result, "__array__") and not isinstance(result, Tensor)
        if is_array or isinstance(result, numbers.Real):
            return torch.tensor(result, device="cpu")
        if not tensors_in(result):
            raise TypeError(f"transform must return a tensor, got a {type(result).__name__} that holds none.")
        return result

    return converted


def device_of(batch: Batch) -> torch.device:
    return tensors_in(batch.inputs)[0].device


class Room:
    """Allocates the results of all the batches side by side, so that joining them copies nothing."""

    def __init__(self, predictor: Predictor, inputs: Any = None) -> None:
        self.members = int(predictor.kept.sum())
        self.rows = predictor.reader.count_rows(inputs)
        self.taken = 0  # the rows of the batches so far
        self._nbytes = 0  # of one member
        self._blocks: dict[int, Tensor] = {}  # by the position of a tensor in the results

    def take(self, index: int, like: Tensor, rows: range, device: torch.device) -> Tensor:
        """Return room for every member's result on these rows, given some members' as `like`."""
        if like.shape[1:2] == (len(rows),) and rows.stop <= self.rows:
            if index not in self._blocks:
                self._blocks[index] = self._empty((self.rows, *like.shape[2:]), like.dtype, device)
            block = self._blocks[index]
            if (block.shape[2:], block.dtype, block.device) == (like.shape[2:], like.dtype, device):
                return block[:, rows.start : rows.stop]
        return self._empty(like.shape[1:], like.dtype, device)

    def _empty(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        # Earlier tensors count again: their pages may not be in use yet, and joining them takes a copy.
        self._nbytes += math.prod(shape) * dtype.itemsize
        require_room(self.members, self._nbytes, device)
        return torch.empty(self.members, *shape, dtype=dtype, device=device)


class _Collected:
    """Writes each member's results straight to their place."""

    def __init__(self, room: Room, batch: Batch) -> None:
        self.room = room
        self.device = device_of(batch)
        self.rows = range(room.taken, room.taken + batch.rows)
        room.taken = self.rows.stop
        self.empty: Stack | None = None
        self.tensors: list[Tensor] = []

    def add(self, results: Stack, ranks: Tensor) -> None:
        results = _numeric(results)
        self.empty = _checked_form(self.empty, results)
        if not self.tensors:
            for index, values in enumerate(results.tensors):
                self.tensors.append(self.room.take(index, values, self.rows, self.device))
        for index, values in enumerate(results.tensors):
            whole = self.tensors[index].to(self.empty.tensors[index].dtype)  # a 0 may be followed by a 0.5
            whole[ranks.to(self.device)] = values.to(whole)
            self.tensors[index] = whole

    def result(self) -> Stack:
        assert self.empty is not None
        tensors = iter(self.tensors)
        return self.empty.map(lambda _: next(tensors), self.room.members)


class _MeanAndStd:
    def __init__(self, _: Batch) -> None:
        self.moments: list[RunningMoments] = []
        self.empty: Stack | None = None  # the results' structure, shapes and dtypes

    def add(self, results: Stack, _: Tensor) -> None:
        results = _numeric(results)
        self.empty = _checked_form(self.empty, results)
        self.moments = self.moments or [RunningMoments() for _ in results.tensors]
        for moments, tensor in zip(self.moments, results.tensors, strict=True):
            if tensor.is_complex():
                raise TypeError("The prediction is complex. Pass transform=torch.view_as_real.")
            moments.add(tensor)

    def result(self) -> Stack:
        """Return the mean and the standard deviation, as if they were two members."""
        assert self.empty is not None
        pairs = (torch.stack([moments.mean, moments.variance.sqrt()]) for moments in self.moments)
        return self.empty.map(lambda t: next(pairs).to(torch.promote_types(t.dtype, torch.float32)), 2)


class _OfExpectations:
    """Lets a distribution that the model returns stand for its mean."""

    def __init__(self, start: Callable[[Batch], Any], batch: Batch) -> None:
        self.total = start(batch)
        self.result = self.total.result

    def add(self, results: Stack, ranks: Tensor) -> None:
        self.total.add(_expectations(results), ranks)


def _checked_form(earlier: Stack | None, results: Stack) -> Stack:
    """Return the results with no member. Raise unless their structure and shapes are the earlier ones."""
    empty = results.map(lambda tensor: tensor.new_empty(0, *tensor.shape[1:]), members=0)
    return empty if earlier is None else Stack.concatenate([earlier, empty])


def _expectations(results: Stack) -> Stack:
    """Put the means in the place of distributions, or a classifier's probabilities."""

    def expected(value: Any) -> Any:
        if not isinstance(value, Distribution):
            return value
        inner = value.base_dist if isinstance(value, Independent) else value
        try:
            return inner.probs if isinstance(inner, Categorical) else value.mean
        except NotImplementedError:
            return value

    if not results.holds(Distribution):
        return results
    return Stack.of([flatten(tree_map(expected, results.row(index))) for index in range(results.members)])


def _numeric(results: Stack) -> Stack:
    """Raise unless the results are tensors, alone or in a container. Numbers beside them become tensors."""
    if not results.tensors:
        got = type(results.row(0)).__name__
        raise TypeError(f"The prediction is a {got}. Pass a transform that returns a tensor.")
    if results.holds(Distribution):
        raise TypeError(
            "The prediction is a Distribution, whose parameters cannot be averaged. Use predictive(inputs), "
            "or pass a transform that returns a tensor, such as lambda output: output.mean."
        )
    return results.with_numbers_as_tensors()


def _joined(predictor: Predictor, inputs: Any, total: Callable[[Batch], Any]) -> Stack:
    """Return the results of all the batches side by side, on the inputs' device."""
    stacks = []
    lengths = []
    if predictor.then is None:
        total = functools.partial(_OfExpectations, total)
    for batch, finished in predictor.run(predictor.reader.inputs(inputs), total):
        device = device_of(batch)
        stacks.append(finished.result().map(lambda tensor, device=device: tensor.to(device)))
        lengths.append({len(tensor) for tensor in tensors_in(batch.inputs) if tensor.ndim})
    joined = stacks[0]
    if len(stacks) > 1:
        if any(s.structure != joined.structure or len(s.tensors) != len(joined.tensors) for s in stacks):
            raise ValueError("The transform or the model must return the same tensors for every batch.")
        columns = zip(*(stack.tensors for stack in stacks), strict=True)
        joined = joined.map(lambda _: _side_by_side(next(columns), lengths))
    as_they_are = predictor.treatment.kept is None and not any(predictor.treatment.moves)
    floats = [tensor for tensor in joined.tensors if tensor.is_floating_point() and tensor.numel()]
    if as_they_are and any(t.amax().isnan() for t in floats) and not predictor.source.inside().all():
        warn(
            "The prediction holds NaN. Some draws are outside the constraint, where the model may be "
            "undefined. Pass feasible='auto'."
        )
    return joined


def _side_by_side(tensors: tuple[Tensor, ...], lengths: list[set[int]]) -> Tensor:
    """Join `[members, batch, ...]` along the batch. One number for each batch gives `[members, batches]`."""
    if all(tensor.ndim == 1 for tensor in tensors):
        return torch.stack(tensors, dim=1)
    ndim = max(tensor.ndim for tensor in tensors)
    # squeeze() takes the axis from a batch of one.
    pairs = zip(tensors, lengths, strict=True)
    pieces = [t.unsqueeze(1) if t.ndim == ndim - 1 and 1 in sizes else t for t, sizes in pairs]
    check_batch_axis([piece.shape[1:] for piece in pieces], lengths)
    block = tensors[0]._base  # `Room` may have put them side by side already
    is_shared = all(tensor._base is block for tensor in tensors)
    if block is not None and is_shared and block.shape[1] == sum(piece.shape[1] for piece in pieces):
        return block
    require_room(len(pieces[0]), sum(piece[0].nbytes for piece in pieces), pieces[0].device)
    return torch.cat(pieces, dim=1)


def check_batch_axis(shapes: list[torch.Size], lengths: list[set[int]]) -> None:
    """Make sure that results of these shapes, from inputs of these lengths, join along their first axis."""
    other = next((s for s in shapes if s[1:] != shapes[0][1:] or len(s) != len(shapes[0])), None)
    if other is not None:
        raise ValueError(
            f"The results of two batches have shapes {tuple(shapes[0])} and {tuple(other)}, which differ "
            "beyond the first axis, as with sequences of different lengths. Pass a transform that pads or "
            "pools them and puts the batch first, or pass one batch at a time."
        )
    for shape, sizes in zip(shapes, lengths, strict=True):
        if not any(size == 0 or shape[0] % size == 0 for size in sizes):
            warn(
                f"A batch of length {min(sizes, default=0)} gave a result of shape {tuple(shape)}. The "
                "batches are joined along the first axis, so the model or the transform should put the "
                "batch there."
            )
            return

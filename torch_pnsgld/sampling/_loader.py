"""Batches in a random order from any loader, sorted or not."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, RandomSampler, SequentialSampler, WeightedRandomSampler

from .._stacked import cloned, map_tensors, tensors_in
from ..trace import answers

_HELD_ENTRIES = 2**26  # of the batches that wait to be shuffled
_LOADER_OPTIONS = (
    "batch_size",
    "collate_fn",
    "drop_last",
    "multiprocessing_context",
    "num_workers",
    "persistent_workers",
    "pin_memory",
    "worker_init_fn",
)


class Shuffled:
    """A loader's `rows`, the `batch_size` that it has on average, and its batches."""

    def __init__(self, loader: Any, reader: answers.BatchReader) -> None:
        self._reader = reader
        self._loader = _with_shuffling(loader)
        is_torch_loader = isinstance(self._loader, DataLoader)
        rows = reader.count_rows(self._loader) if is_torch_loader else 0
        sizes = [] if rows else [batch.rows for batch in reader.labelled(self._loader)]
        self._length = len(self._loader) if rows else len(sizes)
        self.rows = rows or sum(sizes)
        if not self.rows:
            raise ValueError("loader has no batches. Pass the model's training data.")
        self.batch_size = self.rows / self._length
        samplers = (RandomSampler, WeightedRandomSampler)
        self._is_random = is_torch_loader and isinstance(self._loader.sampler, samplers)

    def batches(self, count: int) -> Iterator[answers.Batch]:
        for done in range(0, count, self._length):
            wanted = min(count - done, self._length)
            epoch = self._reader.labelled(self._loader)
            if self._is_random:
                yield from itertools.islice(epoch, wanted)
            else:
                yield from self._some_of(epoch, wanted)

    def _some_of(self, epoch: Iterable[answers.Batch], count: int) -> Iterator[answers.Batch]:
        """Yield a random choice from a whole epoch, in as random an order as memory allows."""
        chosen = set(torch.randperm(self._length, device="cpu")[:count].tolist())
        is_stored = isinstance(self._loader, list | tuple)  # else it may reuse its memory
        held: list[answers.Batch] = []
        entries = 0
        for index, batch in enumerate(epoch):
            if index in chosen and is_stored:
                held.append(batch)
            elif index in chosen:
                held.append(cloned(batch))
                entries += sum(tensor.numel() for tensor in tensors_in(batch))
            if held and entries > _HELD_ENTRIES:
                yield held.pop(int(torch.randint(len(held), (), device="cpu")))
                entries -= entries // (len(held) + 1)
        yield from (held[index] for index in torch.randperm(len(held), device="cpu").tolist())


def thinned(batches: list[answers.Batch], rows: float) -> list[answers.Batch]:
    """Return about so many rows, spread evenly. A batch stays whole unless its first axis is the rows'."""
    thin = math.ceil(sum(batch.rows for batch in batches) / rows)
    are_tables = all(t.shape[:1] == (batch.rows,) for batch in batches for t in tensors_in(batch))
    if are_tables and len(batches) < thin**2:
        return [map_tensors(lambda tensor: tensor[::thin], batch) for batch in batches]
    return batches[::thin]


def _with_shuffling(loader: Any) -> Any:
    """A plain DataLoader can shuffle its rows, and then need not be read to its end."""
    if type(loader) is not DataLoader or type(loader.sampler) is not SequentialSampler:
        return loader
    if loader.batch_size is None or not len(loader.sampler):
        return loader
    options = {name: getattr(loader, name) for name in _LOADER_OPTIONS}
    return DataLoader(loader.dataset, shuffle=True, **options)

"""Stratified splits, with the preprocessing fitted on each training set, and batches from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.model_selection import train_test_split
from torch import Tensor

from .datasets import Array


@dataclass(frozen=True)
class Rows:
    """One set of rows for each repetition: features `[repetitions, n, p]`, labels `[repetitions, n]`."""

    features: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return self.labels.shape[-1]

    def batches(self, particles: int, size: int, rng: np.random.Generator) -> "Rows":
        """Draw a batch of distinct rows for each particle, as `[repetitions, particles, size, ...]`."""
        repetitions, n = self.labels.shape
        shape = (repetitions, particles, size)
        first = n * np.arange(repetitions)[:, None, None]
        index = torch.from_numpy(first + subsets(n, shape, rng)).ravel()
        features = self.features.flatten(0, 1).index_select(0, index)
        return Rows(features.view(*shape, -1), self.labels.ravel().index_select(0, index).view(shape))


def subsets(n: int, shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.int32]:
    """Return indices `[..., size]`, where each row is a uniformly drawn subset of range(n)."""
    if shape[-1] > n:
        raise ValueError(f"Cannot draw {shape[-1]} distinct rows from {n}. Use a smaller batch.")
    # Redrawing repeats favours no index, and is far cheaper than one permutation for each row.
    index = rng.integers(n, size=shape, dtype=np.int32)
    while True:
        index.sort()
        repeats = index[..., 1:] == index[..., :-1]
        if not repeats.any():
            return index
        index[..., 1:][repeats] = rng.integers(n, size=np.count_nonzero(repeats))


def split(features: Array, labels: Array, seeds: Sequence[int], *, validation: float) -> tuple[Rows, Rows]:
    """Return the training and test rows for each seed: 20% for the test, and `validation` set aside.

    A missing value becomes the training median. Every column is standardised.
    """
    trains = []
    tests = []
    for seed in seeds:
        rest, test = train_test_split(
            np.arange(len(labels)), test_size=0.2, stratify=labels, random_state=seed
        )
        train, _ = train_test_split(
            rest, test_size=validation / 0.8, stratify=labels[rest], random_state=seed
        )
        filled = np.where(np.isnan(features), np.nanmedian(features[train], axis=0), features)
        scaled = (filled - filled[train].mean(0)) / filled[train].std(0)
        trains.append((scaled[train], labels[train]))
        tests.append((scaled[test], labels[test]))
    return _stack(trains), _stack(tests)


def _stack(repetitions: list[tuple[Array, Array]]) -> Rows:
    features, labels = zip(*repetitions, strict=True)
    return Rows(torch.from_numpy(np.stack(features)).float(), torch.from_numpy(np.stack(labels)).float())

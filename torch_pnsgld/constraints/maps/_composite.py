"""Maps of sets that are made of other sets on separate entries."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ._base import SmoothMap


class RowsMap(SmoothMap):
    """One map on each run of `width` entries."""

    def __init__(self, of_row: SmoothMap, width: int) -> None:
        self._of_row = of_row
        self._width = width

    def forward(self, z: Tensor) -> Tensor:
        return self._of_row.forward(self._rows(z)).flatten(-2)

    def inverse(self, x: Tensor) -> Tensor:
        return self._of_row.inverse(self._rows(x)).flatten(-2)

    def log_jacobian(self, z: Tensor) -> Tensor:
        return self._of_row.log_jacobian(self._rows(z)).sum(-1)

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        z, pulled = self._of_row.pull_back(self._rows(x), self._rows(gradient), weight.unsqueeze(-1))
        return z.flatten(-2), pulled.flatten(-2)

    def _rows(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, self._width))


class ProductMap(SmoothMap):
    """A map on each slice. None leaves a slice as it is."""

    def __init__(self, parts: Sequence[SmoothMap | None], sizes: Sequence[int]) -> None:
        self._parts = parts
        self._sizes = list(sizes)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([part.forward(piece) if part else piece for part, piece in self._split(z)], -1)

    def inverse(self, x: Tensor) -> Tensor:
        return torch.cat([part.inverse(piece) if part else piece for part, piece in self._split(x)], -1)

    def log_jacobian(self, z: Tensor) -> Tensor:
        terms = (part.log_jacobian(piece) for part, piece in self._split(z) if part)
        return sum(terms, z.new_zeros(z.shape[:-1]))

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [
            part.pull_back(piece, own, weight) if part else (piece, own)
            for part, piece, own in self._split(x, gradient)
        ]
        return torch.cat([z for z, _ in pairs], -1), torch.cat([pulled for _, pulled in pairs], -1)

    def _split(self, *vectors: Tensor) -> Iterator[Any]:
        return zip(self._parts, *(each.split(self._sizes, -1) for each in vectors), strict=True)

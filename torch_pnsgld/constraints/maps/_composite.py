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

    def __init__(self, factors: Sequence[SmoothMap | None], sizes: Sequence[int]) -> None:
        self._factors = factors
        self._sizes = list(sizes)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([factor.forward(piece) if factor else piece for factor, piece in self._split(z)], -1)

    def inverse(self, x: Tensor) -> Tensor:
        return torch.cat([factor.inverse(piece) if factor else piece for factor, piece in self._split(x)], -1)

    def log_jacobian(self, z: Tensor) -> Tensor:
        terms = (factor.log_jacobian(piece) for factor, piece in self._split(z) if factor)
        return sum(terms, z.new_zeros(z.shape[:-1]))

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [
            factor.pull_back(piece, its_gradient, weight) if factor else (piece, its_gradient)
            for factor, piece, its_gradient in self._split(x, gradient)
        ]
        return torch.cat([z for z, _ in pairs], -1), torch.cat([pulled for _, pulled in pairs], -1)

    def _split(self, *vectors: Tensor) -> Iterator[Any]:
        return zip(self._factors, *(each.split(self._sizes, -1) for each in vectors), strict=True)

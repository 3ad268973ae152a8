"""Choosing the draws at which a graph is compared with its function."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._placement import HOST, cast


class Extremes:
    """The box around the points chosen so far. What is wrong only in a tail shows first outside it."""

    def __init__(self) -> None:
        self._reach: Tensor | None = None  # [2, d]: of x, and of -x

    def widen(self, rows: Tensor, most: int) -> Iterator[Tensor]:
        """Yield up to `most` of the rows `[n, d]`, each the farthest outside the box so far."""
        highest = rows.max(0)
        lowest = rows.min(0)
        ends = cast(torch.stack([highest.values, -lowest.values]), HOST)
        places = torch.stack([highest.indices, lowest.indices]).cpu()
        if self._reach is None:
            center = cast(rows.mean(0), HOST)
            self._reach = torch.stack([center, -center])
        widths = ends.sum(0)
        for _ in range(most):
            excess = ((ends - self._reach) / widths).where(widths > 0, 0.0)
            if not excess.max() > 0:
                return
            row = rows[int(places.flatten()[excess.argmax()])]
            point = cast(row, HOST)
            self._reach = self._reach.maximum(torch.stack([point, -point]))
            yield row

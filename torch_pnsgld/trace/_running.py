"""A mean and a variance that are updated as values arrive."""

import torch
from torch import Tensor


class RunningMoments:
    """Merges means and squared deviations (Chan, Golub and LeVeque), which keeps a small spread exact."""

    def __init__(self, dtype: torch.dtype = torch.float64) -> None:
        self.count = 0
        self.dtype = dtype
        self.mean = torch.zeros((), device="cpu")
        self.squares = torch.zeros((), device="cpu")  # the sum of squared deviations from the mean

    def add(self, values: Tensor) -> None:
        """Take in `[n, ...]`."""
        if not len(values):
            return
        values = in_dtype(values, self.dtype)
        mean = values.mean(0) if len(values) > 1 else values[0]
        shift = mean - self.mean.to(mean.device)
        share = len(values) / (self.count + len(values))
        self.squares = torch.addcmul(self.squares.to(mean.device), shift, shift, value=self.count * share)
        if len(values) > 1:
            self.squares += (values - mean).square_().sum(0)
        self.mean = self.mean.to(mean.device).add(shift, alpha=share)
        self.count += len(values)

    @property
    def variance(self) -> Tensor:
        """It divides by n - 1, and is 0 for a single value."""
        return self.squares / max(self.count - 1, 1)


def in_dtype(values: Tensor, dtype: torch.dtype) -> Tensor:
    try:
        return values.to(dtype)
    except TypeError:  # the device has no float64
        return values.cpu().to(dtype)

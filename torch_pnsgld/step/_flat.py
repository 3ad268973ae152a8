"""A list of tensors seen as one `[chains, d]` matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor


class FlatView:
    """Copies between a group's tensors and a flat matrix, in a fixed number of torch operations.

    Entries are in logical order, whatever the strides. `None` in a list of tensors stands for zeros.
    """

    def __init__(self, tensors: Sequence[Tensor], chains: int, dtype: torch.dtype) -> None:
        self.chains = chains
        self.dtype = dtype
        self.device = tensors[0].device
        self.shapes = [tensor.shape for tensor in tensors]
        self.sizes = [tensor.numel() // chains for tensor in tensors]
        self.d = sum(self.sizes)
        # CUDA batches a foreach call only for dense views; column blocks of several chains are not dense.
        self.prefers_foreach = self.device.type == "cpu" or chains == 1

    def views(self, flat: Tensor) -> list[Tensor]:
        """Return the part of `flat` that belongs to each tensor, in that tensor's shape."""
        if len(self.shapes) == 1:
            return [flat.view(self.shapes[0])]
        parts = flat.split_with_sizes(self.sizes, dim=1)
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def empty(self) -> Tensor:
        return torch.empty(self.chains, self.d, dtype=self.dtype, device=self.device)

    def gather(self, tensors: Sequence[Tensor | None], out: Tensor | None = None) -> Tensor:
        """Return a flat matrix of the tensors' values: `out`, or a new one."""
        flat = self.empty() if out is None else out
        present = [tensor for tensor in tensors if tensor is not None]
        if len(present) < len(tensors):
            flat.zero_()
        elif not self.prefers_foreach and _alike_and_contiguous(present):
            return torch.cat(self._rows(present), dim=1, out=flat)
        if present:
            torch._foreach_copy_(self._views_of_present(flat, tensors), present)
        return flat

    def add_to(self, flat: Tensor, tensors: Sequence[Tensor | None], weight: float = 1.0) -> None:
        """Add `weight` times the tensors' values to `flat`."""
        present = [tensor for tensor in tensors if tensor is not None]
        if self.prefers_foreach and present and all(tensor.dtype == self.dtype for tensor in present):
            torch._foreach_add_(self._views_of_present(flat, tensors), present, alpha=weight)
        else:
            flat.add_(self.gather(tensors), alpha=weight)

    def scatter(self, flat: Tensor, tensors: list[Tensor]) -> None:
        """Write `flat` into the tensors, in place."""
        if not self.prefers_foreach and _alike_and_contiguous(tensors):
            torch.split_with_sizes_copy(flat.to(tensors[0].dtype), self.sizes, dim=1, out=self._rows(tensors))
        else:
            torch._foreach_copy_(tensors, self.views(flat))

    def _rows(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor.view(self.chains, size) for tensor, size in zip(tensors, self.sizes, strict=True)]

    def _views_of_present(self, flat: Tensor, tensors: Sequence[Tensor | None]) -> list[Tensor]:
        return [view for view, tensor in zip(self.views(flat), tensors, strict=True) if tensor is not None]


def _alike_and_contiguous(tensors: Sequence[Tensor]) -> bool:
    return all(tensor.is_contiguous() and tensor.dtype == tensors[0].dtype for tensor in tensors)

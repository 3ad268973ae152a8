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

    def views(self, flat: Tensor) -> list[Tensor]:
        """Return the columns of `flat` that belong to each tensor, in that tensor's shape."""
        if len(self.shapes) == 1:
            return [flat.view(self.shapes[0])]
        columns = flat.split_with_sizes(self.sizes, dim=1)
        return [own.view(shape) for own, shape in zip(columns, self.shapes, strict=True)]

    def empty(self) -> Tensor:
        return torch.empty(self.chains, self.d, dtype=self.dtype, device=self.device)

    def gather(self, tensors: Sequence[Tensor | None], out: Tensor | None = None) -> Tensor:
        """Return a flat matrix of the tensors' values: `out`, or a new one."""
        flat = self.empty() if out is None else out
        present = [tensor for tensor in tensors if tensor is not None]
        if len(present) < len(tensors):
            flat.zero_()
        if present:
            _copy_each(self._views_of_present(flat, tensors), present)
        return flat

    def add_to(self, flat: Tensor, tensors: Sequence[Tensor | None], weight: float = 1.0) -> None:
        """Add `weight` times the tensors' values to `flat`."""
        present = [tensor for tensor in tensors if tensor is not None]
        if present and all(tensor.dtype == self.dtype for tensor in present):
            torch._foreach_add_(self._views_of_present(flat, tensors), present, alpha=weight)
        else:
            flat.add_(self.gather(tensors), alpha=weight)

    def scatter(self, flat: Tensor, tensors: list[Tensor]) -> None:
        """Write `flat` into the tensors, in place."""
        _copy_each(tensors, self.views(flat))

    def _views_of_present(self, flat: Tensor, tensors: Sequence[Tensor | None]) -> list[Tensor]:
        return [view for view, tensor in zip(self.views(flat), tensors, strict=True) if tensor is not None]


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy in one call for each pair of dtypes: CUDA in torch 2.6 to 2.10 gives all targets the first's."""
    batches: dict[tuple[torch.dtype, torch.dtype], tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        batch = batches.setdefault((target.dtype, source.dtype), ([], []))
        batch[0].append(target)
        batch[1].append(source)
    for batch in batches.values():
        torch._foreach_copy_(*batch)

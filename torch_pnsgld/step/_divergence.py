"""Finding a non-finite value, and saying where it is."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class DivergenceError(RuntimeError):
    """A gradient or an iterate is not finite, or the step would make it so. Nothing has been changed.

    Attributes:
        tensor: the parameter's name, or its position if it has none.
        chain: the index of the first chain affected.
        step: the number of steps that the group had completed.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler = PNSGLD([("x", x)], lr=0.1, num_data=1)
        >>> x.grad = torch.tensor([0.0, float("nan")])
        >>> try:
        ...     sampler.step()
        ... except DivergenceError as error:
        ...     print(error.tensor, error.chain, error.step)
        x 0 0
    """

    def __init__(
        self, message: str, tensor: str | None = None, chain: int | None = None, step: int | None = None
    ) -> None:
        super().__init__(message)
        self.tensor, self.chain, self.step = tensor, chain, step


def within(flat: Tensor, limit: float = math.inf) -> bool:
    """Return whether every entry is finite and at most `limit` in size. It waits for the device."""
    if flat.numel() == 0 or flat.is_meta:
        return True
    low, high = torch.stack(flat.aminmax()).tolist()
    return math.isfinite(low) and math.isfinite(high) and max(-low, high) <= limit


def alarms_of(flat: Tensor, limit: float) -> Tensor:
    """Return an int8 vector that is all 0 if `within` would return True. It does not wait."""
    sizes = torch.stack(flat.aminmax()).abs() if flat.numel() else flat.new_zeros(1)
    return (~(sizes <= min(limit, torch.finfo(flat.dtype).max))).to(torch.int8)


def locate(
    what: str, tensors: Sequence[Tensor | None], names: Sequence[str], chains: int, step: int, advice: str
) -> DivergenceError | None:
    """Return the error for the first non-finite entry of `tensors`, or None if there is none."""
    for name, tensor in zip(names, tensors, strict=True):
        if tensor is not None and not within(tensor):
            chain = int((~tensor.isfinite()).reshape(chains, -1).any(1).nonzero()[0])
            return DivergenceError(
                f"The {what} of tensor {name} is not finite in chain {chain} at step {step}. No parameter "
                f"was changed. {advice}",
                name,
                chain,
                step,
            )
    return None

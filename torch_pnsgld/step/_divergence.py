"""Finding a non-finite value, and saying where it is."""

import math

import torch
from torch import Tensor

from ._interface import Gradients, Rule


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
        self.tensor = tensor
        self.chain = chain
        self.step = step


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


@torch.no_grad()
def diagnose(rule: Rule, grads: Gradients, *proposals: Tensor | None) -> DivergenceError | None:
    """Return the error for the earliest non-finite quantity on this rank, if there is one."""
    group = rule.group
    step = group.options["step"]
    suspects = [("iterate", group.flat.views(group.iterate())), ("gradient", grads)]
    suspects += [("next iterate", group.rounded(flat)) for flat in proposals if flat is not None]
    advice = f"No parameter was changed. {rule.advice()}"
    for what, tensors in suspects:
        for name, tensor in zip(group.names, tensors, strict=True):
            if tensor is not None and not within(tensor):
                is_finite = tensor.isfinite().reshape(group.flat.chains, -1).all(1)
                chain = int((~is_finite).nonzero()[0])
                place = f"The {what} of tensor {name} is not finite in chain {chain} at step {step}."
                return DivergenceError(f"{place} {advice}", name, chain, step)
    return None


def raise_if_diverged(rule: Rule, error: DivergenceError | None, diverged: bool = False) -> None:
    """Raise on every rank if any has an error, or has `diverged`."""
    group = rule.group
    diverged = diverged or error is not None
    if group.shards:
        diverged = group.shards.any(diverged, group.flat.device)
    if diverged:
        raise error or DivergenceError(
            f"A gradient or iterate of group {group.index} is not finite on another rank at step "
            f"{group.options['step']}. No parameter was changed. That rank's error names the tensor.",
            step=group.options["step"],
        )

"""A user's potential of one chain, as values and gradients of a matrix of chains."""

import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


class Potential:
    """Calls `function` on each row of `[chains, d]`, in the form and dtypes of `init`."""

    def __init__(self, function: Callable[[Any], Tensor], init: Tensor | Mapping[str, Tensor]) -> None:
        if not callable(function):
            raise TypeError(
                f"potential must be a function of one chain's position, got {reprlib.repr(function)}."
            )
        self.function = function
        self.is_named = isinstance(init, Mapping)
        tensors = _checked(init)
        self.forms = {name: (tensor.shape[1:], tensor.dtype) for name, tensor in tensors.items()}
        self.sizes = [math.prod(shape) for shape, _ in self.forms.values()]
        chains = len(next(iter(tensors.values())))
        rows = [
            tensor.detach().reshape(chains, size)
            for tensor, size in zip(tensors.values(), self.sizes, strict=True)
        ]
        self.start = torch.cat(rows, dim=1)
        self.obstacle: str | None = None  # why the chains are not evaluated together
        self._vmapped = torch.vmap(function, randomness="different") if chains > 1 else None
        self._constant: float | None = None

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Cut `[..., d]` into the tensors of `init`."""
        parts = x.split_with_sizes(self.sizes, dim=-1) if self.is_named else [x]
        return {
            name: part.reshape(x.shape[:-1] + shape).to(dtype)
            for (name, (shape, dtype)), part in zip(self.forms.items(), parts, strict=True)
        }

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values `[chains]` and the gradients `[chains, d]`, in x's dtype."""
        with torch.enable_grad():
            leaf = x.to(self.start.dtype, copy=True).requires_grad_()
            values = self._values(self.split(leaf))
            gradient = None
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values, leaf, torch.ones_like(values), allow_unused=True)
        values = values.detach().to(x.dtype)
        if gradient is None:
            self._require_constant(values)
            return values, torch.zeros_like(x)
        return values, gradient.to(x.dtype)

    def _values(self, tensors: dict[str, Tensor]) -> Tensor:
        chains, values = len(self.start), None
        if self._vmapped is not None:
            try:
                values = self._vmapped(tensors if self.is_named else tensors["x"])
            except Exception as error:  # if the fault is the potential's own, the loop raises it again
                self._vmapped, self.obstacle = None, str(error).partition("\n")[0].partition(". ")[0]
        if values is None:
            rows = [dict(zip(tensors, row, strict=True)) for row in zip(*tensors.values(), strict=True)]
            results = [self.function(row if self.is_named else row["x"]) for row in rows]
            if not all(isinstance(result, Tensor | float | int) for result in results):
                raise TypeError(f"potential must return a scalar tensor, got {reprlib.repr(results[0])}.")
            values = torch.stack([torch.as_tensor(result, device=self.start.device) for result in results])
        if not isinstance(values, Tensor) or values.numel() != chains:
            got = (
                f"shape {tuple(values.shape[1:])}"
                if isinstance(values, Tensor)
                else f"a {type(values).__name__}"
            )
            raise ValueError(
                f"potential must return a scalar for one chain's position, got {got}. Sum the terms of the "
                "negative log density."
            )
        return values.reshape(chains)

    def _require_constant(self, values: Tensor) -> None:
        finite = values[values.isfinite()]
        if len(finite):
            self._constant = float(finite[0]) if self._constant is None else self._constant
            if (finite != self._constant).any():
                raise ValueError(
                    "potential varies but has no gradient. Write it in torch operations, with no .item(), "
                    ".detach() or NumPy."
                )


def _checked(init: Any) -> dict[str, Tensor]:
    named = isinstance(init, Mapping)
    tensors = dict(init) if named else {"x": init}
    for name, tensor in tensors.items():
        label = f"init[{name!r}]" if named else "init"
        if not isinstance(name, str):
            raise TypeError(f"The keys of init must be strings, got {name!r}.")
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            got = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise TypeError(
                f"{label} must be a floating-point tensor, got {got}. Use torch.as_tensor(..., dtype=)."
            )
        if tensor.ndim < (1 if named else 2):
            raise ValueError(
                f"{label} must have a leading axis of chains, got shape {tuple(tensor.shape)}. For 32 chains "
                f"from one point, pass {label}.expand(32, *{label}.shape)."
            )
        if not tensor.isfinite().all():
            raise ValueError(f"{label} must be finite, but it holds {tensor[~tensor.isfinite()][0].item()}.")
    if len({(len(tensor), tensor.device) for tensor in tensors.values()}) > 1:
        found = {name: (tuple(tensor.shape), str(tensor.device)) for name, tensor in tensors.items()}
        raise ValueError(
            f"The tensors of init must share their leading axis of chains and their device, got {found}."
        )
    if not any(tensor.numel() for tensor in tensors.values()):
        raise ValueError("init is empty. Give at least one chain with at least one entry.")
    return tensors

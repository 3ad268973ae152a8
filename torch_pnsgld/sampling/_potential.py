"""A user's potential of one chain, as values and gradients of a matrix of chains."""

import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..constraints import on_host


class Potential:
    """Calls `function` on each row of `[chains, d]`, in the form and dtypes of `init`."""

    def __init__(self, function: Callable[[Any], Tensor], init: Tensor | Mapping[str, Tensor]) -> None:
        if not callable(function):
            raise TypeError(f"potential must be a function of one position, got {reprlib.repr(function)}.")
        self.function = function
        self.is_named = isinstance(init, Mapping)
        tensors = _checked(init)
        self.forms = {name: (tensor.shape[1:], tensor.dtype) for name, tensor in tensors.items()}
        self.sizes = [math.prod(shape) for shape, _ in self.forms.values()]
        self.start = torch.cat([tensor.detach().unsqueeze(-1).flatten(1) for tensor in tensors.values()], 1)
        self.resolution = max(torch.finfo(dtype).eps for _, dtype in self.forms.values())
        self.obstacle: str | None = None  # why the chains are not evaluated together
        self.refusal = ""  # the last error that was taken for a point of no density
        self._vmapped = torch.vmap(function, randomness="different") if len(self.start) > 1 else None
        self._has_run = False
        self._constant: float | None = None

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Cut `[..., d]` into the tensors of `init`."""
        pieces = x.split_with_sizes(self.sizes, dim=-1) if self.is_named else [x]
        return {
            name: piece.reshape(x.shape[:-1] + shape).to(dtype)
            for (name, (shape, dtype)), piece in zip(self.forms.items(), pieces, strict=True)
        }

    def rounded(self, x: Tensor) -> Tensor:
        """Return float64 points `[n, d]` with the values that the function will see."""
        if self.resolution == torch.finfo(self.start.dtype).eps:
            return x.to(self.start.dtype).double()
        return torch.cat([t.unsqueeze(-1).flatten(1).double() for t in self.split(x).values()], 1)

    def label(self, entry: int) -> str:
        """Name an entry of the flat position, as in w[0, 2]."""
        for (name, (shape, _)), size in zip(self.forms.items(), self.sizes, strict=True):
            if entry < size:
                index = [entry // math.prod(shape[axis + 1 :]) % length for axis, length in enumerate(shape)]
                return f"{name}{index or ''}"
            entry -= size
        raise IndexError(entry)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values `[chains]` and the gradients `[chains, d]`, in float64 on the CPU."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = x.to(self.start.dtype, copy=True).to(self.start.device).requires_grad_()
            values = self._values(self.split(leaf) if self.is_named else {"x": leaf})
            gradient = None
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        values, self._has_run = on_host(values), True
        if gradient is None:
            self._require_constant(values)
            return values, torch.zeros_like(x)
        return values, on_host(gradient)

    def _values(self, tensors: dict[str, Tensor]) -> Tensor:
        chains, values = len(self.start), None
        if self._vmapped is not None:
            try:
                values = self._vmapped(tensors if self.is_named else tensors["x"])
            except Exception as error:  # if the fault is the potential's own, the loop raises it again
                if not self._has_run:
                    self._vmapped, self.obstacle = None, _first_sentence(error)
        if values is None:
            rows = [dict(zip(tensors, row, strict=True)) for row in zip(*tensors.values(), strict=True)]
            values = torch.stack([self._value(row if self.is_named else row["x"]) for row in rows])
        if not isinstance(values, Tensor) or values.numel() != chains:
            got = f"shape {tuple(values.shape[1:])}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"potential must return a scalar for one chain's position, got {got}. Sum the terms of the "
                "negative log density."
            )
        return values.reshape(chains)

    def _value(self, position: Any) -> Tensor:
        try:
            value: Any = self.function(position)
        except (torch.linalg.LinAlgError, ValueError) as error:
            # A failed Cholesky factorisation, or a distribution's check of its arguments, at a wild proposal.
            if not self._has_run:
                raise
            value, self.refusal = math.nan, f" It raised: {_first_sentence(error)}."
        if not isinstance(value, Tensor | float | int):
            raise TypeError(f"potential must return a scalar tensor, got {reprlib.repr(value)}.")
        value = torch.as_tensor(value, device=self.start.device)
        return value.reshape(()) if value.numel() == 1 else value

    def _require_constant(self, values: Tensor) -> None:
        finite = values[values.isfinite()]
        if len(finite):
            self._constant = float(finite[0]) if self._constant is None else self._constant
            if (finite != self._constant).any():
                raise ValueError(
                    "potential varies but has no gradient. Write it in torch operations, with no .item(), "
                    ".detach() or NumPy."
                )


def _first_sentence(error: Exception) -> str:
    return str(error).partition("\n")[0].partition(". ")[0].rstrip(".:")


def _checked(init: Any) -> dict[str, Tensor]:
    named = isinstance(init, Mapping)
    tensors = dict(init) if named else {"x": init}
    for name, tensor in tensors.items():
        label = f"init[{name!r}]" if named else "init"
        if not isinstance(name, str):
            raise TypeError(f"The keys of init must be strings, got {name!r}.")
        if hasattr(tensor, "__array__") and not isinstance(tensor, Tensor):
            tensor = tensors[name] = torch.from_numpy(tensor.__array__().copy())
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            got = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise TypeError(f"{label} must be a floating-point tensor or array, got {got}. Cast it.")
        if tensor.ndim < (1 if named else 2):
            raise ValueError(
                f"{label} must have a leading axis of chains, got shape {tuple(tensor.shape)}. For 32 chains "
                f"from one point, pass {label}.expand(32, *{label}.shape)."
            )
        if not tensor.isfinite().all():
            raise ValueError(f"{label} must be finite, but it holds {tensor[~tensor.isfinite()][0].item()}.")
    if len({(len(tensor), tensor.device) for tensor in tensors.values()}) > 1:
        found = {name: (tuple(tensor.shape), str(tensor.device)) for name, tensor in tensors.items()}
        raise ValueError(f"The tensors of init must share their leading axis and their device, got {found}.")
    if not any(tensor.numel() for tensor in tensors.values()):
        raise ValueError("init is empty. Give at least one chain with at least one entry.")
    return tensors

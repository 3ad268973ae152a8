"""A user's potential of one chain, as values and gradients of a matrix of chains."""

import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._memory import require_memory
from .._norms import wide_dtype
from ._batched import Batched, first_sentence, raise_if_out_of_memory
from ._placement import cast

_WORKING_NUMBERS = 90  # that the warm-up holds at its peak, for each entry of each chain


class ModelError(ValueError):
    """Unlike the potential's own errors, it ends the run wherever it is found."""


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
        self.batched = Batched("potential", function, self._one, self._many)
        self.errors = 0  # that the function raised, and that were taken for points of no density
        self.last_error = ""
        self._constant: float | None = None

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Cut `[..., d]` into the tensors of `init`."""
        pieces = x.split_with_sizes(self.sizes, dim=-1)
        tensors = {}
        for (name, (shape, dtype)), piece in zip(self.forms.items(), pieces, strict=True):
            tensors[name] = piece.reshape(x.shape[:-1] + shape).to(dtype)
        return tensors

    def position(self, x: Tensor) -> Any:
        """Return `[..., d]` in the form of `init`."""
        return self.split(x) if self.is_named else x

    def rounded(self, x: Tensor) -> Tensor:
        """Return points `[n, d]` with the values that the function will see."""
        if self.resolution == torch.finfo(self.start.dtype).eps:
            return x.to(self.start.dtype).to(x.dtype)
        return torch.cat([t.unsqueeze(-1).flatten(1).to(x.dtype) for t in self.split(x).values()], 1)

    def label(self, entry: int) -> str:
        """Name an entry of the flat position, as in w[0, 2]."""
        for (name, (shape, _)), size in zip(self.forms.items(), self.sizes, strict=True):
            if entry < size:
                index = [entry // math.prod(shape[axis + 1 :]) % length for axis, length in enumerate(shape)]
                return f"{name}{index or ''}"
            entry -= size
        raise IndexError(entry)

    def __call__(self, x: Tensor, *, checked: bool = True) -> tuple[Tensor, Tensor]:
        """Return the values `[chains]` and the gradients `[chains, d]`, on the device of x.

        Unless `checked`, it runs the graph alone, and a value is NaN where that may be wrong.
        """
        evaluate = self.batched if checked else self.batched.unchecked
        values, gradient = evaluate(cast(x, self.start))
        return values.to(x.device).to(wide_dtype(x.device)), cast(gradient, x)

    def _one(self, row: Tensor) -> Sequence[Tensor]:
        try:
            return self._differentiate(self._value, row)
        except Exception as error:
            # A failed Cholesky factorisation, or a check of a distribution's arguments, at a wild proposal.
            raise_if_out_of_memory(error)
            if not self.batched.calls or isinstance(error, ModelError):
                raise
            self.errors += 1
            self.last_error = f"{type(error).__name__}: {first_sentence(error)}"
            return row.new_full((), math.nan), torch.zeros_like(row)

    def _many(self, x: Tensor) -> Sequence[Tensor]:
        return self._differentiate(torch.vmap(self._value, randomness="different"), x)

    def _differentiate(self, function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = x.clone().requires_grad_()
            gradient = None
            values = function(leaf)
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        if gradient is None:
            self._require_constant(values.detach())
        return values.detach(), torch.zeros_like(x) if gradient is None else gradient

    def _value(self, row: Tensor) -> Tensor:
        value: Any = self.function(self.position(row))
        if not isinstance(value, Tensor | float | int):
            raise TypeError(f"potential must return a scalar tensor, got {reprlib.repr(value)}.")
        if not isinstance(value, Tensor):
            return torch.full((), value, dtype=wide_dtype(row.device), device=self.start.device)
        if value.numel() != 1:
            raise ValueError(
                f"potential must return a scalar for one chain's position, got shape {tuple(value.shape)}. "
                "Sum the terms of the negative log density."
            )
        return value.reshape(()).to(self.start.device)

    def _require_constant(self, values: Tensor) -> None:
        finite = values[values.isfinite()]
        if len(finite):
            if self._constant is None:
                self._constant = float(finite[0])
            if (finite != self._constant).any():
                raise ModelError(
                    "potential varies but has no gradient. Write it in torch operations, with no .item(), "
                    ".detach() or NumPy."
                )


def require_chains(chains: int, d: int, itemsize: int, device: torch.device) -> int:
    """Refuse chains whose warm-up cannot fit in memory, and return its bytes."""
    nbytes = _WORKING_NUMBERS * chains * d * max(itemsize, torch.float32.itemsize)
    for place in {torch.device("cpu"), device}:
        require_memory(nbytes, f"{chains:,} chains of {d:,} entries", "Use fewer chains.", place)
    return nbytes


def _checked(init: Any) -> dict[str, Tensor]:
    named = isinstance(init, Mapping)
    tensors = dict(init) if named else {"x": init}
    for name, tensor in tensors.items():
        label = f"init[{name!r}]" if named else "init"
        if not isinstance(name, str):
            raise TypeError(f"The keys of init must be strings, got {name!r}.")
        if hasattr(tensor, "__array__") and not isinstance(tensor, Tensor):
            array = tensor.__array__()
            require_memory(array.nbytes, f"A copy of {label}", "Use fewer chains.")
            tensor = tensors[name] = torch.from_numpy(array.copy())
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            got = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise TypeError(f"{label} must be a floating-point tensor or array, got {got}. Cast it.")
        if tensor.ndim < (1 if named else 2):
            raise ValueError(
                f"{label} must have a leading axis of chains, got shape {tuple(tensor.shape)}. For 32 chains "
                f"from one point, pass {label}.expand(32, *{label}.shape)."
            )
        require_chains(len(tensor), tensor.shape[1:].numel(), tensor.itemsize, tensor.device)
        if not tensor.isfinite().all():
            raise ValueError(f"{label} must be finite, but it holds {tensor[~tensor.isfinite()][0].item()}.")
    if len({(len(tensor), tensor.device) for tensor in tensors.values()}) > 1:
        found = {name: (tuple(tensor.shape), str(tensor.device)) for name, tensor in tensors.items()}
        raise ValueError(f"The tensors of init must share their leading axis and their device, got {found}.")
    if not any(tensor.numel() for tensor in tensors.values()):
        raise ValueError("init is empty. Give at least one chain with at least one entry.")
    return tensors

"""Sets that factorise their tensors once, in float64, whatever dtype the sampler later casts them to."""

from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._norms import wide_dtype
from ._builtin import BuiltinConstraint

Factors = TypeVar("Factors")


class FactoredConstraint(BuiltinConstraint, Generic[Factors]):
    """A set whose factors are a function of its buffers, recomputed only when those are loaded.

    Rounding to float32 can make redundant equations contradict each other, or a thin ellipsoid's matrix
    indefinite. So beside each buffer lies a `_remainder`: two more float32 terms that make it exact.
    """

    _factors_on: dict[torch.device, Factors]

    def _factorize(self) -> Factors:
        """Return a named tuple made from `_exact` values, or raise ValueError if the set is empty."""
        raise NotImplementedError

    def _register_exactly(self, **tensors: Tensor) -> None:
        """Register each tensor as a buffer, with its remainder, and factorise them."""
        for name, tensor in tensors.items():
            rest = tensor - _leading(tensor)
            self.register_buffer(name, tensor)
            self.register_buffer(f"{name}_remainder", torch.stack([_leading(rest), rest - _leading(rest)]))
        self._refresh()

    def _exact(self, name: str) -> Tensor:
        """Return a buffer as it was given, in float64 on the CPU."""
        remainder = self.get_buffer(f"{name}_remainder").cpu().double().sum(0)
        return _leading(self.get_buffer(name).cpu()) + remainder

    def _factors(self, x: Tensor) -> Factors:
        if x.device in self._factors_on:
            return self._factors_on[x.device]

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(x.device, wide_dtype(x.device) if tensor.is_floating_point() else tensor.dtype)

        with torch.inference_mode(False):
            factors: Factors = tree_map_only(Tensor, move, self._factors_on[torch.device("cpu")])
        if type(x) is Tensor:  # a fake tensor must not outlive its mode
            self._factors_on[x.device] = factors
        return factors

    def _refresh(self) -> None:
        self._factors_on = {torch.device("cpu"): self._factorize()}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if not any(buffer.is_meta for buffer in self.buffers()):
            self._refresh()


def _leading(tensor: Tensor) -> Tensor:
    """Return what float32 holds of a tensor, and 0 where it would overflow."""
    return tensor.float().double().nan_to_num(0.0, 0.0, 0.0)


def precision(*tensors: Tensor) -> float:
    """Return float32's eps if a tensor looks like the result of float32 arithmetic, and else float64's.

    Such a tensor fits float32 and uses its last bits. Whole numbers and short fractions are exact.
    """
    for tensor in tensors:
        uses_last_bits = (torch.frexp(tensor).mantissa * 2**16).frac().any()
        if torch.equal(_leading(tensor), tensor) and uses_last_bits and tensor.frac().any():
            return torch.finfo(torch.float32).eps
    return torch.finfo(torch.float64).eps

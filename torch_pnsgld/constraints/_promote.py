"""Running a user's code in float64, although the tensors that it holds may be float32."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Operator = Callable[[Tensor], Tensor]


class _Promote(TorchFunctionMode):
    """Casts the tensors that a function closes over, which `x @ A` would refuse."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ == "__get__":  # an attribute, such as a weight's dtype or its transpose
            return func(*args)
        named = {key: self._cast(value) for key, value in (kwargs or {}).items()}
        return self._cast(func(*self._cast(args), **named))

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        return value.to(self.dtype) if isinstance(value, Tensor) and value.is_floating_point() else value


def promoting(fn: Operator) -> Operator:
    """Return fn, with its tensors cast to its argument's dtype once it has failed without that."""
    needed = False

    def call(x: Tensor) -> Tensor:
        nonlocal needed
        if not needed:
            try:
                return fn(x)
            except RuntimeError:
                needed = True  # any other fault is raised again below
        with _Promote(x.dtype):
            return fn(x)

    return call

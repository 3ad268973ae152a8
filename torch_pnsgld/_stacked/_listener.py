"""A hook that keeps the inputs of a module's calls in training, so that a twin can repeat them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from ._nests import map_tensors, tensors_in

_MOST_CALLS = 8  # of one step


class Call(NamedTuple):
    module: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    autocast: dict[str, Any]  # the arguments of `torch.autocast`, if it was on
    reads_weights: bool = False  # whether the inputs come from other trained layers

    @property
    def rows(self) -> int:
        return next((len(tensor) for tensor in tensors_in((self.args, self.kwargs)) if tensor.ndim), 1)

    def copy(self) -> "Call":
        """The model may work on its inputs in place, and a loader may reuse their memory."""
        inputs = (self.args, self.kwargs)
        reads_weights = self.reads_weights or any(t.grad_fn is not None for t in tensors_in(inputs))
        args, kwargs = map_tensors(lambda t: t.detach().clone().requires_grad_(t.requires_grad), inputs)
        return Call(self.module, args, kwargs, self.autocast, reads_weights)


class Listener:
    """A forward pre-hook. It keeps a call if one of `layers` is training, and no `outer` one has kept any.

    A twin does not get the hook, and in a copy or a pickle of the module it does nothing.
    """

    def __init__(self, layers: Sequence[nn.Module] = (), outer: Sequence["Listener"] = ()) -> None:
        self.layers = layers
        self.outer = outer
        self.is_compiled = False  # if so, it is part of a graph, and must stay on the module
        self._has_heard = False
        self._calls: list[Call] = []
        self._compiled_call: Call | None = None

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if torch.compiler.is_compiling():
            self.is_compiled = True
        if not torch.is_grad_enabled() or not any(layer.training for layer in self.layers):
            return
        if any(listener._has_heard for listener in self.outer):
            return
        self._has_heard = True
        call = Call(module, args, kwargs, _autocast())
        if torch.compiler.is_compiling():  # a list that grew would each time make another graph
            self._compiled_call = call
        elif len(self._calls) < _MOST_CALLS:
            self._calls.append(call.copy())

    def take(self) -> list[Call]:
        """Return the calls since the last time."""
        calls = self._calls + ([self._compiled_call.copy()] if self._compiled_call else [])
        self._has_heard = False
        self._calls = []
        self._compiled_call = None
        return calls

    def __reduce__(self) -> tuple[Callable[[], "Listener"], tuple[()]]:
        return Listener, ()


def _autocast() -> dict[str, Any]:
    for kind in ("cuda", "cpu"):
        if torch.is_autocast_enabled(kind):
            return {"device_type": kind, "dtype": torch.get_autocast_dtype(kind)}
    return {}

"""The modes in which a twin runs: with gradients where eval mode has none, and under autocast."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

_Result = TypeVar("_Result")


def allow_backward(twin: nn.Module) -> None:
    """cuDNN's recurrent layers have a backward pass only in training mode, which adds only their dropout."""
    for module in twin.modules():
        if isinstance(module, nn.RNNBase) and not module.training:
            module.training = True
            module.dropout = 0.0


def autocasting(device: torch.device) -> Callable[..., contextlib.AbstractContextManager[Any]]:
    """Return what enters the present autocast again. It has no cache, which would keep the first weights."""
    kind = device.type
    if not torch.amp.is_autocast_available(kind):
        return lambda **_: contextlib.nullcontext()
    present: dict[str, Any] = {
        "dtype": torch.get_autocast_dtype(kind),
        "enabled": torch.is_autocast_enabled(kind),
    }
    return functools.partial(torch.autocast, kind, cache_enabled=False, **present)


class WithoutGraph:
    """Makes calls under `no_grad`, until one shows that the model takes a gradient in its forward pass."""

    takes_gradient = False

    def __call__(self, twin: nn.Module, call: Callable[[], _Result]) -> _Result:
        """Return what `call` does, which may have a graph. It may be called twice."""
        if not self.takes_gradient:
            try:
                with torch.no_grad():
                    return call()
            except RuntimeError as error:
                if "require grad" not in str(error):
                    raise
            self.takes_gradient = True
        allow_backward(twin)
        with torch.enable_grad():
            return call()

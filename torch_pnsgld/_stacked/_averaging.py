"""Noticing a loss that is a mean over an ensemble's chains, from the first few of its outputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._warnings import warn
from ._nests import Stack

_BACKWARD = (Tensor.backward, torch.autograd.backward)
_MEANS = ("mean", "nanmean")
_PRODUCTS = ("mul", "mul_", "multiply", "__mul__", "__rmul__", "__imul__")


class _Mean(NamedTuple):
    terms: Tensor
    result: Tensor


class Inquiry:
    """Follows one call's outputs up to the backward pass."""

    def __init__(self, chains: int, conclude: Callable[[], None]) -> None:
        self.chains = chains
        self.conclude = conclude
        self.outputs: list[Tensor] = []

    def follow(self, result: Stack) -> Stack:
        self.outputs = [tensor for tensor in result.tensors if tensor.requires_grad]
        return result.map(lambda t: _followed(t.clone(), _History(self)) if t.requires_grad else t)

    def judge(self, history: "_History") -> None:
        is_averaged = not history.is_rescaled and any(map(self._joins_chains, history.means))
        self.outputs = []
        self.conclude()
        if is_averaged:
            warn(
                f"The loss is a mean over the Ensemble's {self.chains} chains, so each gets 1/{self.chains} "
                f"of its gradient, and samples a posterior {self.chains**0.5:.2g} times too wide. Use "
                "ensemble.loss(loss_fn, x, y), or multiply the loss by ensemble.chains."
            )

    def _joins_chains(self, mean: _Mean) -> bool:
        return self._chains_behind(mean.result) > 1 and self._chains_behind(mean.terms) == 1

    def _chains_behind(self, tensor: Tensor) -> int:
        """Return the number of chains on which the tensor's largest entry depends."""
        with torch.enable_grad():
            entries = tensor.flatten()
            entry = entries[entries.abs().argmax()].real
        gradients = torch.autograd.grad(entry, self.outputs, retain_graph=True, allow_unused=True)
        reached = [g.reshape(self.chains, -1).any(1).cpu() for g in gradients if g is not None]
        return int(torch.stack(reached).any(0).sum()) if reached else 0


class _History(NamedTuple):
    """What has been done to the outputs on the way to a tensor."""

    inquiry: Inquiry
    means: tuple[_Mean, ...] = ()
    is_rescaled: bool = False  # by the number of chains, which undoes a mean over them


class _Followed(Tensor):
    """An ordinary tensor with a `history`. What is made of it has one too, while it needs a gradient."""

    history: _History

    @classmethod
    @torch._disable_dynamo
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            arguments = [x for given in (*args, *kwargs.values()) for x in _items(given)]
            sources = [x for x in arguments if isinstance(x, cls) and x.history.inquiry.outputs]
            if not sources:
                return func(*args, **kwargs)
            history = _merged([source.history for source in sources])
            if func in _BACKWARD:
                history.inquiry.judge(history)
                return func(*args, **kwargs)
            result = func(*args, **kwargs)
            name = getattr(func, "__name__", "")
            if name in _PRODUCTS and any(_counts_chains(x, history.inquiry.chains) for x in arguments):
                history = history._replace(is_rescaled=True)
            is_mean = name in _MEANS or kwargs.get("reduction") in ("mean", "batchmean")
            if is_mean and result.requires_grad and sources[0].numel():
                history = history._replace(means=(*history.means, _Mean(sources[0], result)))
            if name == "__get__" and func.__self__ is Tensor._base:
                return result
            if type(result) in (tuple, list):
                return type(result)(_followed(item, history) for item in result)
            return _followed(result, history)

    def __format__(self, spec: str) -> str:
        return format(self.as_subclass(Tensor), spec)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


def _followed(value: Any, history: _History) -> Any:
    if type(value) not in (Tensor, _Followed) or value.grad_fn is None:
        return value
    followed = value if isinstance(value, _Followed) else value.as_subclass(_Followed)
    followed.history = history
    return followed


def _items(value: Any) -> tuple[Any, ...] | list[Any]:
    return value if isinstance(value, tuple | list) else (value,)


def _merged(histories: list[_History]) -> _History:
    means = {id(mean): mean for history in histories for mean in history.means}
    is_rescaled = any(history.is_rescaled for history in histories)
    return _History(histories[0].inquiry, tuple(means.values()), is_rescaled)


def _counts_chains(factor: Any, chains: int) -> bool:
    """Say whether a factor is a multiple of the number of chains, or the half of one, as in a square's."""
    return isinstance(factor, int | float) and abs(factor) > 1 and 2 * factor % chains == 0

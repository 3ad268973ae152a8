"""Modes that step in on torch's functions while a runner calls the model."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from . import _attention


class BatchingRules(TorchFunctionMode):
    """Stands in for vmap where it is slow, and raises where it is wrong.

    Given each member's own indices, vmap joins the tables and applies `padding_idx` to one alone.
    """

    has_attended = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        attention = _attention.replacement(func)
        if attention:
            self.has_attended = True
            return attention(*args, **kwargs)
        is_padded = func is nn.functional.embedding and kwargs.get("padding_idx") is not None
        if is_padded and all(map(torch._C._functorch.is_batchedtensor, args[:2])):
            raise ValueError(
                "vmap gives wrong gradients for an embedding with padding_idx when each chain has its own "
                "indices. Leave out vectorize=True."
            )
        return func(*args, **kwargs)


class AutocastLinear(TorchFunctionMode):
    """vmap adds a linear layer's bias on its own, which would undo the CPU's autocast."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        is_cast = func is nn.functional.linear and result.is_cpu and torch.is_autocast_enabled("cpu")
        return result.to(torch.get_autocast_dtype("cpu")) if is_cast and result.itemsize == 4 else result


class Substitution(TorchFunctionMode):
    """Gives one member's tensors to code that reaches the originals by an alias, such as a closure."""

    def __init__(self, replacements: dict[int, Tensor], evaluates: bool) -> None:
        super().__init__()
        self.replacements = replacements
        self.evaluates = evaluates
        self.was_needed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = self.replace(kwargs or {})
        needs_batch = func is nn.functional.batch_norm and args[1] is None  # it has no running statistics
        if self.evaluates and kwargs.get("training") and not needs_batch:
            kwargs["training"] = False  # the original's layers are in their own mode
            self.was_needed = True
        return func(*self.replace(args), **kwargs)

    def replace(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)([self.replace(item) for item in value])
        if type(value) is dict:
            return {key: self.replace(item) for key, item in value.items()}
        if id(value) in self.replacements:
            self.was_needed = True
            return self.replacements[id(value)]
        return value

"""Checking that a group's tensors can be sampled."""

from typing import Any

import torch
from torch import Tensor

from ..step import is_plain, tensor_names
from ._declared import check_declared_sets

# Set by `Ensemble` on each stacked parameter: the length of its leading axis of chains.
CHAINS_ATTRIBUTE = "_pnsgld_chains"


def check_tensors(options: dict[str, Any], index: int) -> None:
    """Raise unless the group's tensors can form one vector for each chain, and keep their layers' sets."""
    chains = options["chains"]
    devices = set()
    for name, param in zip(tensor_names(options, index), options["params"], strict=True):
        if not param.is_floating_point() or param.layout is not torch.strided:
            raise TypeError(
                f"Tensor {name} has dtype {param.dtype} and layout {param.layout}, but only dense real "
                "floating-point tensors can be sampled. Leave it out; for a complex one, sample a real "
                "tensor and use torch.view_as_complex in the model."
            )
        if not param.requires_grad:
            continue
        devices.add(param.device)
        stacked = getattr(param, CHAINS_ATTRIBUTE, chains)
        if stacked != chains:
            raise ValueError(
                f"Tensor {name} belongs to an Ensemble of {stacked} chains, but chains={chains}. Pass "
                f"chains={stacked}, so that the constraint and the skew act on each chain alone."
            )
        if chains is not None and param.shape[:1] != (chains,):
            raise ValueError(
                f"chains={chains}, but tensor {name} has shape {tuple(param.shape)}. Give every tensor a "
                f"leading axis of {chains} chains, as Ensemble does."
            )
        if param.numel() and any(n > 1 and s == 0 for n, s in zip(param.shape, param.stride(), strict=True)):
            raise ValueError(f"Tensor {name} is expanded, so its entries share memory. Pass its .clone().")
    if len(devices) > 1:
        raise ValueError(
            f"Group {index} has tensors on {sorted(map(str, devices))}. Give each device a group of its own."
        )
    check_declared_sets(options["params"], tensor_names(options, index), options["constraint"])


def identity(param: Tensor) -> object:
    """Return a key that two tensors share if they are one trainable tensor's memory, or one object."""
    has_memory = is_plain(param) and param.requires_grad and param.numel() and not param.is_meta
    return (param.device, param.data_ptr()) if has_memory else id(param)


def check_distinct(groups: list[dict[str, Any]]) -> None:
    """Raise if a tensor is listed twice, or if two trainable tensors are the same memory."""
    seen: dict[Any, str] = {}
    for index, options in enumerate(groups):
        for name, param in zip(tensor_names(options, index), options["params"], strict=True):
            key = identity(param)
            if key in seen:
                raise ValueError(
                    f"Tensor {name} is a duplicate of tensor {seen[key]}. List each parameter once, as "
                    "model.parameters() does, and tie weights by sharing one Parameter."
                )
            seen[key] = name

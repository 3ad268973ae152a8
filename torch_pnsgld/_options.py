"""Setting and validating a parameter group's options and tensors."""

import math
from typing import Any

import torch

from ._checks import integer, real
from .constraints import Constraint
from .skews import Skew
from .step import is_plain, listed, tensor_names

# Set by `Ensemble` on each stacked parameter: the length of its leading axis of chains.
CHAINS_ATTRIBUTE = "_pnsgld_chains"

SAMPLER_WIDE = (
    "num_data",
    "chains",
    "noise",
    "keep_feasible",
    "adapt_steps",
    "seed",
    "fused",
    "check_finite",
)
# The options that only one of the two optimizers has.
UNSHARED = ("delta", "noise", "keep_feasible", "adapt_steps")
# `torch.distributed.checkpoint` looks for every key of a live group in the checkpoint. So that it opens those
# of format 1, a group of `PNSGLD` holds these newer options only where they are set.
NEWER_DEFAULTS = {"wall": "penalty", "prior_mean": None}


class GroupOptions(dict[str, Any]):
    """A parameter group, in which a newer option that is absent reads as its default."""

    def __missing__(self, name: str) -> Any:
        return NEWER_DEFAULTS[name]


def plain(value: Any) -> Any:
    """Return a NumPy scalar as the Python number that `weights_only=True` can load."""
    return value.item() if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0 else value


def set_lr(options: dict[str, Any], lr: Any) -> None:
    """Set a group's `lr`. A tensor is filled in place, as torch's schedulers do."""
    options["lr"] = options["lr"].fill_(lr) if isinstance(options["lr"], torch.Tensor) else lr


def check_options(options: dict[str, Any]) -> None:
    """Raise unless every option of a group is of the right type and in range."""
    real("lr", options["lr"], at_least=0)
    real("num_data", options["num_data"], above=0)
    real("momentum", options["momentum"], at_least=0, below=1)
    real("weight_decay", options["weight_decay"], at_least=0)
    real("temperature", options["temperature"], at_least=0)
    if "adapt_steps" in options:
        integer("adapt_steps", options["adapt_steps"], at_least=0)
    if options.get("delta") is not None:
        real("delta", options["delta"], above=0)
    if options["chains"] is not None:
        integer("chains", options["chains"], at_least=1)
    integer("seed", options["seed"])
    for name, base, example in (("constraint", Constraint, "L2Ball(1.0)"), ("skew", Skew, "Circulant(1.0)")):
        if options[name] is not None and not isinstance(options[name], base):
            raise TypeError(
                f"{name} must be None or an instance of {name}s.{base.__name__}, such as {name}s.{example}, "
                f"got {options[name]!r}."
            )
        for key, value in options.items():
            if key != name and isinstance(value, base):
                raise ValueError(f"{key}={type(value).__name__}(...) is a {name}. Give it as {name}=.")
    for name, allowed in (("keep_feasible", ()), ("check_finite", ()), ("fused", (None, "triton"))):
        value = options.get(name, True)
        if not any(type(value) is type(each) and value == each for each in (True, False, *allowed)):
            raise TypeError(f"{name} must be one of {(True, False, *allowed)}, got {options[name]!r}.")
    if "prior_mean" in options:
        options["prior_mean"] = listed(options["prior_mean"])
    noise = options.get("noise", "euler")
    if noise not in ("euler", "averaged"):
        raise ValueError(f"noise must be 'euler' or 'averaged', got {noise!r}.")
    if noise == "averaged" and options["momentum"] > 0:
        raise ValueError(
            f"noise='averaged' needs momentum=0, got momentum={options['momentum']}. Use noise='euler', or "
            "give a scheduler that cycles the momentum cycle_momentum=False."
        )
    check_wall(options)


def check_wall(options: dict[str, Any]) -> None:
    """Raise if the wall is unknown, or is a mirror beside an option that needs the penalty."""
    wall = options.get("wall", "penalty")
    if wall not in ("penalty", "reflect"):
        raise ValueError(f"wall must be 'penalty' or 'reflect', got {wall!r}.")
    if wall == "penalty" or options["constraint"] is None:
        return
    for is_set, option, reason in (
        (options["skew"] is not None, f"skew={options['skew']}", "a skew needs an oblique mirror"),
        (options.get("noise") == "averaged", "noise='averaged'", "its shared noise is not mirrored"),
    ):
        if is_set:
            raise ValueError(
                f"wall='reflect' with {option} would change the target: {reason}. Leave that option out, or "
                "use wall='penalty'."
            )
    if options.get("delta") is not None:
        raise ValueError(
            f"delta={options['delta']} is the softness of the penalty, which wall='reflect' does not have. "
            "Leave delta out."
        )


def check_scheduled(options: dict[str, Any]) -> None:
    """Check, cheaply enough for every step, the numbers that a scheduler or the user may have changed."""
    delta = options.get("delta")
    if not (
        0 <= options["lr"] < math.inf
        and 0 <= options["temperature"] < math.inf
        and 0 <= options["weight_decay"] < math.inf
        and (delta is None or (0 < delta < math.inf and options.get("wall") != "reflect"))
        and 0 <= options["momentum"] < 1
    ):
        check_options(options)


def check_tensors(options: dict[str, Any], index: int) -> None:
    """Raise unless the group's tensors can form one vector for each chain."""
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
            raise ValueError(
                f"Tensor {name} is expanded, so its entries share memory. Pass a .clone() of it."
            )
    if len(devices) > 1:
        raise ValueError(
            f"Group {index} has tensors on {sorted(map(str, devices))}. Give each device a group of its own."
        )


def check_distinct(groups: list[dict[str, Any]]) -> None:
    """Raise if a tensor is listed twice, or if two trainable tensors are the same memory."""
    seen: dict[Any, str] = {}
    for index, options in enumerate(groups):
        for name, param in zip(tensor_names(options, index), options["params"], strict=True):
            has_memory = is_plain(param) and param.requires_grad and param.numel() and not param.is_meta
            key = (param.device, param.data_ptr()) if has_memory else id(param)
            if key in seen:
                raise ValueError(
                    f"Tensor {name} is a duplicate of tensor {seen[key]}. List each parameter once, as "
                    "model.parameters() does, and tie weights by sharing one Parameter."
                )
            seen[key] = name

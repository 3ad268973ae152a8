"""Reading `prior_sd`, in any of its forms, as a number or a tensor for each parameter."""

import reprlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...._checks import real
from ..._group import Group
from ..._prior import checked_tensor, paired
from ._state import PRIOR_SD, PRIOR_WEIGHT

Sd = float | Tensor
# What a group holds for several: pairs, since `torch.distributed.checkpoint` would take a mapping apart. The
# key is a name, or a position in the group.
Pairs = tuple[tuple[str | int, Sd], ...]


def _pairs(value: Any) -> Pairs | None:
    if isinstance(value, Mapping):
        return tuple(value.items())
    if isinstance(value, Tensor) and value.ndim:
        return ((0, value),)
    if not isinstance(value, list | tuple):
        return None
    are_pairs = all(isinstance(item, tuple) and len(item) == 2 for item in value)
    return tuple(value) if are_pairs else tuple(enumerate(value))


def check(name: str, value: Any) -> None:
    pairs = _pairs(value)
    if pairs is None and value is not None:
        real(name, value, above=0)
    for key, sd in pairs or ():
        if not (isinstance(sd, Tensor) and sd.ndim):
            real(f"{name}[{key!r}]", sd, above=0)
        elif not sd.is_meta and not ((sd > 0) & sd.isfinite()).all():
            raise ValueError(
                f"{name}[{key!r}] must be positive and finite, but its entries run from {sd.min():g} to "
                f"{sd.max():g}. Clamp them, as in sd.clamp(min=1e-6)."
            )


def stored(value: Any) -> float | Pairs | None:
    pairs = _pairs(value)
    if pairs is None:
        return None if value is None else float(value)
    return tuple((key, _plain(sd)) for key, sd in pairs)


def _plain(sd: Any) -> Sd:
    if not (isinstance(sd, Tensor) and sd.ndim):
        return float(sd)
    return sd.detach() if sd.requires_grad else sd


def has_tensors(value: Any) -> bool:
    return isinstance(value, tuple) and any(isinstance(sd, Tensor) for _, sd in value)


def identity(value: Any) -> object:
    """Return what changes with the option, and can be compared."""
    pairs = _pairs(value)
    return value if pairs is None else [(key, id(sd) if isinstance(sd, Tensor) else sd) for key, sd in pairs]


def sds_of(group: Group) -> list[Sd] | None:
    """Return the checked sd of each trainable tensor, or None for a local prior."""
    given = group.options["prior_sd"]
    if not isinstance(given, tuple):
        return None if given is None else [given] * len(group.params)
    by_key = dict(given)
    if given and all(isinstance(key, int) for key in by_key):
        by_param = paired(list(by_key.values()), group.options["params"], "prior_sd")
        sds = [by_param[param] for param in group.params]
    else:
        sds = _by_name(by_key, group.names)
    chains = group.options["chains"]
    return [
        checked_tensor("prior_sd", sd, param, name, chains) if isinstance(sd, Tensor) else sd
        for sd, param, name in zip(sds, group.params, group.names, strict=True)
    ]


def _by_name(sds: dict[str | int, Sd], names: list[str]) -> list[Sd]:
    missing = [name for name in names if name not in sds]
    if missing:
        raise ValueError(
            f"prior_sd lacks {reprlib.repr(missing)}; its names are {reprlib.repr(list(sds))}. Give "
            "the sampler model.named_parameters(), and prior_sd a number or a tensor for each trainable one."
        )
    return [sds[name] for name in names]


def typical(sd: Any) -> float:
    """Return the root mean square of a tensor's sds, which bounds its steps."""
    if not isinstance(sd, Tensor):
        return sd
    whole = sd.full_tensor() if hasattr(sd, "full_tensor") else sd
    return float(whole.float().square().mean().sqrt()) if whole.numel() else 1.0


def write(group: Group, sds: list[Sd]) -> None:
    """Store each tensor's typical sd s, and for a tensor of sds the weights (s / sd)^2."""
    for entry, sd in zip(group.states, sds, strict=True):
        scale = typical(sd)
        entry[PRIOR_SD].fill_(scale)
        if isinstance(sd, Tensor):
            entry[PRIOR_WEIGHT].copy_(sd).div_(scale).pow_(-2)
        elif has_tensors(group.options["prior_sd"]):
            entry[PRIOR_WEIGHT].fill_(1)
        else:
            entry.pop(PRIOR_WEIGHT, None)

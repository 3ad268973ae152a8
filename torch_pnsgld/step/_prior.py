"""Reading `prior_mean`, in any of its forms, as one tensor for each parameter."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ._shards import is_dtensor, sharded_like

# What a group's option holds once the tensors themselves are in the sampler's state.
INITIAL = "initial"
GIVEN = "given"


def listed(prior_mean: Any) -> Any:
    """Return None, a string, a mapping or a list, which unlike a generator can be read twice."""
    if isinstance(prior_mean, Tensor):
        return [prior_mean]
    if prior_mean is None or isinstance(prior_mean, Mapping) or prior_mean in (INITIAL, GIVEN):
        return prior_mean
    if not isinstance(prior_mean, Iterable) or isinstance(prior_mean, str):
        error = ValueError if isinstance(prior_mean, str) else TypeError
        raise error(
            "prior_mean must be None, 'initial', a mapping from names to tensors or a sequence of tensors, "
            f"got {reprlib.repr(prior_mean)}."
        )
    entries = list(prior_mean)
    is_named = entries and all(type(e) is tuple and len(e) == 2 and isinstance(e[0], str) for e in entries)
    return dict(entries) if is_named else entries


def paired(means: Sequence[Any], params: Sequence[Tensor], argument: str = "prior_mean") -> dict[Tensor, Any]:
    """Match a sequence with all the parameters, or else with the trainable ones."""
    trainable = [param for param in params if param.requires_grad]
    if len(means) not in (len(params), len(trainable)):
        raise ValueError(
            f"{argument} has {len(means)} tensors, but there are {len(trainable)} trainable parameters. Give "
            "one for each, in their order, or a mapping from their names."
        )
    return dict(zip(params if len(means) == len(params) else trainable, means, strict=True))


def given_means(
    options: dict[str, Any], params: Sequence[Tensor], names: Sequence[str]
) -> list[Tensor] | None:
    """Return the checked mean of each trainable parameter, or None if the option holds no tensors."""
    given = listed(options.get("prior_mean"))
    if given is None or isinstance(given, str):
        return None
    if not isinstance(given, Mapping):
        by_param = paired(given, options["params"])
        means = [by_param.get(param) for param in params]
    elif "param_names" not in options:
        raise ValueError(
            "prior_mean is a mapping, but the parameters have no names. Give the sampler "
            "model.named_parameters(), or give prior_mean as a sequence."
        )
    else:
        means = _by_name(given, names)
    return [
        checked_tensor("prior_mean", mean, param, name, options["chains"])
        for mean, param, name in zip(means, params, names, strict=True)
    ]


def _by_name(means: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    missing = [name for name in names if name not in means]
    if missing:
        raise ValueError(
            f"prior_mean lacks {reprlib.repr(missing)}; its names are {reprlib.repr(list(means))}. Give a "
            "tensor for each trainable parameter."
        )
    return [means[name] for name in names]


def checked_tensor(argument: str, mean: Any, param: Tensor, name: str, chains: int | None) -> Tensor:
    if not isinstance(mean, Tensor) or mean.is_complex():
        raise TypeError(f"{argument} must hold real tensors, got {reprlib.repr(mean)} for tensor {name}.")
    if mean.shape not in (param.shape, param.shape[chains is not None :]):
        raise ValueError(
            f"{argument} has shape {tuple(mean.shape)} for tensor {name}, which has shape "
            f"{tuple(param.shape)}. Give tensors of the parameters' shapes, in their order."
        )
    mean = mean.detach()
    whole = mean.full_tensor() if is_dtensor(mean) else mean  # type: ignore[attr-defined]
    if not whole.is_meta and not whole.isfinite().all():
        raise ValueError(f"{argument} must be finite, but that of tensor {name} is not.")
    return sharded_like(whole, param) if is_dtensor(param) else whole

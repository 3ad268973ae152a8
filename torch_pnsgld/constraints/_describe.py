"""A built-in set as JSON and tensors, so that it can be stored without pickle.

A description is `{"format_version": 1, "kind": class name, "arguments": [...]}`, with the constructor's
positional arguments. An argument is null, a whole number, a list, `{"tensor": key}` or another set's
`{"kind", "arguments"}`. A set that holds a user's code has `"arguments": null`.
"""

import inspect
from typing import Any

import torch
from torch import Tensor

from ._base import Constraint
from ._box import Box
from ._composite import Product, Rows
from ._ellipsoid import Ellipsoid
from ._factored import FactoredConstraint
from ._intersection import Intersection
from ._l2_ball import L2Ball
from ._linear import Affine, Halfspace
from ._matrices import NuclearBall, PositiveSemidefinite, SpectralBall
from ._monotone import Monotone
from ._polytope import Polytope
from ._simplex import L1Ball, Simplex

FORMAT_VERSION = 1
# The built-in sets that hold no code of the user's, which is all but `Sublevel`.
_KINDS: tuple[type[Constraint], ...] = (
    Affine,
    Box,
    Ellipsoid,
    Halfspace,
    Intersection,
    L1Ball,
    L2Ball,
    Monotone,
    NuclearBall,
    Polytope,
    PositiveSemidefinite,
    Product,
    Rows,
    Simplex,
    SpectralBall,
)
_KINDS_BY_NAME = {kind.__name__: kind for kind in _KINDS}


def describe(constraint: Constraint) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return a description that JSON can hold, and the float64 CPU tensors that it refers to."""
    tensors: dict[str, Tensor] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, Constraint):
            arguments = encode(_arguments(value)) if type(value) in _KINDS else None
            return {"kind": type(value).__name__, "arguments": arguments}
        if isinstance(value, Tensor):
            key = str(len(tensors))
            tensors[key] = value.detach().cpu().double().clone(memory_format=torch.contiguous_format)
            return {"tensor": key}
        if isinstance(value, (list, tuple)):
            return [encode(entry) for entry in value]
        return value

    return {"format_version": FORMAT_VERSION, **encode(constraint)}, tensors


def rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> Constraint | None:
    """Return the set that `describe` was given, or None if a user's class or a `Sublevel` is part of it."""
    if description["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The stored constraint has format version {description['format_version']}, which is newer than "
            f"this release's {FORMAT_VERSION}. Upgrade torch_pnsgld."
        )

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            return tensors[value["tensor"]]
        kind = _KINDS_BY_NAME.get(value["kind"])
        if kind is None:
            raise ValueError(f"This release has no constraint {value['kind']!r}. Upgrade torch_pnsgld.")
        return kind(*decode(value["arguments"]))

    return None if _holds_code(description) else decode(description)


def _arguments(constraint: Constraint) -> list[Any]:
    """Each built-in set keeps its constructor's arguments as attributes of the same names."""
    arguments: list[Any] = []
    for name, parameter in inspect.signature(type(constraint)).parameters.items():
        if name in ("args", "kwargs"):  # `nn.Module`'s constructor: the set has none of its own
            break
        if parameter.kind is parameter.VAR_POSITIONAL:
            arguments.extend(getattr(constraint, name))
        elif isinstance(constraint, FactoredConstraint) and hasattr(constraint, f"{name}_remainder"):
            arguments.append(constraint._exact(name))
        else:
            arguments.append(getattr(constraint, name))
    return arguments


def _holds_code(value: Any) -> bool:
    if isinstance(value, dict) and "kind" in value:
        return value["arguments"] is None or _holds_code(value["arguments"])
    return isinstance(value, list) and any(map(_holds_code, value))

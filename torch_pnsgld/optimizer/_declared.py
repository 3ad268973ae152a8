"""Layers that declare their weight's set and scale, and the check that no sampler drops such a set."""

import collections
import threading
import weakref
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ..constraints import Box, BoxForm, Constraint, Intersection, SpectralBall

# A sampler sees only tensors, and a mark on one would not survive a copy, a load or sharding. So it asks the
# living layers which tensors they hold now.
_LAYERS: "weakref.WeakSet[DeclaringLayer]" = weakref.WeakSet()
_LOCK = threading.Lock()


class DeclaringLayer(nn.Module):
    """A layer whose guarantee holds while its `weight` is in `weight_set()`."""

    multiplier = 1.0  # of the weight, in the layer's formula

    def __new__(cls, *args: Any, **kwargs: Any) -> "DeclaringLayer":
        layer = super().__new__(cls)
        _register(layer)
        return layer

    def train(self, mode: bool = True) -> "DeclaringLayer":
        _register(self)  # a trace builds its members without `__new__`, and then sets their mode
        return super().train(mode)

    def weight_set(self) -> Constraint | None:
        """Return a new set for one chain's weight, flattened, or None if it is free."""
        return None


def _register(layer: DeclaringLayer) -> None:
    with _LOCK:
        _LAYERS.add(layer)


def lies_within(inner: Constraint | None, outer: Constraint) -> bool:
    """Return whether `inner` is plainly a subset of `outer`, which a layer has declared."""
    if inner is None:
        return False
    if type(inner) is Intersection:
        members: Any = inner.constraints
        return any(lies_within(member, outer) for member in members)
    if type(outer) is SpectralBall:
        is_alike = type(inner) is SpectralBall and inner.shape == outer.shape
        return is_alike and _is_at_most(inner.get_buffer("radius"), outer.radius)
    form = inner.closed_form()
    if type(outer) is Box and isinstance(form, BoxForm):
        return _is_at_most(outer.lower, form.lower) and _is_at_most(form.upper, outer.upper)
    return False


def _is_at_most(low: Tensor, high: Tensor) -> bool:
    return low.is_meta or high.is_meta or bool((low.cpu() <= high.cpu()).all())


def declaring_layers() -> dict[int, list[DeclaringLayer]]:
    """Return the living layers by the id of each tensor that their weight now is, or is computed from."""
    with _LOCK:
        layers = list(_LAYERS)
    by_tensor = collections.defaultdict(list)
    for layer in layers:
        for tensor in _behind_weight(layer):
            by_tensor[id(tensor)].append(layer)
    return by_tensor


def _behind_weight(layer: DeclaringLayer) -> list[Tensor]:
    """Another thread may be building the layer, so its tables may be absent, or growing."""
    own = vars(layer).get("_parameters", {}).copy()
    parametrizations = vars(layer).get("_modules", {}).get("parametrizations", {})
    originals = parametrizations["weight"].parameters() if "weight" in parametrizations else ()
    return [*(tensor for name, tensor in own.items() if name.startswith("weight")), *originals]


def check_declared_sets(params: Sequence[Tensor], names: Sequence[str], given: Constraint | None) -> None:
    """Raise if a group's constraint lets a trainable weight leave a set that one of its layers declares."""
    layers = declaring_layers()
    for name, param in zip(names, params, strict=True):
        for layer in layers.get(id(param), ()) if param.requires_grad else ():
            _check_layer(layer, name, param, given)


def _check_layer(layer: DeclaringLayer, name: str, param: Tensor, given: Constraint | None) -> None:
    declared = layer.weight_set()
    if declared is None:
        return
    kind = type(layer).__name__
    if layer._parameters.get("weight") is not param:
        raise ValueError(
            f"A {kind}'s weight is computed from tensor {name}, so it cannot be kept in that layer's "
            f"{type(declared).__name__}. Remove its parametrization."
        )
    if not lies_within(given, declared):
        raise ValueError(
            f"Tensor {name} is the weight of a {kind}, and must stay in that layer's "
            f"{type(declared).__name__}, but its group has constraint={given!r}. Give the sampler "
            "layer_groups(model) in place of model.parameters()."
        )

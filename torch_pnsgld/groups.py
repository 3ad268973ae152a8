"""Parameter groups that give each layer a constraint of its own."""

import copy
import reprlib
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.utils.parametrize import is_parametrized

from .constraints import Constraint, Intersection
from .ensemble import Ensemble
from .optimizer import DeclaringLayer, lies_within

__all__ = ["layer_groups"]

Selector = str | type[nn.Module] | tuple[type[nn.Module], ...]
Setting = Constraint | Mapping[str, Any] | None
Rule = Setting | Callable[[torch.Size], Setting]


class _Use(NamedTuple):
    """One place where a model holds a parameter. A tied parameter has several."""

    name: str
    layer: nn.Module
    shape: torch.Size  # of one chain


def layer_groups(model: nn.Module, rules: Mapping[Selector, Rule] | None = None) -> list[dict[str, Any]]:
    """Return named parameter groups: one for each tensor with a set or a rule, then one for the rest.

    The sets that the model's `layers` declare always hold, and a rule can only add to them. The first rule
    that selects a tensor applies. A tied tensor is listed once, and must satisfy the constraints of all its
    layers. A frozen tensor keeps its group, which rests until it is unfrozen.

    Args:
        model: a model or an `Ensemble`.
        rules: from selectors to rules.

            A selector is a layer type or a tuple of them, which selects those layers' weights but not their
            biases, or a pattern of parameter names such as `"head.*"`.

            A rule is a constraint, a dict of a group's options, `None` to leave the tensor with the rest, or
            a function from the tensor's shape, without the chain axis, to one of those.

    Examples:
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))
        >>> groups = layer_groups(model, {nn.Linear: lambda shape: constraints.SpectralBall(1.0, shape)})
        >>> [group["param_names"] for group in PNSGLD(groups, lr=0.01, num_data=100).param_groups]
        [['0.weight'], ['2.weight'], ['0.bias', '2.bias']]
    """
    rules = {} if rules is None else rules
    _check_arguments(model, rules)
    _refuse_computed_weights(model, rules)
    uses = _uses(model)
    for selector in rules:
        if not any(_selects(selector, use) for places in uses.values() for use in places):
            names = [use.name for places in uses.values() for use in places]
            remedy = f"Remove it, or match one of {reprlib.repr(names)}."
            raise ValueError(f"rules: {selector!r} selects no parameter, so its rule would be lost. {remedy}")
    groups = []
    rest = []
    for param, places in uses.items():
        options = _options(places, rules)
        if options:
            groups.append({**options, "params": [(places[0].name, param)]})
        else:
            rest.append((places[0].name, param))
    return [*groups, {"params": rest}] if rest else groups


def _check_arguments(model: Any, rules: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {reprlib.repr(model)}. Pass the model itself.")
    if not isinstance(rules, Mapping):
        got = reprlib.repr(rules)
        raise TypeError(f"rules must be a dict such as {{nn.Linear: L2Ball(3.0)}}, got {got}.")
    for selector in rules:
        kinds = selector if isinstance(selector, tuple) else (selector,)
        if not isinstance(selector, str) and not all(isinstance(kind, type) for kind in kinds):
            raise TypeError(f"A key of rules must be a layer type, a tuple or a pattern, got {selector!r}.")


def _refuse_computed_weights(model: nn.Module, rules: Mapping[Selector, Rule]) -> None:
    """A bound on the tensors behind a computed weight would not bound the weight."""
    for prefix, layer, _ in _layers(model, "", 0):
        if is_parametrized(layer, "weight") or isinstance(vars(layer).get("weight"), torch.Tensor):
            use = _Use(f"{prefix}weight", layer, torch.Size())
            if _declared_set(use) is not None:
                raise ValueError(
                    f"{use.name} is computed from other tensors, so it cannot be kept in the set that its "
                    f"{type(layer).__name__} declares. Remove its parametrization."
                )
            if next((rule for key, rule in rules.items() if _selects(key, use)), None) is not None:
                raise ValueError(
                    f"{use.name} is computed from other tensors, so it cannot be constrained. Remove its "
                    f"parametrization, or put the rule {{'{prefix}*': None}} first."
                )


def _uses(model: nn.Module) -> dict[nn.Parameter, list[_Use]]:
    uses: dict[nn.Parameter, list[_Use]] = {}
    for prefix, layer, chain_axes in _layers(model, "", 0):
        for name, param in layer.named_parameters(recurse=False, remove_duplicate=False):
            if nn.parameter.is_lazy(param):
                raise ValueError(f"Tensor {prefix}{name} is lazy and has no shape yet. Run one batch first.")
            uses.setdefault(param, []).append(_Use(prefix + name, layer, param.shape[chain_axes:]))
    return uses


def _layers(module: nn.Module, prefix: str, chain_axes: int) -> Iterator[tuple[str, nn.Module, int]]:
    if isinstance(module, Ensemble):  # it stands in for the model whose tensors it shares
        module = module._runner.model
        chain_axes = chain_axes + 1
    yield prefix, module, chain_axes
    for name, child in module._modules.items():
        if child is not None:
            yield from _layers(child, f"{prefix}{name}.", chain_axes)


def _selects(selector: Selector, use: _Use) -> bool:
    if isinstance(selector, str):
        return fnmatchcase(use.name, selector)
    return isinstance(use.layer, selector) and "weight" in use.name.rpartition(".")[2]


def _options(places: list[_Use], rules: Mapping[Selector, Rule]) -> dict[str, Any]:
    """Merge what the layers and the rules say about each use of one parameter."""
    chosen = {next((key for key in rules if _selects(key, use)), None) for use in places}
    settings = [_evaluate(rule, places[0]) for key, rule in rules.items() if key in chosen]
    options = {key: value for setting in reversed(settings) for key, value in setting.items()}
    sets = [setting["constraint"] for setting in settings if setting.get("constraint") is not None]
    for declared in filter(None, map(_declared_set, places)):
        if not any(lies_within(given, declared) for given in sets):
            sets.append(declared)
    if sets:  # each group gets its own copy, which the sampler moves to that group's device and dtype
        options["constraint"] = copy.deepcopy(sets[0] if len(sets) == 1 else Intersection(*sets))
    return options


def _declared_set(use: _Use) -> Constraint | None:
    is_weight = use.name.rpartition(".")[2] == "weight"
    return use.layer.weight_set() if is_weight and isinstance(use.layer, DeclaringLayer) else None


def _evaluate(rule: Rule, use: _Use) -> dict[str, Any]:
    try:
        setting = rule(use.shape) if callable(rule) and not isinstance(rule, Constraint) else rule
        if isinstance(setting, Constraint):
            setting = {"constraint": setting}
        if isinstance(setting, Mapping) and isinstance(setting.get("constraint"), Constraint):
            setting["constraint"]._check_size(use.shape.numel())
    except ValueError as error:
        raise ValueError(f"The rule for {use.name}, of shape {tuple(use.shape)}, failed: {error}") from error
    if setting is not None and not isinstance(setting, Mapping):
        raise TypeError(
            f"The rule for {use.name} must give a constraint, a dict of options or None, got "
            f"{reprlib.repr(setting)}."
        )
    return dict(setting or {})

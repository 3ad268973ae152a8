"""A second model on the same tensors, whose mode, parameters and attributes can change on their own."""

import contextlib
import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Container, Iterator, Mapping
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from ._listener import Listener
from ._runner import Runner

# Where a module keeps its parameters, buffers, children and hooks.
_TABLES = {name for name, value in vars(nn.Module()).items() if isinstance(value, dict | set)}
_NEVER_COPIED = (FunctionType, ModuleType)


def twinning(model: nn.Module, tensors: Mapping[int, Tensor] | None = None) -> Callable[[Any], Any]:
    """Return a function that maps the model, or a function that holds it, to its twin.

    The twin has new, uncompiled modules, in eval mode. `tensors` replaces some of the model's own, by id.
    Unlike `deepcopy`, it shares whatever does not lead back to the model, such as a tokenizer or a lock, and
    it follows closures, so that a hook that has captured `self` works on the twin.
    """
    new: dict[int, Any] = dict(tensors or {})
    originals = []
    for module in _modules_and_runners(model):
        if id(module) in new or _uncompiled(module) is not module:
            continue
        if isinstance(module, torch.jit.ScriptModule):
            _copy_scripted(module, new)
        else:
            new[id(module)] = object.__new__(type(module))
            originals.append(module)
    new |= {id(module): new[id(_uncompiled(module))] for module in _modules_and_runners(model)}
    followed = set(new) if tensors else ()  # a helper object that holds a layer must then hold the twin's

    def rebound(value: Any, is_table: bool = False) -> Any:
        opened = None if id(value) in new else _open(value, followed)
        if opened:
            new[id(value)] = value  # it may hold itself
            contents, build = opened
            replaced = [rebound(item) for item in contents]
            if is_table or any(a is not b for a, b in zip(contents, replaced, strict=True)):
                new[id(value)] = build(replaced)
        return new.get(id(value), value)

    for module in originals:
        state = vars(module).copy()
        state.pop("_compiled_call_impl", None)
        vars(new[id(module)]).update({name: rebound(value, name in _TABLES) for name, value in state.items()})
        hooks = vars(new[id(module)]).get("_forward_pre_hooks", {})
        for key in [key for key, hook in hooks.items() if isinstance(hook, Listener)]:
            del hooks[key]
    new[id(model)].eval()
    return rebound


def _modules_and_runners(model: nn.Module) -> Iterator[Any]:
    """Yield the modules, and the runner of each `Ensemble` among them with the model that it hides."""
    for module in model.modules():
        yield module
        runner = vars(module).get("_runner")
        if isinstance(runner, Runner):
            yield from (runner, runner.model)


def _uncompiled(module: Any) -> Any:
    return _uncompiled(module._orig_mod) if type(module).__name__ == "OptimizedModule" else module


def _copy_scripted(script: nn.Module, new: dict[int, Any]) -> None:
    """TorchScript keeps its tables in C++, where only `deepcopy` reaches."""
    for old, copied in zip(script.modules(), copy.deepcopy(script).modules(), strict=True):
        new[id(old)] = copied
        for table in ("_parameters", "_buffers"):
            for name, tensor in getattr(old, table).items():
                getattr(copied, table)[name] = new.get(id(tensor), tensor)


def _open(value: Any, followed: Container[int]) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """Return what `value` holds, and a function that makes another like it of such contents.

    Containers and callables are opened, and other objects only if an attribute's id is `followed`.
    """
    kind = type(value)
    if kind in (list, tuple, set):
        return list(value), kind
    if kind in (dict, OrderedDict):
        return list(value.values()), lambda items: kind(zip(value, items, strict=True))
    if kind is MethodType:
        return [value.__func__, value.__self__], lambda items: MethodType(*items)
    if kind is functools.partial:
        return [value.func, value.args, value.keywords], lambda f: functools.partial(f[0], *f[1], **f[2])
    if kind is FunctionType and value.__closure__:
        return list(value.__closure__), functools.partial(_with_cells, value)
    if kind is CellType:
        with contextlib.suppress(ValueError):  # it is empty
            return [value.cell_contents], lambda items: CellType(*items)
    attributes = getattr(value, "__dict__", None) if followed and kind not in _NEVER_COPIED else None
    if type(attributes) is dict and any(id(item) in followed for item in attributes.values()):
        return [attributes], functools.partial(_with_attributes, value)
    return None


def _with_attributes(value: Any, attributes: list[dict[str, Any]]) -> Any:
    other = copy.copy(value)
    vars(other).update(attributes[0])
    return other


def _with_cells(function: FunctionType, cells: list[CellType]) -> FunctionType:
    other = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, tuple(cells))
    other.__kwdefaults__ = function.__kwdefaults__
    return other

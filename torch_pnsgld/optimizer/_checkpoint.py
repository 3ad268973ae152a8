"""The sampler's checkpoint format.

It is torch's `{"state", "param_groups"}`. All else lives inside each group, because
`torch.distributed.checkpoint` drops other top-level keys. A constraint or a skew is saved as the tuple
`(kind, state_dict)`: that tool keeps a tuple whole, so a sampler can load a skew that it was not built with.

Version 2 adds `AdaptivePNSGLD`, `wall` and `prior_mean`, and softens a default `delta` that is unstable.
Version 3 adds `FisherPNSGLD`, and only its groups have that number. An older group is valid as it is, and
keeps its number, so that it goes on with the wall that it had.
Version 4 gives `FisherPNSGLD` its frames, `rank`, `weight_decay`, `wall=None` and a plan that can change in
mid-run. Its groups of version 3 are upgraded as they load.
"""

import collections
import copy
from typing import Any

import torch
from torch import Tensor, nn

from .. import skews
from ..skews import BuiltinSkew
from ..step import GROUP_STATE, Group, Slot, exploration, is_plain, tensor_names
from ..step.dynamics import Dynamics

FORMAT_VERSION = 4

# `torch.distributed.checkpoint` looks for every key of a live group in the checkpoint. So that it opens those
# of format 1, a group of `PNSGLD` holds these newer options only where they are set.
NEWER_DEFAULTS = {"wall": "penalty", "prior_mean": None}


class GroupOptions(dict[str, Any]):
    """A parameter group, in which a newer option that is absent reads as its default."""

    def __missing__(self, name: str) -> Any:
        return NEWER_DEFAULTS[name]


def plain(value: Any) -> Any:
    """Return a NumPy scalar as the Python number that `weights_only=True` can load."""
    is_numpy_scalar = type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0
    return value.item() if is_numpy_scalar else value


def shapes(options: dict[str, Any]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(param.shape) for param in options["params"])


def unshared(state: dict[Tensor, Any]) -> dict[Tensor, Any]:
    """Return the state with no views of larger tensors. pickle would store all of one for each view of it."""

    def own(value: Any) -> Any:
        is_view = (
            isinstance(value, Tensor) and is_plain(value) and value.untyped_storage().nbytes() > value.nbytes
        )
        return value.clone() if is_view else value

    entries = {param: {key: own(value) for key, value in entry.items()} for param, entry in state.items()}
    return collections.defaultdict(dict, entries)


def pack(groups: list[dict[str, Any]], packed: dict[str, Any]) -> dict[str, Any]:
    """Turn the result of `Optimizer.state_dict` into tensors and plain values."""
    state = {}
    for options, saved in zip(groups, packed["param_groups"], strict=True):
        saved.update({key: plain(value) for key, value in saved.items()}, shapes=shapes(options))
        for name in ("constraint", "skew"):
            module = options[name]
            if module is not None:
                saved[name] = _kind(module), copy.deepcopy(dict(module.state_dict()))
        for key in saved["params"]:
            # torch.distributed.checkpoint refuses a parameter whose state is empty.
            state[key] = {**packed["state"].get(key, {}), "step": options["step"]}
    return {"state": state, "param_groups": packed["param_groups"]}


# A checked group's options, with a new constraint and skew, and the state of each of its tensors.
Unpacked = tuple[dict[str, Any], dict[Tensor, dict[str, Tensor]]]


def unpack(kind: type[Dynamics], groups: list[dict[str, Any]], checkpoint: dict[str, Any]) -> list[Unpacked]:
    """Check a checkpoint against the sampler's groups, and read it. Nothing is changed."""
    saved_groups = checkpoint.get("param_groups")
    if not saved_groups or "state" not in checkpoint or any("format_version" not in g for g in saved_groups):
        raise ValueError(
            "This is not a PNSGLD checkpoint: it has no param_groups with a format_version. Pass what the "
            "sampler's state_dict() returned; after another optimizer, load only the model's weights."
        )
    version = max(saved["format_version"] for saved in saved_groups)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}. Upgrade torch_pnsgld."
        )
    _require_equal("number of parameter groups", len(saved_groups), len(groups))
    pairs = enumerate(zip(groups, saved_groups, strict=True))
    return [_unpack_group(kind, own, saved, checkpoint["state"], index) for index, (own, saved) in pairs]


def reuse_modules(old_groups: list[dict[str, Any]], unpacked: list[Unpacked]) -> None:
    """Load the saved values into the user's own constraint and skew objects, where they fit."""
    loaded: set[int] = set()
    for old, (new, _) in zip(old_groups, unpacked, strict=True):
        for name in ("constraint", "skew"):
            module = old[name]
            saved = new[name]
            if module is None or saved is None or _layout(module) != _layout(saved):
                continue
            if id(module) not in loaded:
                module.load_state_dict(saved.state_dict(), assign=True)
                loaded.add(id(module))
            if _same_values(module.state_dict(), saved.state_dict()):  # groups may share an object
                new[name] = module


def _unpack_group(
    kind: type[Dynamics], options: dict[str, Any], saved: dict[str, Any], state: dict[Any, Any], index: int
) -> Unpacked:
    saved = GroupOptions(saved)
    kind.upgrade(saved, options)
    missing = _missing(kind, saved)
    if missing:
        for other in Dynamics.__subclasses__():
            if not _missing(other, saved):
                _require_equal("kind of sampler", other.optimizer, kind.optimizer)
        raise ValueError(f"Group {index} of the checkpoint lacks {missing}, so the checkpoint is damaged.")
    _require_equal(f"number of tensors in group {index}", len(saved["params"]), len(options["params"]))
    names = tensor_names(options, index)
    for name, saved_shape, shape in zip(names, saved["shapes"], shapes(options), strict=True):
        _require_equal(f"shape of tensor {name}", tuple(saved_shape), shape)
    for key, option in kind.declared.items():
        if option.is_structural and (key, options[key]) != ("wall", None):  # None has asked for no wall
            _require_equal(key, saved[key], options[key])
    if saved["prior_mean"] is None:  # else a checkpoint from before this option would drop it in silence
        _require_equal("prior_mean", None, options["prior_mean"])
    for key in kind.progress_type.names():
        if isinstance(saved.get(key), Tensor) and key in options:
            _require_equal(f"shape of the {key} of group {index}", saved[key].shape, options[key].shape)

    kept = [key for key, option in kind.declared.items() if option.is_kept_on_load]
    kept += ["params", "param_names"]
    new = GroupOptions(copy.deepcopy({key: saved[key] for key in saved if key not in kept}))
    new.update({key: options[key] for key in kept if key in options})
    new["constraint"] = _read_module(f"constraint of group {index}", new["constraint"], options["constraint"])
    new["skew"] = _read_skew(f"skew of group {index}", new["skew"], options["skew"])
    if not exploration.has_schedule(options):  # the phase would never end
        exploration.stop(new)
    kind.check(new)
    if any(param.requires_grad for param in new["params"]):
        kind(Group(new, index)).backends  # noqa: B018 (it raises if the group cannot take a step)

    tensors: dict[Tensor, dict[str, Tensor]] = {}
    for name, key, param in zip(names, saved["params"], options["params"], strict=True):
        slots = dict.fromkeys(GROUP_STATE, Slot()) | kind.slots(new, param)
        tensors[param] = {}
        for slot, value in state.get(key, {}).items():
            # A frozen tensor keeps its metric while the options change.
            if slot in slots and (param.requires_grad or slot not in kind.optional_state):
                shape = tuple(slots[slot].shape or param.shape)
                _require_equal(f"shape of the {slot} of tensor {name}", tuple(value.shape), shape)
            if slot in slots or slot in kind.optional_state:
                tensors[param][slot] = value.detach().clone(memory_format=torch.contiguous_format)
    return new, tensors


def _missing(kind: type[Dynamics], saved: dict[str, Any]) -> list[str]:
    """Return the keys that a saved group of this dynamics has, and this one lacks."""
    options = [key for key, option in kind.declared.items() if not option.is_kept_on_load]
    required = ("params", "shapes", *options, *kind.progress_type.defaults())
    return [key for key in required if key not in saved and key not in NEWER_DEFAULTS]


def _read_module(what: str, saved: Any, module: nn.Module | None) -> nn.Module | None:
    """Return a copy of `module` that holds the saved values."""
    _require_equal(f"kind of {what}", saved and saved[0], None if module is None else _kind(module))
    if module is None:
        return None
    state = saved[1]
    _require_equal(f"layout of the {what}", _shapes_in(state), _shapes_in(module.state_dict()))
    module = copy.deepcopy(module)
    module.load_state_dict(state, assign=True)
    return module


def _read_skew(what: str, saved: Any, skew: nn.Module | None) -> nn.Module | None:
    """A skew leaves the target alone, so it is restored like `lr`, unless only the user can build it."""
    if saved is None:
        return None
    builtin = getattr(skews, saved[0], None)
    is_users_namesake = skew is not None and _kind(skew) == saved[0] and type(skew) is not builtin
    if isinstance(builtin, type) and issubclass(builtin, BuiltinSkew) and not is_users_namesake:
        skew = builtin._blank(saved[1])
    return _read_module(what, saved, skew)


def _kind(module: nn.Module) -> str:
    """Return the class names of a module and of the modules within it, such as `Rows(L2Ball)`."""
    inner = ", ".join(_kind(child) for child in module.children())
    return f"{type(module).__name__}({inner})" if inner else type(module).__name__


def _shapes_in(state: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value.shape) if isinstance(value, Tensor) else None for key, value in state.items()}


def _layout(module: nn.Module) -> tuple[type, dict[str, Any]]:
    return type(module), _shapes_in(module.state_dict())


def _same_values(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_same_values(first[key], second[key]) for key in first)
    return torch.equal(first, second.to(first)) if isinstance(first, Tensor) else bool(first == second)


def _require_equal(what: str, saved: Any, own: Any) -> None:
    if saved != own:
        raise ValueError(
            f"The checkpoint does not fit: the {what} is {saved} in the checkpoint and {own} in this "
            "sampler. Build the sampler as it was built when it was saved."
        )

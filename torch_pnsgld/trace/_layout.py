"""Which named tensors make up each group's vector x, and which set that vector belongs in."""

import copy
import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._memory import require_memory
from .._stacked import sharing
from ..constraints import Constraint
from ..ensemble import Ensemble
from ..optimizer import Sampler
from ..step import is_dtensor, is_plain

_FINGERPRINT_ENTRIES = 256
_LARGEST_COPIED = 2**14  # entries
_SOFTEST_MIRROR = 1.5  # the delta / eta at which dropping and reflecting err alike on a truncated Gaussian
# What torch.compile, checkpoint_wrapper and FSDP call the module that they wrap.
_WRAPPED = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")


@dataclass
class GroupLayout:
    """One parameter group. A loaded group may have a `kind` of constraint without the constraint itself."""

    shapes: dict[str, tuple[int, ...]]  # of one chain's tensors
    dtype: torch.dtype
    kind: str | None = None
    constraint: Constraint | None = None
    device: torch.device | str = "cpu"  # where the constraint works
    keep_feasible: bool = False  # whether the model held P(x), and not x
    mirrors: bool = False  # whether the penalty's step was a reflection in the wall
    shared: Sequence[list[float]] = ()  # fingerprints of the constraint's tensors that were not copied

    def hold(self, constraint: Constraint, device: torch.device | str) -> None:
        """Keep a copy of the constraint. A tensor as large as a model, such as a ball's centre, is shared."""
        self.kind = type(constraint).__name__
        self.device = device
        shared = {id(buffer): buffer for buffer in constraint.buffers() if buffer.numel() > _LARGEST_COPIED}
        self.shared = [fingerprint(buffer) for buffer in shared.values()]
        self.constraint = copy.deepcopy(constraint, shared).to(device, self.dtype)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Cut `[..., d]` into its named tensors, `[..., *shape]`."""
        pieces = x.split_with_sizes([math.prod(shape) for shape in self.shapes.values()], dim=-1)
        pairs = zip(self.shapes.items(), pieces, strict=True)
        return {name: piece.reshape((*x.shape[:-1], *shape)) for (name, shape), piece in pairs}

    def contains(self, x: Tensor) -> Tensor:
        if self.kind is None:
            return torch.ones(x.shape[:-1], dtype=torch.bool, device=x.device)
        return self._on_rows(self._require_constraint()._contains_draw, x)

    def project(self, x: Tensor) -> Tensor:
        return x if self.kind is None else self._on_rows(self._require_constraint().project, x)

    @torch.no_grad()
    def _on_rows(self, method: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Call the constraint as the sampler does: on a matrix, on the parameters' device."""
        return method(x.flatten(0, -2).to(self.device)).to(x.device).unflatten(0, x.shape[:-1])

    def _require_constraint(self) -> Constraint:
        if self.constraint is None:
            raise ValueError(
                f"The constraint {self.kind} holds code of your own, which a trace does not store. Pass it: "
                "Trace.load(directory, constraint=...). Without it, only the method 'drop' works."
            )
        return self.constraint


@dataclass
class Layout:
    chains: int
    groups: list[GroupLayout]
    # Fingerprints of the model's tensors that the draws do not hold.
    unsampled: dict[str, list[float]] = field(default_factory=dict)
    num_data: float | None = None
    planned_steps: int | None = None

    @classmethod
    def of(cls, sampler: Sampler, model: nn.Module | None) -> "Layout":
        """Describe the sampler as it is now, with a copy of each constraint."""
        chains = sampler.param_groups[0]["chains"]
        groups = []
        for options, names in zip(sampler.param_groups, _names(sampler, model), strict=True):
            params = {name: p for name, p in zip(names, options["params"], strict=True) if p.requires_grad}
            shapes = {name: tuple(p.shape[1:] if chains else p.shape) for name, p in params.items()}
            dtype = functools.reduce(torch.promote_types, (p.dtype for p in params.values()), torch.float32)
            group = GroupLayout(shapes, dtype)
            if params and options["constraint"] is not None:
                group.hold(options["constraint"], next(iter(params.values())).device)
                group.keep_feasible = options.get("keep_feasible", False)
                group.mirrors = _mirrors(options)
            groups.append(group)
        recorded = {name for group in groups for name in group.shapes} | saved_buffers(model).keys()
        others = {name: t for name, t in named_tensors(model).items() if name not in recorded}
        unsampled = {name: fingerprint(tensor) + _checksum(tensor) for name, tensor in others.items()}
        return cls(chains or 1, groups, unsampled, sampler.num_data, sampler.planned_steps)

    def complete_from(self, live: "Layout") -> None:
        """Fill in the constraints that could not be stored."""
        for stored, group in zip(self.groups, live.groups, strict=True):
            if stored.constraint is None and stored.kind == group.kind:
                stored.constraint = group.constraint
                stored.device = group.device

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for group in self.groups for name, shape in group.shapes.items()}

    def split(self, iterates: Sequence[Tensor]) -> dict[str, Tensor]:
        pieces = (group.split(x) for group, x in zip(self.groups, iterates, strict=True))
        return {name: tensor for piece in pieces for name, tensor in piece.items()}

    def require_room(self, draws: int, remedy: str, copies: int = 1) -> None:
        """Raise unless copies of this many draws of every chain fit in the CPU's memory."""
        nbytes = self.chains * draws * sum(group.size * group.dtype.itemsize for group in self.groups)
        require_memory(copies * nbytes, f"A copy of the {draws} draws", remedy)

    def difference(self, other: "Layout") -> str | None:
        """Say how the tensors of `other` differ from these, if they do."""
        pairs = itertools.zip_longest(self._entries(), other._entries(), fillvalue="nothing")
        return next((f"{theirs} in place of {ours}" for ours, theirs in pairs if ours != theirs), None)

    def has_constraints_of(self, other: "Layout") -> bool:
        return all(
            ours.kind == theirs.kind
            and (not ours.shared or ours.shared == theirs.shared)
            and _same_state(ours.constraint, theirs.constraint)
            for ours, theirs in zip(self.groups, other.groups, strict=True)
        )

    def _entries(self) -> list[str]:
        tensors = ((*item, index) for index, group in enumerate(self.groups) for item in group.shapes.items())
        lines = [f"tensor {name!r} of shape {shape} in group {index}" for name, shape, index in tensors]
        return [*lines, f"{len(self.groups)} group(s)"]


def fingerprint(tensor: Tensor) -> list[float]:
    """Return a few entries, by which to know a tensor again. One that is not plain and dense gives none."""
    if not _is_readable(tensor):
        return []
    step = tensor.numel() // _FINGERPRINT_ENTRIES + 1
    if sharing.is_shared(tensor):  # flattening it would make a copy for each chain
        row = tensor[0].flatten()
        entries = row[torch.arange(0, tensor.numel(), step, device=row.device) % max(len(row), 1)]
    else:
        entries = tensor.detach().flatten()[::step]
    return entries.real.to(torch.float32).tolist()


def is_unchanged(tensor: Tensor, known: list[float]) -> bool:
    """Say whether `Layout.unsampled` describes this tensor, or the same one in another dtype."""
    entries = fingerprint(tensor)
    stored = known[: len(entries)]
    checksum = known[len(entries) :]  # older traces have none
    if len(stored) != len(entries) or len(checksum) not in (0, 2):
        return False
    if checksum[:1] == [tensor.itemsize] and checksum != _checksum(tensor):
        return False
    rounded = torch.tensor(stored, device="cpu").to(tensor.dtype).real.float().tolist()
    return repr(entries) in (repr(stored), repr(rounded))  # by their text, NaN equals NaN


def _checksum(tensor: Tensor) -> list[float]:
    """Return the size of an entry, and the sum of the entries' bits, which is the same on any device."""
    if not _is_readable(tensor):
        return []
    word = {1: torch.int8, 2: torch.int16}.get(tensor.itemsize, torch.int32)
    copies = len(tensor) if sharing.is_shared(tensor) else 1
    distinct = tensor[0] if copies > 1 else tensor.detach()
    total = distinct.flatten().contiguous().view(word).sum(dtype=word)
    return [tensor.itemsize, int(total.expand(copies).sum(dtype=word))]


def _is_readable(tensor: Tensor) -> bool:
    is_ordinary = is_plain(tensor) or isinstance(tensor, sharing.SharedParameter)
    return is_ordinary and not tensor.is_meta and tensor.layout is torch.strided


def unwrap_model(model: nn.Module | None) -> nn.Module | None:
    """Return the model inside `torch.compile` and data-parallel wrappers, whose names have no prefix."""
    if model is None:
        return None
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module or None, got a {type(model).__name__}.")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrap_model(model.module)
    is_compiled = "_orig_mod" in model._modules and not isinstance(model, Ensemble)
    return unwrap_model(model._modules["_orig_mod"]) if is_compiled else model


def plain_name(name: str) -> str:
    """Return the name that a tensor has in the model without wrappers around its submodules."""
    return ".".join(word for word in name.split(".") if word not in _WRAPPED)


def named_tensors(model: nn.Module | None) -> dict[str, Tensor]:
    """Return the model's parameters and buffers under their plain names."""
    named = () if model is None else itertools.chain(model.named_parameters(), model.named_buffers())
    return {plain_name(name): tensor for name, tensor in named}


def saved_buffers(model: nn.Module | None) -> dict[str, Tensor]:
    """Return the buffers that each draw keeps: those that the model would save. The others are caches."""
    if model is None:
        return {}
    by_id: dict[int, tuple[str, Tensor]] = {}  # a tied buffer keeps its first name
    for path, module in model.named_modules():
        for key, buffer in module._buffers.items():
            if buffer is None or key in module._non_persistent_buffers_set:
                continue
            if buffer.layout is torch.strided and not is_dtensor(buffer):
                by_id.setdefault(id(buffer), (plain_name(f"{path}.{key}" if path else key), buffer))
    return dict(by_id.values())


def sampled_tensors(sampler: Sampler, model: nn.Module | None) -> dict[str, Tensor]:
    """Return the sampler's own tensors, under the names of their draws."""
    pairs = zip(sampler.param_groups, _names(sampler, model), strict=True)
    return {name: p for options, names in pairs for name, p in zip(names, options["params"], strict=True)}


def _mirrors(options: dict[str, Any]) -> bool:
    """With delta = eta the penalty moves x by 2 (P(x) - x). Momentum and averaged noise blur that step."""
    delta = options.get("delta")
    eta = float(options["lr"]) / options["num_data"]
    is_plain_step = not options["momentum"] and options.get("noise") == "euler"
    return delta is not None and is_plain_step and delta < _SOFTEST_MIRROR * eta


def _names(sampler: Sampler, model: nn.Module | None) -> list[list[str]]:
    """Name each tensor as the model does, else as the sampler does, else by its position."""
    known = {} if model is None else {id(p): name for name, p in model.named_parameters()}
    if model is not None and not any(id(p) in known for g in sampler.param_groups for p in g["params"]):
        raise ValueError(
            f"The sampler has none of the parameters of model, a {type(model).__name__}. Pass the model "
            "whose parameters() the sampler was given."
        )
    positions = map(str, itertools.count())
    names = []
    for group in sampler.param_groups:
        numbers = [next(positions) for _ in group["params"]]
        pairs = zip(group["params"], group.get("param_names") or numbers, strict=True)
        names.append([plain_name(known.get(id(p), name)) for p, name in pairs])
    name, uses = Counter(itertools.chain(*names)).most_common(1)[0]
    if uses > 1:
        raise ValueError(
            f"{uses} tensors are named {name!r}. Give the sampler distinct names, or pass a model that holds "
            "them all, such as an nn.ModuleDict."
        )
    return names


def _same_state(first: nn.Module | None, second: nn.Module | None) -> bool:
    if first is None or second is None:  # a user's own constraint, as loaded from disk
        return True
    states = first.state_dict(), second.state_dict()
    ours, theirs = ({key: t.cpu().float() for key, t in s.items() if isinstance(t, Tensor)} for s in states)
    return ours.keys() == theirs.keys() and all(torch.equal(ours[key], theirs[key]) for key in ours)

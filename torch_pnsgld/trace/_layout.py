"""Which named tensors make up each group's vector x, and which set that vector belongs in."""

import copy
import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ..constraints import Constraint
from ..optimizer import PNSGLD
from ..step._group import is_plain

_SKETCHED_ENTRIES = 256


@dataclass
class Block:
    """One parameter group. A loaded block may have a `kind` of constraint without the constraint itself."""

    shapes: dict[str, tuple[int, ...]]  # of one chain's tensors
    dtype: torch.dtype
    kind: str | None = None
    constraint: Constraint | None = None
    device: torch.device | str = "cpu"  # where the constraint works

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Cut `[..., d]` into its named tensors, `[..., *shape]`."""
        parts = x.split_with_sizes([math.prod(shape) for shape in self.shapes.values()], dim=-1)
        return {
            name: part.reshape((*x.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def contains(self, x: Tensor) -> Tensor:
        if self.kind is None:
            return torch.ones(x.shape[:-1], dtype=torch.bool)
        return self._on_rows(self._require_constraint()._contains_draw, x)

    def project(self, x: Tensor) -> Tensor:
        return x if self.kind is None else self._on_rows(self._require_constraint().project, x)

    @torch.no_grad()
    def _on_rows(self, method: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Call the constraint as the sampler does: on a matrix, on the parameters' device."""
        return method(x.flatten(0, -2).to(self.device)).cpu().unflatten(0, x.shape[:-1])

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
    blocks: list[Block]
    unsampled: dict[str, list[float]] = field(
        default_factory=dict
    )  # sketches of the model's other parameters

    @classmethod
    def of(cls, sampler: PNSGLD, model: nn.Module | None) -> "Layout":
        """Describe the sampler as it is now, with a copy of each constraint."""
        chains = sampler.param_groups[0]["chains"]
        blocks = []
        for group, names in zip(sampler.param_groups, _names(sampler, model), strict=True):
            params = {name: p for name, p in zip(names, group["params"], strict=True) if p.requires_grad}
            block = Block(
                {name: tuple(p.shape[1:] if chains else p.shape) for name, p in params.items()},
                functools.reduce(torch.promote_types, (p.dtype for p in params.values()), torch.float32),
            )
            if params and group["constraint"] is not None:
                block.kind = type(group["constraint"]).__name__
                block.device = next(iter(params.values())).device
                block.constraint = copy.deepcopy(group["constraint"]).to(block.device, block.dtype)
            blocks.append(block)
        sampled = {name for block in blocks for name in block.shapes}
        named = () if model is None else model.named_parameters()
        return cls(chains or 1, blocks, {name: sketch(p) for name, p in named if name not in sampled})

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for block in self.blocks for name, shape in block.shapes.items()}

    def split(self, iterates: Sequence[Tensor]) -> dict[str, Tensor]:
        parts = (block.split(x) for block, x in zip(self.blocks, iterates, strict=True))
        return {name: tensor for part in parts for name, tensor in part.items()}

    def difference(self, other: "Layout") -> str | None:
        """Say how the tensors of `other` differ from these, if they do."""
        pairs = itertools.zip_longest(self._entries(), other._entries(), fillvalue="nothing")
        return next((f"{theirs} in place of {ours}" for ours, theirs in pairs if ours != theirs), None)

    def has_constraints_of(self, other: "Layout") -> bool:
        return all(
            ours.kind == theirs.kind and _same_state(ours.constraint, theirs.constraint)
            for ours, theirs in zip(self.blocks, other.blocks, strict=True)
        )

    def _entries(self) -> list[str]:
        return [
            f"tensor {name!r} of shape {shape} in group {index}"
            for index, block in enumerate(self.blocks)
            for name, shape in block.shapes.items()
        ] + [f"{len(self.blocks)} group(s)"]


def sketch(tensor: Tensor) -> list[float]:
    """Return a few entries, by which to know a tensor again. One that is not plain and dense gives none."""
    if not is_plain(tensor) or tensor.is_meta or tensor.layout is not torch.strided:
        return []
    entries = tensor.detach().flatten()
    return entries[:: len(entries) // _SKETCHED_ENTRIES + 1].real.to(torch.float32).tolist()


def unwrap(model: nn.Module | None) -> nn.Module | None:
    """Return the model inside `torch.compile` and data-parallel wrappers, whose names have no prefix."""
    if model is not None and not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module or None, got a {type(model).__name__}.")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrap(model.module)
    return (
        unwrap(model._modules["_orig_mod"]) if model is not None and "_orig_mod" in model._modules else model
    )


def _names(sampler: PNSGLD, model: nn.Module | None) -> list[list[str]]:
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
        given = group.get("param_names") or numbers
        names.append([known.get(id(p), name) for p, name in zip(group["params"], given, strict=True)])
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
    ours, theirs = (
        {key: value.cpu() for key, value in part.state_dict().items() if isinstance(value, Tensor)}
        for part in (first, second)
    )
    return ours.keys() == theirs.keys() and all(
        torch.equal(ours[key].float(), theirs[key].float()) for key in ours
    )

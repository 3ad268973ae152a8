"""A parameter group as one vector x: which tensors it has, and where x and its state are kept."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..skews import Skew
from ._divergence import DivergenceError, locate
from ._flat import FlatView
from ._noise import Stream
from ._shards import Shards, is_dtensor

MOMENTUM, OFFSET, MASTER = "momentum_buffer", "offset", "master"


def signature(options: dict[str, Any], state: dict[Tensor, Any]) -> list[Any]:
    """Return all that a `Group` depends on. Users freeze, cast and move models, and edit groups and state."""
    return [
        id(options),
        options["constraint"],
        options["skew"],
        options["momentum"] > 0,
        options["fused"],
        *[(id(p), id(state.get(p)), p.requires_grad, p.dtype, p.device, p.shape) for p in options["params"]],
    ]


def is_plain(tensor: Tensor) -> bool:
    """Return whether a tensor owns ordinary memory, unlike a sharded or a fake one."""
    return type(tensor) in (Tensor, torch.nn.Parameter)


def tensor_names(options: dict[str, Any], index: int) -> list[str]:
    """Return the names by which errors refer to a group's tensors."""
    return options.get("param_names") or [f"{i} of group {index}" for i in range(len(options["params"]))]


class Group:
    """The trainable tensors of one parameter group, which must have at least one.

    x is `values + offset`. The values are the parameters, or their float32 masters in half precision. The
    offset x - P(x) exists under `keep_feasible`. Building a group checks it and changes nothing; `adopt`
    then gives it its state.
    """

    def __init__(self, options: dict[str, Any], index: int) -> None:
        self.options, self.index = options, index
        self.constraint: Constraint | None = options["constraint"]
        self.skew: Skew | None = options["skew"]
        self.keeps_offset = options["keep_feasible"] and self.constraint is not None
        names = tensor_names(options, index)
        self.params: list[Any] = [p for p in options["params"] if p.requires_grad]
        self.names = [name for name, p in zip(names, options["params"], strict=True) if p.requires_grad]
        self.states: list[dict[str, Any]] = []
        self._workspace: tuple[Tensor, Tensor] | None = None

        self.shards = Shards(self.params, self.names) if any(map(is_dtensor, self.params)) else None
        if self.shards:
            self.shards.check(options["chains"], self.formless())
        dtypes = {p.dtype for p in self.params}
        self.has_masters = any(dtype.itemsize < 4 for dtype in dtypes)
        self.largest_value = min(torch.finfo(dtype).max for dtype in dtypes)
        dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.flat = FlatView(self.local(self.params), options["chains"] or 1, dtype)
        self.d = sum(p.numel() for p in self.params) // self.flat.chains  # over all shards
        if self.constraint is not None:
            self._check_given_shapes(self.constraint)
        for part in (self.constraint, self.skew):
            if part is not None:
                part._check_size(self.d)

    def formless(self) -> str | None:
        """Return the class name of a constraint or a skew that only its own code describes."""
        if self.constraint is not None and self.constraint._form() is None:
            return type(self.constraint).__name__
        return type(self.skew).__name__ if self.skew is not None and self.skew._form(0) is None else None

    def _check_given_shapes(self, constraint: Constraint) -> None:
        """Tensors in another order have the right length in all, and would move the set in silence."""
        own = [p.shape[self.options["chains"] is not None :] for p in self.params]
        for argument, shapes in constraint._given_shapes.items():
            for name, given, shape in zip(self.names, shapes, own, strict=False):
                if len(shapes) == len(own) and given not in (shape, (shape.numel(),)) and given.numel() != 1:
                    raise ValueError(
                        f"{type(constraint).__name__}: {argument} has shape {tuple(given)} for tensor "
                        f"{name}, which has shape {tuple(shape)} in one chain. Give one model's tensors, in "
                        "the group's order; all chains share the set."
                    )

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        """Create, move or drop the state of each tensor, and move the parts, to match the parameters."""
        self.states = [state[p] for p in self.params]
        needed = {MOMENTUM: self.options["momentum"] > 0, OFFSET: self.keeps_offset, MASTER: self.has_masters}
        for param, entry in zip(self.params, self.states, strict=True):
            for key, is_needed in needed.items():
                if is_needed and key in entry:
                    entry[key] = entry[key].to(param.device, self.flat.dtype)
                elif is_needed:
                    entry[key] = torch.zeros_like(
                        param, dtype=self.flat.dtype, memory_format=torch.contiguous_format
                    )
                    if key == MASTER:
                        entry[key].copy_(param)
                elif key != MOMENTUM:  # as in SGD, a buffer outlives a spell of zero momentum
                    entry.pop(key, None)
        self.move_parts()

    def move_parts(self) -> None:
        """Bring the constraint's and the skew's tensors to x. Another group may have moved them."""
        device, dtype = self.flat.device, self.flat.dtype
        for part in (self.constraint, self.skew):
            if part is not None and any(
                tensor.device != device or (tensor.dtype != dtype and tensor.is_floating_point())
                for tensor in (*part.buffers(), *part.parameters())
            ):
                part.to(device, dtype)

    def local(self, tensors: list[Any]) -> list[Tensor]:
        return [tensor.to_local() for tensor in tensors] if self.shards else tensors

    def state(self, key: str) -> list[Tensor]:
        return self.local([entry[key] for entry in self.states])

    def stream(self) -> Stream:
        return Stream(self.options["seed"], self.index, self.shards.index if self.shards else 0)

    def gradients(self) -> list[Tensor | None]:
        if self.shards:
            return [None if p.grad is None else self.shards.local_gradient(p) for p in self.params]
        grads = [p.grad for p in self.params]
        return [grad if grad is None or grad.layout is torch.strided else grad.to_dense() for grad in grads]

    def local_constraint(self) -> Constraint:
        assert self.constraint is not None
        return self.shards.localize(self.constraint._form()) if self.shards else self.constraint

    def workspace(self) -> tuple[Tensor, Tensor]:
        """Return two flat matrices to work in.

        On a CPU they are kept, as fresh pages cost more than the whole step. Other allocators have a cache.
        """
        with torch.inference_mode(False):
            pair = self._workspace or (self.flat.empty(), self.flat.empty())
        if self.flat.device.type == "cpu":
            self._workspace = pair
        return pair

    def values(self, out: Tensor | None = None) -> Tensor:
        """Return a flat copy of the parameters, at the precision of their masters."""
        params = self.local(self.params)
        values = self.flat.gather(params, out)
        if not self.has_masters:
            return values
        # A master is stale where it no longer rounds to its parameter: the user has loaded other weights.
        masters = self.flat.gather(self.state(MASTER))
        rounded = self.flat.gather(self.rounded(masters))
        return torch.where(rounded == values, masters, values, out=values)

    def rounded(self, flat: Tensor) -> list[Tensor]:
        """Return each tensor's part of `flat` as its parameter would store it."""
        casts = {dtype: self.flat.views(flat.to(dtype)) for dtype in {p.dtype for p in self.params}}
        return [casts[p.dtype][i] for i, p in enumerate(self.params)]

    def iterate(self, out: Tensor | None = None) -> Tensor:
        """Return a copy of this rank's x, `[chains, d]`."""
        x = self.values(out)
        if self.keeps_offset:
            self.flat.add_to(x, self.state(OFFSET))
        return x

    def whole_iterate(self) -> Tensor:
        """Return a copy of x, `[chains, d]`. With sharded parameters, every rank must call it."""
        x = self.iterate()
        if not self.shards:
            return x
        wholes = [torch.empty_like(p, dtype=x.dtype) for p in self.params]
        self.flat.scatter(x, self.local(wholes))
        return torch.cat([whole.full_tensor().reshape(1, -1) for whole in wholes], dim=1)  # type: ignore[attr-defined]

    def project(self, x: Tensor) -> Tensor:
        nearest = self.local_constraint().project(x)
        if nearest.shape != x.shape:
            raise ValueError(
                f"{type(self.constraint).__name__}.project must return x's shape {tuple(x.shape)}, got "
                f"{tuple(nearest.shape)}. It acts on the last axis of [chains, d]."
            )
        return nearest

    def split(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the values and the offset that together hold x."""
        if not self.keeps_offset:
            return x, None
        nearest = self.project(x)
        return nearest.contiguous(), x - nearest

    @torch.no_grad()
    def store(self, values: Tensor, offset: Tensor | None, momentum: Tensor | None = None) -> None:
        self.flat.scatter(values, self.local(self.params))
        if self.shards:
            torch.autograd.graph.increment_version(self.params)
        for key, flat in (
            (MASTER, values if self.has_masters else None),
            (OFFSET, offset),
            (MOMENTUM, momentum),
        ):
            if flat is not None:
                self.flat.scatter(flat, self.state(key))

    def divergence(self, what: str, tensors: Sequence[Tensor | None]) -> DivergenceError | None:
        return locate(what, tensors, self.names, self.flat.chains, self.options["step"])

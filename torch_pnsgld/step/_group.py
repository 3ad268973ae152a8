"""A parameter group as one vector x: which tensors it has, and where x and its state are kept."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._norms import norm, wide_dtype
from ..constraints import BallForm, BoxForm, Constraint
from ..skews import Skew
from ._flat import FlatView
from ._noise import Stream
from ._prior import GIVEN, INITIAL, given_means
from ._shards import Shards, constraint_of, is_dtensor, sharded_like

# The state that a group keeps for each tensor, in that tensor's shape, whatever its dynamics.
OFFSET = "offset"
MASTER = "master"
PRIOR_MEAN = "prior_mean"
GROUP_STATE = (OFFSET, MASTER, PRIOR_MEAN)
# The state of a dynamics that a kernel reads too.
MOMENTUM = "momentum_buffer"
VELOCITY = "velocity"
SCALE = "scale"
CHAIN_STATE = "chain_state"


class Slot(NamedTuple):
    """One entry of the state that a dynamics keeps for a tensor."""

    shape: tuple[int, ...] | None = None  # None for a tensor like the parameter, sharded as that is
    fill: float = 0.0
    is_needed: bool = True  # else it is not made. One that exists stays, as SGD's buffer does at momentum 0
    sharded_over: tuple[int, ...] = ()  # with a shape: the mesh's axes along which it follows the parameter


def signature(options: dict[str, Any], state: dict[Tensor, Any]) -> object:
    """Return all that a `Group` depends on. Users freeze, cast and move models, and edit groups and state."""
    target = options["constraint"], options["skew"], options.get("wall"), id(options.get("prior_mean"))
    params = options["params"]
    tensors = [(id(p), id(state.get(p)), p.requires_grad, p.dtype, p.device, p.shape) for p in params]
    return id(options), target, tensors


def is_plain(tensor: Tensor) -> bool:
    """Return whether a tensor owns ordinary memory, unlike a sharded or a fake one."""
    return type(tensor) in (Tensor, torch.nn.Parameter)


def tensor_names(options: dict[str, Any], index: int) -> list[str]:
    """Return the names by which errors refer to a group's tensors."""
    return options.get("param_names") or [f"{i} of group {index}" for i in range(len(options["params"]))]


def _has_map(constraint: Constraint | None) -> bool:
    return constraint is not None and constraint.smooth_map(torch.ones(1, 1, device="cpu")) is not None


class Group:
    """The trainable tensors of one parameter group, which must have at least one.

    x is `values + offset`. The values are the parameters, or their float32 masters in half precision. The
    offset x - P(x) exists under `keep_feasible`. Building a group checks it and changes nothing; `adopt`
    then gives it its state.
    """

    def __init__(self, options: dict[str, Any], index: int) -> None:
        self.options = options
        self.index = index
        self.constraint: Constraint | None = options["constraint"]
        self.skew: Skew | None = options["skew"]
        wall = options.get("wall", "penalty")
        self.is_penalized = self.constraint is not None and wall == "penalty"
        self.is_mapped = wall is None and _has_map(self.constraint)
        self.reflects = self.constraint is not None and not (self.is_penalized or self.is_mapped)
        self.keeps_offset = self.is_penalized and options.get("keep_feasible", False)
        self.stays_inside = self.reflects or self.is_mapped or self.keeps_offset
        self.has_prior_mean = options.get("prior_mean") is not None
        names = tensor_names(options, index)
        self.params: list[Any] = [p for p in options["params"] if p.requires_grad]
        self.names = [name for name, p in zip(names, options["params"], strict=True) if p.requires_grad]
        self.states: list[dict[str, Any]] = []
        self.unprojected: Tensor | None = None  # the weights before they were put in the set, until a step
        self._workspace: list[Tensor] = []

        self.shards: Shards | None = None
        if any(map(is_dtensor, self.params)):
            self.shards = Shards(
                self.params, self.names, options["chains"], self.module_without_closed_form()
            )
        dtypes = {p.dtype for p in self.params}
        self.has_masters = any(dtype.itemsize < 4 for dtype in dtypes)
        self.largest_value = min(torch.finfo(dtype).max for dtype in dtypes)
        dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.flat = FlatView(self.local(self.params), options["chains"] or 1, dtype)
        self.d = sum(p.numel() for p in self.params) // self.flat.chains  # over all shards
        # Whether a step's checks may be left on the device, for one wait that all groups share.
        self.can_defer = self.flat.device.type not in ("cpu", "meta") and not self.shards
        if self.constraint is not None:
            self._check_given_shapes(self.constraint)
        for module in (self.constraint, self.skew):
            if module is not None:
                module._check_size(self.d)
        self._given_means = given_means(options, self.params, self.names)

    def module_without_closed_form(self) -> str | None:
        """Return the class name of a constraint or a skew that only its own code describes."""
        if self.constraint is not None and self.constraint.closed_form() is None:
            return type(self.constraint).__name__
        return self._skew_without_closed_form()

    def module_that_may_raise(self) -> str | None:
        """Return the class name of a constraint or a skew whose code may raise, or wait for the device."""
        if self.constraint is not None and not self.constraint._is_made_of_closed_forms():
            return type(self.constraint).__name__
        return self._skew_without_closed_form()

    def _skew_without_closed_form(self) -> str | None:
        if self.skew is not None and self.skew._form(0) is None:
            return type(self.skew).__name__
        return None

    def kernel_obstacle(self, dtypes: Sequence[torch.dtype]) -> str | None:
        """Return why a kernel for these dtypes cannot step the group, or None if it can."""
        if self.shards:
            return "its tensors are sharded"
        for name, param in zip(self.names, self.params, strict=True):
            if param.dtype not in dtypes:
                return f"tensor {name} is {param.dtype}, not {' or '.join(map(str, dtypes))}"
        module = self.module_without_closed_form()
        if module:
            return f"it has no code for {module}"
        if self.reflects and not isinstance(self.local_form(), BoxForm):
            return "it reflects only in a Box"
        return None

    def _check_given_shapes(self, constraint: Constraint) -> None:
        """Tensors in another order have the right length in all, and would move the set in silence."""
        own = [p.shape[self.options["chains"] is not None :] for p in self.params]
        for argument, shapes in constraint._given_shapes.items():
            if len(shapes) != len(own):
                continue
            for name, given, shape in zip(self.names, shapes, own, strict=True):
                if given not in (shape, (shape.numel(),)) and given.numel() != 1:
                    raise ValueError(
                        f"{type(constraint).__name__}: {argument} has shape {tuple(given)} for tensor "
                        f"{name}, which has shape {tuple(shape)} in one chain. Give one model's tensors, in "
                        "the group's order; all chains share the set."
                    )

    def adopt(self, state: dict[Tensor, dict[str, Any]], slots: Callable[[Tensor], dict[str, Slot]]) -> None:
        """Create, move or drop the state of each tensor, and move the set and the skew to x."""
        options = self.options
        if self.has_prior_mean and self._given_means is None and options["prior_mean"] != INITIAL:
            for name, param in zip(self.names, self.params, strict=True):
                if PRIOR_MEAN not in state.get(param, ()):
                    raise ValueError(
                        f"prior_mean has no tensor for {name}, which was frozen or absent when it was given. "
                        f"Set the 'prior_mean' of group {self.index} to its tensors, 'initial' or None."
                    )
        self.states = [state[p] for p in self.params]
        own = {OFFSET: self.keeps_offset, MASTER: self.has_masters, PRIOR_MEAN: self.has_prior_mean}
        for position, (param, entry) in enumerate(zip(self.params, self.states, strict=True)):
            if self._given_means is not None:
                entry[PRIOR_MEAN] = self.new_state(param, Slot()).copy_(self._given_means[position])
            wanted = {key: Slot() for key, is_needed in own.items() if is_needed} | slots(param)
            for key in own.keys() - wanted.keys():
                entry.pop(key, None)
            for key, slot in wanted.items():
                if key in entry:
                    entry[key] = entry[key].to(param.device, self.flat.dtype)
                elif slot.is_needed:
                    entry[key] = self.new_state(param, slot)
                    if key in (MASTER, PRIOR_MEAN):
                        entry[key].copy_(param)
        if self._given_means is not None:
            options["prior_mean"] = GIVEN
            self._given_means = None
        self.move_set_and_skew()

    def new_state(self, param: Tensor, slot: Slot) -> Tensor:
        if slot.sharded_over:
            whole = torch.full(slot.shape or (), slot.fill, dtype=self.flat.dtype, device=self.flat.device)
            return sharded_like(whole, param, slot.sharded_over)
        if slot.shape is not None:
            return torch.full(slot.shape, slot.fill, dtype=self.flat.dtype, device=self.flat.device)
        return torch.full_like(param, slot.fill, dtype=self.flat.dtype, memory_format=torch.contiguous_format)

    def move_set_and_skew(self) -> None:
        """Bring the constraint's and the skew's tensors to x. Another group may have moved them."""
        device = self.flat.device
        dtype = self.flat.dtype
        for module in (self.constraint, self.skew):
            if module is None:
                continue
            tensors = (*module.buffers(), *module.parameters())
            if any(t.device != device or (t.dtype != dtype and t.is_floating_point()) for t in tensors):
                module.to(device, dtype)

    def local(self, tensors: list[Any]) -> list[Tensor]:
        return [tensor.to_local() for tensor in tensors] if self.shards else tensors

    def state(self, key: str) -> list[Tensor]:
        return self.local([entry[key] for entry in self.states])

    def stream(self) -> Stream:
        return Stream(self.options["seed"], self.index, self.shards.index if self.shards else 0)

    def idle_stream(self) -> Stream:
        """Return the noise of a velocity's idle entries, which all shards hold."""
        return Stream(self.options["seed"], self.index, -1)

    def add_prior_gradient(self, out: Tensor, x: Tensor, weight_decay: float) -> None:
        """Add weight_decay (x - prior_mean) to `out`."""
        if weight_decay:
            if self.has_prior_mean:
                self.flat.add_to(out, self.state(PRIOR_MEAN), -weight_decay)
            out.add_(x, alpha=weight_decay)

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        """Return each pair's inner product over all shards as `[chains, 1]`, in float64 if there is one."""
        sums = [norm(a).square() if a is b else (a * b).sum(1, keepdim=True) for a, b in pairs]
        wide = [total.to(wide_dtype(total.device)) for total in sums]
        return self.shards.reduce(torch.stack(wide)).unbind() if self.shards else tuple(wide)

    def length(self, flat: Tensor) -> Tensor:
        """Return each chain's norm over all shards, `[chains, 1]`."""
        return self.dots((flat, flat))[0].sqrt() if self.shards else norm(flat)

    def largest(self, flat: Tensor) -> Tensor:
        """Return each chain's largest entry over all shards, `[chains, 1]`. None may be negative."""
        top = flat.amax(1, keepdim=True) if flat.numel() else flat.new_zeros(len(flat), 1)
        return self.shards.reduce(top, "MAX") if self.shards else top

    def gradients(self) -> list[Tensor | None]:
        if self.shards:
            return [None if p.grad is None else self.shards.local_gradient(p) for p in self.params]
        grads = [p.grad for p in self.params]
        return [grad if grad is None or grad.layout is torch.strided else grad.to_dense() for grad in grads]

    def local_constraint(self) -> Constraint:
        assert self.constraint is not None
        return constraint_of(self.local_form(), self.shards) if self.shards else self.constraint

    def local_form(self) -> BoxForm | BallForm | None:
        """Return the set's form, with this rank's entries of its vectors."""
        form: Any = None if self.constraint is None else self.constraint.closed_form()
        return form._make(map(self.shards.local_entries, form)) if self.shards and form else form

    def workspace(self, count: int) -> list[Tensor]:
        """Return flat matrices to work in.

        On a CPU they are kept, as fresh pages cost more than the whole step. Other allocators have a cache.
        """
        with torch.inference_mode(False):
            matrices = self._workspace or [self.flat.empty() for _ in range(count)]
        if self.flat.device.type == "cpu":
            self._workspace = matrices
        return matrices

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

    def split(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the values and the state that together hold x."""
        if not self.keeps_offset:
            return x, {}
        nearest = self.project(x)
        return nearest.contiguous(), {OFFSET: x - nearest}

    @torch.no_grad()
    def store(self, values: Tensor, state: dict[str, Tensor] | None = None) -> None:
        """Write flat matrices into the parameters, and into the entries of their state that are given."""
        self.flat.scatter(values, self.local(self.params))
        if self.shards:
            torch.autograd.graph.increment_version(self.params)
        if self.has_masters:
            self.flat.scatter(values, self.state(MASTER))
        for key, flat in (state or {}).items():
            if key in self.options and key not in self.states[0]:  # one row for each chain
                self.options[key].copy_(flat)
            else:
                self.flat.scatter(flat, self.state(key))

    def advice_on_walls(self, staying_inside: str = "wall='reflect'") -> str:
        """Return what to try if a divergence may come from the set."""
        if self.keeps_offset:
            return "If the loss is infinite on the wall, where keep_feasible puts x, use wall='reflect'."
        if self.stays_inside:
            return "If the loss is infinite on the wall, start strictly inside the set."
        return f"If the loss is undefined outside the constraint, pass {staying_inside}."

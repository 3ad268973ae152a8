"""The `torch.optim` contract, which both optimizers share."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from . import _checkpoint
from ._options import SAMPLER_WIDE, check_distinct, check_options, check_scheduled, check_tensors, plain
from .step._group import signature
from .step._stepper import Stepper
from .step._wall import instability

_Loss = TypeVar("_Loss")


class Sampler(Optimizer):
    """The base of the optimizers: groups, steps that change all or nothing, and checkpoints."""

    def __init__(self, params: ParamsT, given: dict[str, Any]) -> None:
        if given["seed"] is None:
            given["seed"] = _fresh_seed()
        defaults = {name: plain(value) for name, value in given.items()}
        check_options(defaults)
        self._steppers: dict[int, tuple[list[Any], Stepper | None]] = {}
        self._warned_of_wall = False
        # Groups start together, so that a bad last group leaves the first one's tensors untouched.
        self._constructing = True
        super().__init__(params, defaults)
        self._constructing = False
        self._start(range(len(self.param_groups)))

    @property
    def step_count(self) -> int:
        """The number of calls to `step` that moved at least one group."""
        return int(self.param_groups[0]["sampler_step"])

    @property
    def warming_up(self) -> bool:
        """Whether the next step gives no draw, because a schedule is exploring or the sampler is adapting."""
        return any(options["exploring"] for options in self.param_groups)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, with its own x, noise and step count. A refused group changes nothing."""
        index = len(self.param_groups)
        shared = self.param_groups[0] if index else self.defaults
        if isinstance(param_group, dict):
            for name in SAMPLER_WIDE:
                if param_group.get(name, shared[name]) != shared[name]:
                    raise ValueError(
                        f"{name}={param_group[name]!r} cannot be set for one group. Pass it to PNSGLD itself."
                    )
            param_group = {
                **param_group,
                **{name: shared[name] for name in SAMPLER_WIDE},
                "exploring": False,
                "step": 0,
                "sampler_step": shared.get("sampler_step", 0),
                "format_version": _checkpoint.FORMAT_VERSION,
            }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*duplicate parameters")  # an error here, raised below
            super().add_param_group(param_group)
        param_group["shapes"] = _checkpoint.shapes(param_group)
        if not self._constructing:
            try:
                self._start(range(index, index + 1))
            except BaseException:
                del self.param_groups[index]
                raise

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], _Loss]) -> _Loss: ...

    def step(self, closure: Callable[[], _Loss] | None = None) -> _Loss | None:
        """Take one step. `closure`, if given, runs once to compute the gradients; its loss is returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._advance()
        return loss

    @torch.no_grad()
    def iterates(self) -> list[Tensor]:
        """Return a copy of each group's x as `[chains, d]`. With sharded tensors, all ranks must call it."""
        return [
            torch.empty(options["chains"] or 1, 0) if stepper is None else stepper.whole_iterate()
            for options, stepper in zip(self.param_groups, self._current_steppers(), strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        """Return the sampler's state as tensors and plain values, for `torch.load(weights_only=True)`."""
        self._current_steppers()  # creates any buffer that a checkpoint is about to be loaded into
        with self.register_state_dict_post_hook(
            lambda _, packed: _checkpoint.pack(self.param_groups, packed), prepend=True
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. One that does not fit raises ValueError and changes nothing."""
        unpacked: list[_checkpoint.Unpacked] = []

        # torch would cast the state to the parameters' dtype and copy the parts, so it is left only
        # the users' hooks to run, between these two.
        def read(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            unpacked.extend(_checkpoint.unpack(self.param_groups, checkpoint))
            for stepper, (options, _state) in zip(self._current_steppers(), unpacked, strict=True):
                if stepper is not None and options["step"] > 0:
                    stepper.undo_start()
            _checkpoint.reuse_parts(self.param_groups, unpacked)
            return {
                "state": {},
                "param_groups": [{"params": g["params"]} for g in checkpoint["param_groups"]],
            }

        def install(_: Optimizer) -> None:
            self.param_groups = [options for options, _ in unpacked]
            for _options, state in unpacked:
                self.state.update(state)
            self._current_steppers()

        with (
            torch.inference_mode(False),
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(install, True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_warned_of_wall": self._warned_of_wall}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._steppers = {}
        self._constructing = False

    # The step counts, seeds and addresses change at every call, and would each time recompile a graph.
    @torch._disable_dynamo
    def _advance(self) -> None:
        # Every group is checked before the first one changes.
        moves = []
        for stepper in self._current_steppers():
            if stepper is not None:
                self._check_step_size(stepper)
                commit = stepper.propose()
                if commit is not None:
                    moves.append((stepper.options, commit))
        for options, commit in moves:
            options["step"] += 1  # first, so that Ctrl-C cannot make a step reuse its noise
            commit()
        if moves:
            for options in self.param_groups:
                options["sampler_step"] += 1

    def _current_steppers(self) -> list[Stepper | None]:
        """Return each group's stepper, rebuilt if the group has changed; None where all is frozen."""
        steppers = []
        for index, options in enumerate(self.param_groups):
            known, stepper = self._steppers.get(index, (None, None))
            if signature(options, self.state) != known:
                with torch.inference_mode(False), torch.no_grad():
                    stepper = _build_stepper(options, index)
                    if stepper is not None:
                        stepper.adopt(self.state)
                self._steppers[index] = (signature(options, self.state), stepper)
            steppers.append(stepper)
        return steppers

    @torch.no_grad()
    def _start(self, indices: range) -> None:
        """Check new groups, give them their state, and under `keep_feasible` move them into their sets."""
        steppers = [_build_stepper(self.param_groups[index], index) for index in indices]
        check_distinct(self.param_groups)
        starts = []
        for stepper in filter(None, steppers):
            self._check_step_size(stepper)
            if stepper.keeps_offset:
                stepper.move_parts()
                starts.append((stepper, stepper.split_start()))
        for index, built in zip(indices, steppers, strict=True):
            if built is not None:
                built.adopt(self.state)
            self._steppers[index] = (signature(self.param_groups[index], self.state), built)
        for stepper, start in starts:
            stepper.start_at(*start)

    def _check_step_size(self, stepper: Stepper) -> None:
        check_scheduled(stepper.options)
        if stepper.constraint is None or self._warned_of_wall:
            return
        if message := instability(stepper.options, stepper.d):
            warnings.warn(message, stacklevel=2)
            self._warned_of_wall = True


def unwrap(optimizer: Any) -> Sampler:
    """Return the sampler itself, given it or a framework's wrapper around it, such as Accelerate's."""
    inner, seen = optimizer, set()
    while inner is not None and id(inner) not in seen:
        seen.add(id(inner))
        # Lightning's wrapper is a subclass of what it wraps, so the type alone does not tell.
        held = [getattr(inner, "__dict__", {}).get(name) for name in ("optimizer", "_optimizer")]
        wrapped = next((value for value in held if isinstance(value, Optimizer)), None)
        if wrapped is None and isinstance(inner, Sampler):
            return inner
        optimizer, inner = inner, wrapped
    raise TypeError(f"sampler must be a PNSGLD or an AdaptivePNSGLD, got a {type(optimizer).__name__}.")


def _build_stepper(options: dict[str, Any], index: int) -> Stepper | None:
    check_options(options)
    check_tensors(options, index)
    return Stepper(options, index) if any(param.requires_grad for param in options["params"]) else None


def _fresh_seed() -> int:
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        raise ValueError(
            f"seed=None is ambiguous with {dist.get_world_size()} ranks. For replicas or shards of one chain "
            "(DDP, FSDP), pass the same seed on every rank, such as seed=0. For an independent chain on each "
            "rank, pass different seeds, such as seed=rank."
        )
    return int(torch.randint(2**63 - 1, (), device="cpu"))

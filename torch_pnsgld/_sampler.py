"""The `torch.optim` contract, which both optimizers share."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from . import _checkpoint
from ._options import (
    SAMPLER_WIDE,
    UNSHARED,
    GroupOptions,
    check_distinct,
    check_options,
    check_scheduled,
    check_tensors,
    plain,
)
from ._warnings import warn
from .step import (
    GIVEN,
    Group,
    alarmed,
    build_group,
    exploration,
    instability,
    paired,
    propose_start,
    propose_step,
    ruinous_setting,
    signature,
    stalling,
    undo_start,
)

_Loss = TypeVar("_Loss")


class Sampler(Optimizer):
    """The base of the optimizers: groups, steps that change all or nothing, and checkpoints."""

    def __init__(self, params: ParamsT, given: dict[str, Any]) -> None:
        if given["seed"] is None:
            given["seed"] = _fresh_seed()
        defaults = {name: plain(value) for name, value in given.items()}
        check_options(defaults)
        self._built: dict[int, tuple[list[Any], Group | None]] = {}
        self._warned_of_wall = self._warned_of_set = self._warned_of_stall = False
        # Groups start together, so that a bad last group leaves the first one's tensors untouched.
        self._constructing = True
        super().__init__(params, defaults)
        self._constructing = False
        if isinstance(means := defaults.get("prior_mean"), list):
            self._share_out(means)
        self._start(range(len(self.param_groups)))

    @property
    def step_count(self) -> int:
        """The number of calls to `step` that moved at least one group."""
        return int(self.param_groups[0]["sampler_step"])

    @property
    def warming_up(self) -> bool:
        """Whether the next step gives no draw, because a schedule is exploring or the sampler is adapting."""
        return any(map(exploration.is_exploring, self.param_groups))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, with its own x, noise and step count. A refused group changes nothing."""
        index = len(self.param_groups)
        shared = self.param_groups[0] if index else self.defaults
        if isinstance(param_group, dict):
            for name in (*SAMPLER_WIDE, *UNSHARED):
                if name in param_group and name not in shared:
                    raise ValueError(
                        f"{type(self).__name__} has no option {name!r}. Leave it out of the group."
                    )
            wide = {name: shared[name] for name in SAMPLER_WIDE if name in shared}
            for name, value in wide.items():
                if param_group.get(name, value) != value:
                    raise ValueError(
                        f"{name}={param_group[name]!r} cannot be set for one group. Pass it to "
                        f"{type(self).__name__} itself."
                    )
            param_group = GroupOptions(
                {**param_group, **wide, **self._counters(shared.get("sampler_step", 0))}
            )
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
            torch.empty(options["chains"] or 1, 0) if group is None else group.whole_iterate()
            for options, group in zip(self.param_groups, self._current_groups(), strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        """Return the sampler's state as tensors and plain values, for `torch.load(weights_only=True)`."""
        self._current_groups()  # creates any buffer that a checkpoint is about to be loaded into
        with self.register_state_dict_post_hook(
            lambda _, packed: _checkpoint.pack(self.param_groups, packed), prepend=True
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. One that does not fit raises ValueError and changes nothing."""
        unpacked: list[_checkpoint.Unpacked] = []

        # torch would cast the state to the parameters' dtype and copy the sets and skews, so it is left only
        # the users' hooks to run, between these two.
        def read(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            unpacked.extend(_checkpoint.unpack(self.param_groups, checkpoint))
            for group, (options, _state) in zip(self._current_groups(), unpacked, strict=True):
                if group is not None and options["step"] > 0:
                    undo_start(group)
            _checkpoint.reuse_modules(self.param_groups, unpacked)
            return {
                "state": {},
                "param_groups": [{"params": g["params"]} for g in checkpoint["param_groups"]],
            }

        def install(_: Optimizer) -> None:
            self.param_groups = [options for options, _ in unpacked]
            for _options, state in unpacked:
                self.state.update(state)
            self._current_groups()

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
        self.param_groups = [g if type(g) is GroupOptions else GroupOptions(g) for g in self.param_groups]
        self._built = {}
        self._constructing = self._warned_of_set = self._warned_of_stall = False

    # The step counts, seeds and addresses change at every call, and would each time recompile a graph.
    @torch._disable_dynamo
    def _advance(self) -> None:
        # Every group is checked before the first one changes.
        moving, proposals = [], []
        for group in filter(None, self._current_groups()):
            self._check_step_size(group)
            if group.options["check_finite"]:  # else a step reads nothing back
                self._check_set(group)
            if not self._warned_of_stall and (message := stalling(group)):
                warn(message)
                self._warned_of_stall = True
            if proposal := propose_step(group):
                moving.append(group)
                proposals.append(proposal)
        for position in alarmed(proposals):
            proposals[position] = propose_step(moving[position], waits=True) or proposals[position]
        for proposal in proposals:
            proposal.commit()
        if proposals:
            for options in self.param_groups:
                options["sampler_step"] += 1

    def _counters(self, sampler_step: int) -> dict[str, Any]:
        """Return the entries in which a new group keeps its progress."""
        return {
            exploration.EXPLORING: False,
            "step": 0,
            "sampler_step": sampler_step,
            "format_version": _checkpoint.FORMAT_VERSION,
        }

    def _share_out(self, means: list[Any]) -> None:
        """Give each group its own tensors of a `prior_mean` that spans all groups."""
        by_param = paired(means, [param for options in self.param_groups for param in options["params"]])
        for options in self.param_groups:
            if options["prior_mean"] is means:
                options["prior_mean"] = [by_param[p] for p in options["params"] if p.requires_grad] or GIVEN
        self.defaults["prior_mean"] = GIVEN

    def _groups(self) -> list[Group]:
        """Return the groups that have a trainable tensor."""
        return [group for group in self._current_groups() if group is not None]

    def _current_groups(self) -> list[Group | None]:
        """Return each parameter group as a `Group`, rebuilt if it has changed; None where all is frozen."""
        groups = []
        for index, options in enumerate(self.param_groups):
            known, group = self._built.get(index, (None, None))
            if signature(options, self.state) != known:
                with torch.inference_mode(False), torch.no_grad():
                    group = _checked_group(options, index)
                    if group is not None:
                        group.adopt(self.state)
                self._built[index] = (signature(options, self.state), group)
            groups.append(group)
        return groups

    @torch.no_grad()
    def _start(self, indices: range) -> None:
        """Check new groups, give them their state, and move those that must stay in their sets there."""
        groups = [_checked_group(self.param_groups[index], index) for index in indices]
        check_distinct(self.param_groups)
        starts = []
        for group in filter(None, groups):
            self._check_step_size(group)
            if not group.options["check_finite"]:
                self._check_set(group)
            if group.stays_inside:
                starts.append(propose_start(group))
        means = [g for g in self.param_groups if g["prior_mean"] is not None]
        if indices.start == 0 and means and not any(g["weight_decay"] for g in means):
            warn(
                "prior_mean has no effect at weight_decay=0. For the prior N(prior_mean, s^2), pass "
                "weight_decay = 1 / (num_data s^2)."
            )
        for index, built in zip(indices, groups, strict=True):
            if built is not None:
                built.adopt(self.state)
            self._built[index] = (signature(self.param_groups[index], self.state), built)
        for commit in starts:
            commit()

    def _check_step_size(self, group: Group) -> None:
        check_scheduled(group.options)
        if not group.is_penalized or self._warned_of_wall:
            return
        if message := instability(group.options, group.d):
            warn(message)
            self._warned_of_wall = True

    def _check_set(self, group: Group) -> None:
        if not self._warned_of_set and (message := ruinous_setting(group)):
            warn(message)
            self._warned_of_set = True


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


def _checked_group(options: dict[str, Any], index: int) -> Group | None:
    check_options(options)
    check_tensors(options, index)
    return build_group(options, index) if any(param.requires_grad for param in options["params"]) else None


def _fresh_seed() -> int:
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        raise ValueError(
            f"seed=None is ambiguous with {dist.get_world_size()} ranks. For replicas or shards of one chain "
            "(DDP, FSDP), pass the same seed on every rank, such as seed=0. For an independent chain on each "
            "rank, pass different seeds, such as seed=rank."
        )
    return int(torch.randint(2**63 - 1, (), device="cpu"))

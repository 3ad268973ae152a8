"""The `torch.optim` contract, which the optimizers share."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal, TypeVar, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import (
    Optimizer,
    ParamsT,
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
)

from .._checks import real
from .._warnings import warn
from ..step import (
    GIVEN,
    ClippingWatch,
    Group,
    has_several_ranks,
    paired,
    propose_start,
    refuse_unmarked_shards,
    signature,
    undo_start,
)
from ..step.dynamics import Dynamics, Stepper
from . import _checkpoint, _interrupts
from ._checkpoint import GroupOptions, plain
from ._new_groups import new_options
from ._priors import ruinous_prior
from ._tensors import check_distinct, check_tensors, identity

Wall = Literal["penalty", "reflect"]
PriorMean = Literal["initial"] | Mapping[str, Tensor] | Iterable[Tensor] | None
_Loss = TypeVar("_Loss")
_GLOBAL_HOOKS = (_global_optimizer_pre_hooks, _global_optimizer_post_hooks)
_EDITED = (
    "num_data was changed in param_groups, from {} to {}. That rescales a prior given as "
    "weight_decay, and leaves the other groups and any adapted step as they were. Call "
    "sampler.set_num_data(n) instead, and start a new Trace."
)


class Sampler(Optimizer):
    """The base of the optimizers: groups, steps that change all or nothing, and checkpoints.

    A subclass names its dynamics, and passes on its arguments, of which it takes those that are options.
    """

    _kind: ClassVar[type[Dynamics]]
    _stepper_type: ClassVar[type[Stepper]] = Stepper

    def __init__(self, params: ParamsT, arguments: dict[str, Any]) -> None:
        names = (*self._kind.declared, "prior_mean")
        defaults = GroupOptions({name: plain(arguments[name]) for name in names if name in arguments})
        missing = sorted(self._kind.declared.keys() - defaults.keys() - _checkpoint.NEWER_DEFAULTS.keys())
        if missing:
            raise TypeError(f"{type(self).__name__} must pass all of its options on, but left out {missing}.")
        if defaults["seed"] is None:
            defaults["seed"] = _fresh_seed()
        self._kind.check(defaults)
        self._warned: set[str] = set()  # the names of the checks that have given their warning
        self._forget_groups()
        # Groups start together, so that a bad last group leaves the first one's tensors untouched.
        self._constructing = True
        super().__init__(params, dict(defaults))
        self._constructing = False
        means = defaults.get("prior_mean")
        if isinstance(means, list):
            self._share_out(means)
        self._start(range(len(self.param_groups)))

    @property
    def step_count(self) -> int:
        """The number of calls to `step` that moved at least one group."""
        self._stepper.catch_up(self.param_groups)
        return int(self.param_groups[0]["sampler_step"])

    @property
    def warming_up(self) -> bool:
        """Whether the next step gives no draw, because the sampler fits, adapts or explores."""
        return self.step_count < self.warm_up_end or any(group["exploring"] for group in self.param_groups)

    @property
    def is_fitting(self) -> bool:
        """Whether the next step belongs to the noiseless descent with which the run begins."""
        return any(map(self._kind.is_fitting, self.param_groups))

    @property
    def warm_up_end(self) -> int:
        """The `step_count` at which the sampler's own warm-up ends, or 0 if it has none."""
        return max(map(self._kind.warm_up_end, self.param_groups))

    @property
    def planned_steps(self) -> int | None:
        """The length of the run that the sampler's own schedule is made for; None if it is open-ended."""
        return None

    def sampling_steps(self) -> range | None:
        """Return the values of `step_count` at which the planned run has a draw; None if it is open-ended."""
        return None if self.planned_steps is None else range(self.warm_up_end + 1, self.planned_steps + 1)

    def warm_up_advice(self) -> str:
        """Return a sentence on why a run has given no draw yet, or "" if the sampler has no warm-up."""
        return ""

    @property
    def num_data(self) -> float:
        """The size of the data set. Assigning it calls `set_num_data`."""
        return self.param_groups[0]["num_data"]

    @num_data.setter
    def num_data(self, value: float) -> None:
        self.set_num_data(value)

    def set_num_data(self, n: float) -> None:
        """Change the size of the data set, and keep the prior.

        A `weight_decay` is 1 / (num_data s^2), so it is rescaled. `AdaptivePNSGLD` then adapts again, for
        `adapt_steps` steps. Earlier draws belong to another posterior: start a new `Trace`.

        Examples:
            >>> sampler = PNSGLD([torch.zeros(3, requires_grad=True)], 0.1, num_data=20, weight_decay=0.05)
            >>> sampler.set_num_data(200)
            >>> sampler.param_groups[0]["weight_decay"]
            0.005
        """
        real("n", n, above=0)
        self._stepper.catch_up(self.param_groups)
        n = n.item() if hasattr(n, "item") else n
        for options in self.param_groups:
            if options["num_data"] != n:
                self._kind.set_num_data(options, n)
        Dynamics.set_num_data(self.defaults, n)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, with its own x, noise and step count. A refused group changes nothing."""
        self._stepper.catch_up(self.param_groups)
        groups = self.param_groups
        index = len(self.param_groups)
        if isinstance(param_group, dict):
            shared = groups[0] if groups else self.defaults
            param_group = new_options(param_group, shared, self._kind, type(self).__name__)
        # torch would search all groups for duplicates, as `_start` does at less cost.
        self.param_groups = groups[:1]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*duplicate parameters")
                super().add_param_group(param_group)
        finally:
            self.param_groups = groups
        groups.append(param_group)
        param_group["shapes"] = _checkpoint.shapes(param_group)
        if not self._constructing:
            try:
                self._start(range(index, index + 1))
            except BaseException:
                del groups[index]
                raise

    @staticmethod
    def profile_hook_step(func: Any) -> Any:
        """torch wraps `step` in its hooks with this. An interrupt that `step` holds back comes after them."""
        with_hooks = Optimizer.profile_hook_step(func)

        # The step counts, seeds and addresses change at every call, and would each time recompile a graph.
        @functools.wraps(func)
        @torch._disable_dynamo
        def whole(self: Any, *args: Any, **kwargs: Any) -> Any:
            # torch's wrapper serves hooks and the profiler, and is a large part of a small step.
            has_hooks = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
            is_watched = has_hooks or any(_GLOBAL_HOOKS) or torch.autograd._profiler_enabled()
            try:
                return (with_hooks if is_watched else func)(self, *args, **kwargs)
            finally:
                _interrupts.release()

        return whole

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
        commit = self._propose()
        _interrupts.hold()
        commit()
        return loss

    @torch.no_grad()
    def iterates(self) -> list[Tensor]:
        """Return a copy of each group's x as `[chains, d]`. With sharded tensors, all ranks must call it."""
        chains = self.defaults["chains"] or 1
        return [each.group.whole_iterate() if each else torch.empty(chains, 0) for each in self._current()]

    def state_dict(self) -> dict[str, Any]:
        """Return the sampler's state as tensors and plain values, for `torch.load(weights_only=True)`."""
        self._stepper.catch_up(self.param_groups)
        self._current()  # creates any buffer that a checkpoint is about to be loaded into
        with self.register_state_dict_post_hook(
            lambda _, packed: _checkpoint.pack(self.param_groups, packed), prepend=True
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. One that does not fit raises ValueError and changes nothing."""
        self._stepper.catch_up(self.param_groups)
        unpacked: list[_checkpoint.Unpacked] = []

        # torch would cast the state to the parameters' dtype and copy the sets and skews, so it is left only
        # the users' hooks to run, between these two.
        def read(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            unpacked.extend(_checkpoint.unpack(self._kind, self.param_groups, checkpoint))
            saved = checkpoint["param_groups"][0]["num_data"]
            if saved != self.num_data:
                warn(
                    f"The checkpoint's num_data={saved} replaces this sampler's {self.num_data}. If the data "
                    f"have changed since then, call sampler.set_num_data({self.num_data}) after loading."
                )
            for dynamics, (options, _state) in zip(self._current(), unpacked, strict=True):
                if dynamics is not None and options["step"] > 0:
                    undo_start(dynamics.group)
            _checkpoint.reuse_modules(self.param_groups, unpacked)
            groups = [{"params": saved["params"]} for saved in checkpoint["param_groups"]]
            return {"state": {}, "param_groups": groups}

        def install(_: Optimizer) -> None:
            self.param_groups = [options for options, _ in unpacked]
            Dynamics.set_num_data(self.defaults, self.num_data)
            for _options, state in unpacked:
                self.state.update(state)
            self._current()

        with (
            torch.inference_mode(False),
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(install, True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._stepper.catch_up(self.param_groups)
        return {**super().__getstate__(), "state": _checkpoint.unshared(self.state), "_warned": self._warned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [g if type(g) is GroupOptions else GroupOptions(g) for g in self.param_groups]
        for options in (self.defaults, *self.param_groups) if "defaults" in state else ():  # from a pickle
            self._kind.upgrade(options, self.defaults)
        self._warned = set(getattr(self, "_warned", ()))
        self._constructing = False
        self._forget_groups()

    def _forget_groups(self) -> None:
        self._built: dict[int, tuple[object, Dynamics | None]] = {}
        self._stepper: Stepper = vars(self).get("_stepper") or self._stepper_type()
        self._stepper.forget_groups()
        self._clipping = ClippingWatch()
        self._identities: set[object] = set()  # of the tensors that have been checked for duplicates

    def _propose(self) -> Callable[[], None]:
        """Do all of a step that can fail, and return the function that changes the groups."""
        self._stepper.catch_up(self.param_groups)
        groups = self._moving()
        for dynamics in groups:
            dynamics.check_changes()
            edited = dynamics.options["num_data"]
            if edited != self.defaults["num_data"]:
                self._warn_once("num_data", _EDITED.format(self.defaults["num_data"], edited))
            self._run_checks(dynamics, reads_values=dynamics.options["check_finite"])
        commit = self._stepper.propose(groups, self.param_groups)
        self._watch_clipping(groups)
        return commit

    def _watch_clipping(self, groups: list[Dynamics]) -> None:
        first = self.param_groups[0]
        is_due = first["check_finite"] and (first["sampler_step"] + 1) % ClippingWatch.INTERVAL == 0
        if not is_due or "clipping" in self._warned or self.warming_up:
            return
        if any(each.options["temperature"] for each in groups):
            message = self._clipping.look([each.group for each in groups])
            if message:
                self._warn_once("clipping", message)

    def _share_out(self, means: list[Any]) -> None:
        """Give each group its own tensors of a `prior_mean` that spans all groups."""
        by_param = paired(means, [param for options in self.param_groups for param in options["params"]])
        for options in self.param_groups:
            if options["prior_mean"] is means:
                options["prior_mean"] = [by_param[p] for p in options["params"] if p.requires_grad] or GIVEN
        self.defaults["prior_mean"] = GIVEN

    def _moving(self) -> list[Dynamics]:
        """Return the dynamics of the groups that have a trainable tensor."""
        return [dynamics for dynamics in self._current() if dynamics is not None]

    def _current(self) -> list[Dynamics | None]:
        """Return each group's dynamics, rebuilt if the group has changed; None where all is frozen."""
        current = []
        for index, options in enumerate(self.param_groups):
            known, dynamics = self._built.get(index, (None, None))
            if self._signature(options) != known:
                if known is not None:
                    refuse_unmarked_shards([options])
                with torch.inference_mode(False), torch.no_grad():
                    dynamics = self._build(index)
                    self._install(index, dynamics)
            current.append(dynamics)
        return current

    def _signature(self, options: dict[str, Any]) -> object:
        return signature(options, self.state), self._kind.signature(options)

    def _build(self, index: int) -> Dynamics | None:
        """Check a group's options against its tensors, and change nothing."""
        options = self.param_groups[index]
        self._kind.check(options)
        check_tensors(options, index)
        is_frozen = not any(param.requires_grad for param in options["params"])
        return None if is_frozen else self._kind(Group(options, index))

    def _install(self, index: int, dynamics: Dynamics | None) -> None:
        if dynamics is not None:
            dynamics.adopt(self.state)
        self._built[index] = (self._signature(self.param_groups[index]), dynamics)

    @torch.no_grad()
    def _start(self, indices: range) -> None:
        """Check new groups, give them their state, and move those that must stay in their sets there."""
        refuse_unmarked_shards([self.param_groups[index] for index in indices])
        built = [self._build(index) for index in indices]
        identities = [identity(param) for index in indices for param in self.param_groups[index]["params"]]
        is_new = len(set(identities)) == len(identities) and self._identities.isdisjoint(identities)
        if not (is_new and self._identities):
            check_distinct(self.param_groups)
            identities = [identity(param) for options in self.param_groups for param in options["params"]]
        moving = list(filter(None, built))
        starts = []
        for dynamics in moving:
            dynamics.backends  # noqa: B018 (a kernel that cannot run says so now)
            self._run_checks(dynamics, reads_values=not dynamics.options["check_finite"])
            if dynamics.group.stays_inside:
                starts.append(propose_start(dynamics.group))
        message = ruinous_prior(moving) if indices.start == 0 else None
        if message:
            warn(message)
        for index, each in zip(indices, built, strict=True):
            self._install(index, each)
        self._identities.update(identities)
        for commit in starts:
            commit()

    def _run_checks(self, dynamics: Dynamics, reads_values: bool) -> None:
        for check in dynamics.option_checks + (dynamics.value_checks if reads_values else ()):
            message = check(dynamics)
            if message:
                self._warn_once(check.__name__, message)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            warn(message)
            self._warned.add(topic)


def _fresh_seed() -> int:
    if has_several_ranks():
        raise ValueError(
            f"seed=None is ambiguous with {dist.get_world_size()} ranks. For replicas or shards of one chain "
            "(DDP, FSDP), pass the same seed on every rank, such as seed=0. For an independent chain on each "
            "rank, pass different seeds, such as seed=rank."
        )
    return int(torch.randint(2**63 - 1, (), device="cpu"))

"""What a rule of motion provides, and the order of a group's step."""

import functools
import math
import operator
import typing
import weakref
from collections.abc import Callable, Container, Mapping
from typing import Any, ClassVar

from torch import Tensor

from ...constraints import Constraint
from ...skews import Skew
from .. import exploration
from .._group import Group, Slot
from .._interface import Backend, Commit, Gradients, Proposal
from .._noise import AddNoise
from .._prior import listed
from .._settings import erasure
from .._start import confirm_start
from ..kernels import choose
from ._options import COMMON, Option

SMALLEST_LR = 1e-30  # less counts as 0: the default wall, 1 / (2 lr), would soon overflow float32
_STALLED = 0.01  # of its fastest diffusion. One tenfold drop of lr, or Welling and Teh's decay, stays above

# Given a dynamics, it returns a warning or None. A sampler gives each check's warning once.
Check = Callable[[Any], str | None]


class Progress:
    """A group's run state. A new group starts from these defaults, whatever it was copied from.

    The fields are stored in the parameter group, because `torch.distributed.checkpoint` keeps nothing else.
    """

    step: int = 0
    sampler_step: int = 0
    exploring: bool = False
    exploring_lr: float | None
    format_version: int = 2

    def __init__(self, options: dict[str, Any]) -> None:
        self.__dict__ = options

    @classmethod
    @functools.cache
    def names(cls) -> tuple[str, ...]:
        return tuple(typing.get_type_hints(cls))

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {name: getattr(cls, name) for name in cls.names() if hasattr(cls, name)}


class Dynamics:
    """How one group moves. A subclass declares its options and its state, and writes `update`.

    Class methods take a group's options, since a group whose tensors are all frozen has no instance.
    """

    optimizer: ClassVar[str]  # its name, for errors
    declared: ClassVar[dict[str, Option]] = COMMON
    refused: ClassVar[tuple[str, ...]] = ()  # other optimizers' options, which a group must not hold in vain
    progress_type: ClassVar[type[Progress]] = Progress
    optional_state: ClassVar[Container[str]] = ()  # keys that `adopt` must see, even if it has no such slot
    velocity: ClassVar[str | None] = None  # the key of the state that a mirror turns
    applies: ClassVar[tuple[str, ...]] = ()  # "penalty" and "skew", if `update` does. Else they are refused
    kernel: ClassVar[str | None] = None  # the name of its fused passes, if it has any
    lr_power: ClassVar[int] = 1  # the chain diffuses as lr to this power
    width_advice: ClassVar[str] = (
        "A prior's sd is given as weight_decay = 1 / (num_data sd^2), and weight_decay=0 is none."
    )
    # These read only the options. They run when the sampler is built, and before each step.
    option_checks: ClassVar[tuple[Check, ...]] = ()
    # These wait for the device. They run before each step under `check_finite`, and else only when built.
    value_checks: ClassVar[tuple[Check, ...]] = (erasure,)

    def __init__(self, group: Group) -> None:
        self.group = group
        self.options = group.options
        self.progress = self.progress_type(group.options)
        self._read_options = operator.itemgetter(*(name for name in self.declared if name != "lr"))
        self._checked: object = None

    @classmethod
    def check(cls, options: dict[str, Any]) -> None:
        """Raise unless every option is of the right type and in range, and they fit together."""
        for name, option in cls.declared.items():
            option.check(name, options[name])
        is_penalized = options["constraint"] is not None and options["wall"] == "penalty"
        if is_penalized and "penalty" not in cls.applies:
            raise ValueError(f"{cls.optimizer} has no wall='penalty'. Pass wall='reflect'.")
        if options["skew"] is not None and "skew" not in cls.applies:
            raise ValueError(f"{cls.optimizer} takes no skew, got {options['skew']}. Leave it out.")
        # torch accepts any key in a group, so a misspelt constraint or skew would be dropped in silence.
        for key, value in options.items():
            for name, base in (("constraint", Constraint), ("skew", Skew)):
                if key != name and isinstance(value, base):
                    raise ValueError(f"{key}={type(value).__name__}(...) is a {name}. Give it as {name}=.")
        if "prior_mean" in options:
            options["prior_mean"] = listed(options["prior_mean"])

    @classmethod
    def upgrade(cls, options: dict[str, Any], current: Mapping[str, Any]) -> None:
        """Bring a stored group up to today's format. A new option takes its `current` value, if any."""

    @classmethod
    def slots(cls, options: dict[str, Any], param: Tensor) -> dict[str, Slot]:
        """Return the state that the dynamics keeps for one tensor."""
        return {}

    @classmethod
    def signature(cls, options: dict[str, Any]) -> object:
        """Return the options whose change calls for other state or another backend."""
        return options["momentum"] > 0, options.get("fused")

    @classmethod
    def warm_up_end(cls, options: dict[str, Any]) -> int:
        """Return the sampler's step count at which the group's own warm-up ends."""
        return 0

    @classmethod
    def is_fitting(cls, options: dict[str, Any]) -> bool:
        """Return whether the group's next step belongs to the descent with which the run begins."""
        return False

    @classmethod
    def has_stalled(cls, lr: float, peak: float) -> bool:
        """Return whether the chain barely moves at `lr`, beside how it did at `peak`."""
        return not peak or (lr / peak) ** cls.lr_power < _STALLED

    @classmethod
    def set_num_data(cls, options: dict[str, Any], num_data: float) -> None:
        """Change the size of the data set, and keep the prior."""
        if "weight_decay" in options and "prior_sd" not in options:  # else the decay is not the prior
            options["weight_decay"] = options["weight_decay"] * options["num_data"] / num_data
        options["num_data"] = num_data

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        """Create or take over the group's state. Until then the object has changed nothing."""
        self.group.adopt(state, functools.partial(self.slots, self.options))

    @functools.cached_property
    def backends(self) -> list[Backend]:
        """In order of preference. They are chosen on first use, so that saving needs none."""
        return choose(weakref.proxy(self))  # with a cycle, `del sampler` would not free its memory

    def prior_sds(self) -> list[float] | None:
        """Return the width of each tensor's prior, or None if the user has given none."""
        precision = self.options.get("weight_decay", 0) * self.options["num_data"]
        return [precision**-0.5] * len(self.group.params) if precision else None

    def is_paused(self) -> bool:
        return bool(self.options["lr"] < SMALLEST_LR)

    def coefficients(self) -> Any:
        """Return the scalars of the next step, as `update` and the kernels take them."""
        raise NotImplementedError

    def update(self, c: Any, grads: Gradients, add_noise: AddNoise) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the next x and the next state as `[chains, d]`, and change nothing."""
        raise NotImplementedError

    def untamed_step(self) -> float:
        """Return the length lr |grad| up to which `tamed` leaves an entry alone."""
        return math.inf

    def tamed(self, grads: list[Tensor | None]) -> list[Tensor | None]:
        return grads

    def record(self, c: Any) -> None:
        """Note in `progress` that a step with these coefficients is being taken."""
        self.progress.step += 1

    def advice(self) -> str:
        """Return what to try after a divergence."""
        return f"Check the data and the loss, or try a smaller lr. {self.group.advice_on_walls()}"

    def check_changes(self) -> None:
        """Check, cheaply enough for every step, what a scheduler or the user may have changed."""
        values = self._read_options(self.options)
        if values != self._checked or not 0 <= self.options["lr"] < math.inf:
            self.check(self.options)
            self._checked = values

    def gradients(self) -> list[Tensor | None] | None:
        """Begin a step. Return the gradients, or None if the group sits this one out."""
        group = self.group
        if self.is_paused():
            return None
        grads = group.gradients()
        if all(grad is None for grad in grads):
            return None
        if group.stays_inside and self.progress.step == 0:
            confirm_start(group)
        exploration.stop_if_abandoned(self.options)
        return grads

    def propose(self, waits: bool = False) -> Proposal | None:
        """Prepare the step, or return None if the group sits this one out.

        Unless it `waits`, a device may still be checking. If that leaves an alarm, propose again and wait.
        """
        grads = self.group.gradients() if waits else self.gradients()
        if grads is None:
            return None
        c = self.coefficients()
        proposal = None if waits else self.backends[0].propose(c, grads, waits=False)
        if proposal is None:
            grads = self.tamed(grads)
            for backend in self.backends:  # the last never declines
                proposal = backend.propose(c, grads, waits=True)
                if proposal:
                    break
        assert proposal is not None
        return Proposal(functools.partial(self._commit, c, proposal.commit), proposal.alarms)

    def _commit(self, c: Any, move: Commit) -> None:
        self.record(c)  # first, so that no failure can make a step reuse its noise
        move()

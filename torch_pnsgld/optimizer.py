"""The sampler, as a `torch.optim.Optimizer`."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeVar, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from . import _checkpoint
from ._options import SAMPLER_WIDE, check_distinct, check_options, check_scheduled, check_tensors, plain
from .constraints import Constraint
from .skews import Skew
from .step._group import signature
from .step._stepper import Stepper
from .step._wall import instability

__all__ = ["PNSGLD"]

_Loss = TypeVar("_Loss")


class PNSGLD(Optimizer):
    """Penalized nonreversible stochastic gradient Langevin dynamics.

    A parameter group is one vector x of length d: its trainable tensors in order, each flattened row by
    row. With N = `num_data`, T = `temperature`, mu = `momentum` and P the projection onto the set C:

        eta = lr / N
        g   = N (grad + weight_decay x) + (2 / delta) (x - P(x))
        b  <- mu b + g - sqrt(2 (1 - mu) T / eta) xi,      xi ~ N(0, I)
        x  <- x - eta (b + J(x) g)

    The target is exp(-(N (loss + weight_decay |x|^2 / 2) + dist(x, C)^2 / delta) / T). Conditioned on C,
    that is the constrained posterior. `lr`, `constraint`, `skew`, `delta`, `momentum`, `weight_decay` and
    `temperature` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: as in `torch.optim.SGD`. A group whose `lr` is 0 does not change at all.
        num_data: the size of the data set for a mean loss; 1 when the loss is the whole potential.
        constraint: the convex set C, from `torch_pnsgld.constraints`.
        skew: the operator J, from `torch_pnsgld.skews`.
        delta: the softness of the wall. `None` means 4 eta (1 + M^2) at the current `lr`, where
            M = `skew.norm_bound(d)`.
        momentum, weight_decay: as in `torch.optim.SGD`.
        temperature: 1 samples the posterior, and 0 optimizes.
        chains: the length of a leading axis of independent chains that every tensor has.
        noise: `"averaged"` uses (xi_k + xi_{k+1}) / 2, which has less step-size bias; it needs mu = 0.
        keep_feasible: the tensors hold P(x) and the sampler holds x - P(x), so that the loss is never
            evaluated outside C. The drift there is then not a gradient, and a strong skew turns that into
            bias: let `tune` or `sample` choose the skew.
        seed: the noise is a function of the seed, the group and the step. `None` draws one from torch's
            global generator.
        fused: `None` uses the CPU kernel where it applies, `False` never, and `True` raises where it cannot.
        check_finite: raise `DivergenceError`, before anything changes, on a non-finite gradient or iterate.

    Example:
        >>> x = torch.zeros(1000, 2, requires_grad=True)
        >>> sampler = PNSGLD([x], lr=0.01, num_data=1, constraint=constraints.Box(lower=0.0), chains=1000)
        >>> for _ in range(300):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> sampler.iterates()[0].shape
        torch.Size([1000, 2])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        num_data: float,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        delta: float | None = None,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        chains: int | None = None,
        noise: Literal["euler", "averaged"] = "euler",
        keep_feasible: bool = False,
        seed: int | None = None,
        fused: bool | None = None,
        check_finite: bool = True,
    ) -> None:
        given = {
            "lr": lr,
            "num_data": num_data,
            "constraint": constraint,
            "skew": skew,
            "delta": delta,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "temperature": temperature,
            "chains": chains,
            "noise": noise,
            "keep_feasible": keep_feasible,
            "seed": _fresh_seed() if seed is None else seed,
            "fused": fused,
            "check_finite": check_finite,
        }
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

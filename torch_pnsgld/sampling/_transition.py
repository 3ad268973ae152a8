"""One exact step, for one gradient: generalised Hamiltonian Monte Carlo, with bounces off the walls.

The velocity is refreshed only in part (Horowitz 1991), so the chain is nonreversible. So is the uniform
variable of the Metropolis test (Neal 2020), which gathers the rejections, and with them the reversals.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._norms import wide_dtype
from ..constraints.geometry import Chart
from ._flight import make_flight
from ._metric import Metric
from ._placement import HOST, cast, moved
from ._target import Target
from ._turning import Turning

_JITTER = 0.3  # of the step size, against resonance with a period of the target
SLICE_DRIFT = 0.05  # a round of 40 steps outlasts the memory of the velocity
_ARMIJO = 0.75  # see `Transition.step`
_FAR = 10.0  # a step at equilibrium seldom lowers the potential by more, for each root of a dimension


class State(NamedTuple):
    """All chains. Each field has a leading axis of chains. One with no other is in float64, if it can be."""

    x: Tensor
    potential: Tensor  # U(x)
    gradient: Tensor  # of U, in x
    y: Tensor  # x = chart(y)
    energy: Tensor  # U(x) - log |dx / dy|
    whitened_gradient: Tensor  # the gradient of `energy`, in the metric's coordinates
    velocity: Tensor  # N(0, I), in the metric's coordinates
    slice: Tensor  # uniform on [-1, 1]


class Info(NamedTuple):
    """What happened to each chain in a step."""

    acceptance: Tensor  # the probability
    accepted: Tensor
    energy_error: Tensor  # not finite where the step failed
    reached: Tensor  # whether the flight ended at a point where the potential could be called
    bounces: Tensor
    impulse: Tensor | None  # the change in velocity that walls made


@dataclasses.dataclass
class Transition:
    """A `turning` rotates the velocities, and kicks are cut to `steepest`. Neither changes the target.

    Attributes:
        chart, metric: in float64 on the CPU. A step uses copies of them that are where the chains live.
        usual_bounces: as many as a flight seldom exceeds.
        is_unrolled: whether each flight takes that many turns, and fails if it needs more.
    """

    target: Target
    chart: Chart
    metric: Metric
    friction: float
    generator: torch.Generator
    turning: Turning | None = None
    steepest: float = torch.inf
    usual_bounces: int = 0
    is_unrolled: bool = False

    def __post_init__(self) -> None:
        home = self.target.home
        unrolled = self.usual_bounces if self.is_unrolled else None
        self.flight = moved(make_flight(self.chart.geometry, self.metric, unrolled), home)
        self._chart = moved(self.chart, home)
        self._turn = None if self.turning is None else self.turning(self.metric)
        # As tensors, they are no part of a compiled step, which another run can then take from the cache.
        self._minus_friction, self._steepest = cast(HOST.new_tensor([-self.friction, self.steepest]), home)

    def start(self, x: Tensor, potential: Tensor, gradient: Tensor) -> State:
        """Return the state at points whose potential is known, with fresh velocities."""
        x = cast(x, self.target.home)
        gradient = cast(gradient, self.target.home)
        potential = potential.to(wide_dtype(x.device)).to(x.device)
        y = self._chart.inverse(x)
        image = self._chart(y)
        whitened_gradient = self._whitened_gradient(self._chart.pull(y, image, gradient))
        uniform = 2 * torch.empty_like(potential).uniform_(generator=self.generator) - 1
        energy = potential - image.log_jacobian
        velocity = self._normal(whitened_gradient)
        return State(x, potential, gradient, y, energy, whitened_gradient, velocity, uniform)

    def noise(self, state: State) -> tuple[Tensor, Tensor]:
        """Return a step's random numbers: a factor `[chains, 1]` for its size, and normal ones."""
        jitter = state.y.new_empty(len(state.y), 1)
        jitter.uniform_(1 - _JITTER, 1 + _JITTER, generator=self.generator)
        return jitter, self._normal(state.velocity)

    def step(self, state: State, step_size: Tensor, *, exact: bool = True) -> tuple[State, Info]:
        """Take one step of about `step_size`, a scalar or `[chains, 1]`.

        Unless it is `exact`, the test forgives the rounding of the potential, and most of a large fall in it,
        as Armijo's rule does. Far from the posterior, either would hold a chain to tiny steps.
        """
        return self.advance(state, step_size, *self.noise(state), exact=exact)

    def advance(
        self, state: State, step_size: Tensor, jitter: Tensor, normal: Tensor, *, exact: bool = True
    ) -> tuple[State, Info]:
        """Return `step` as a pure function of its `noise`."""
        time = jitter * step_size
        chart = self._chart

        # Refresh the velocity in part.
        persistence = (time * self._minus_friction).exp_()
        v = (state.velocity * persistence).addcmul_(normal, (1 - persistence * persistence).sqrt_())
        if self._turn is not None:
            v = self._turn(state.x, v, time)

        # One leapfrog step: half a kick, a flight between the walls, and half a kick.
        kicked = v.addcmul(state.whitened_gradient, time, value=-0.5)
        y, flown, bounces = self.flight(state.y, kicked, time)
        y = chart.geometry.onto_hull(y)
        image = chart(y)
        reached = (bounces < torch.inf) & self.target.admits(image.x)
        potential, gradient = self.target(image.x.where(reached.unsqueeze(-1), state.x))
        whitened_gradient = self._whitened_gradient(chart.pull(y, image, gradient))
        energy = potential - image.log_jacobian
        velocity = flown.addcmul(whitened_gradient, time, value=-0.5)

        # The Metropolis test, on the error in the total energy. Its uniform variable drifts round [-1, 1].
        rise = energy - state.energy
        rise_of_squared_speed = ((velocity - v) * (velocity + v)).sum(-1)
        error = rise.add(rise_of_squared_speed, alpha=0.5)
        error = error.nan_to_num_(torch.inf, torch.inf, torch.inf).where(reached, torch.inf)
        judged = error
        if not exact:
            fall = (-rise - _FAR * self.target.geometry.dimension**0.5).clamp_(min=0).nan_to_num_(0.0, 0.0)
            judged = error - _ARMIJO * fall - self.target.resolution * state.potential.abs()
        ratio = (-judged).exp_()
        uniform = (state.slice + (1 + SLICE_DRIFT)).remainder_(2).sub_(1)
        accepted = uniform.abs() < ratio

        rescaled = uniform / ratio  # so that it is uniform again, given that the step was accepted
        proposed = State(image.x, potential, gradient, y, energy, whitened_gradient, velocity, rescaled)
        stayed = state._replace(velocity=-v, slice=uniform)  # a chain that is rejected turns back
        column = accepted.unsqueeze(-1)
        fields = zip(proposed, stayed, strict=True)
        state = State(*(a.where(column if a.ndim > 1 else accepted, b) for a, b in fields))
        return state, Info(ratio.clamp(max=1), accepted, error, reached, bounces, flown - kicked)

    def _whitened_gradient(self, gradient: Tensor) -> Tensor:
        """Return the gradient that kicks. Any function of y is exact, but a steep one is always rejected."""
        whitened_gradient = self.flight.metric.pull(gradient)
        excess = torch.linalg.vector_norm(whitened_gradient, dim=-1, keepdim=True).div_(self._steepest)
        return whitened_gradient / excess.nan_to_num_(1.0).clamp_(min=1)

    def _normal(self, like: Tensor) -> Tensor:
        # torch draws float32 several times faster.
        return torch.empty_like(like, dtype=torch.float32).normal_(generator=self.generator).to(like.dtype)

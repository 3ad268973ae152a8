"""Signs that the draws are not to be trusted, each with what would help."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._warnings import warn
from ._placement import HOST, cast, moved
from ._potential import Potential
from ._transition import SLICE_DRIFT, Info, State
from ._warmup import Tuned

_DIVERGENCE = 1000.0  # Stan's limit on the energy error
_RARE = 1e-3  # a share of the steps that cannot move a moment by much
_STUCK = 2 / SLICE_DRIFT  # rejections in a row that outlast a whole round of the Metropolis test's variable
_COARSE = 0.25  # a rounding, of the potential or in units of an entry's sd, that shows in the draws
_NON_CENTRED = (
    "The posterior narrows where its density is highest, as a funnel's neck does. Write a hierarchical model "
    "in its non-centred form (theta = mu + tau * z, with z standard normal), or give its scales a prior that "
    "avoids 0."
)
_TRY_LONGER = (
    "Raise steps and warmup. If that fails, the posterior may have several modes, be improper, or be a "
    "curved ridge: narrow a prior that lets a scale grow large, or sample what the data determine best."
)
_WRONG_GRADIENT = (
    "The potential's gradient disagrees with finite differences, so the chains mix slowly or not at all. "
    "Look for .detach(), .data or vector_to_parameters, and run a module by torch.func.functional_call."
)
_RANDOM = (
    "The potential is random, or changes from call to call: at one point it gave values {:.2g} apart. The "
    "draws follow no density. Call .eval() on a module with dropout, use all of the data in each call, and "
    "draw any noise once, outside the potential."
)
# A second call must give the same value, within the sum of these two.
_ROUNDINGS = 64
_NATS = 1e-3
PROBES = (0.4, 0.2, 0.1)  # the lengths of the finite differences, as shares of a step
_WRONG_SLOPE = 0.03  # the least error of a slope that counts, in nats for each posterior width
_SAME_SLOPE = 0.25  # the relative change of that error, from one length to the next, that counts as none


class RunStatistics:
    """What the steps after the warm-up showed. `stats` holds `[chain, draw]` under ArviZ's names."""

    def __init__(self, chains: int, count: int) -> None:
        kinds = {"acceptance_rate": torch.float32, "failed_steps": torch.int32, "diverging": torch.bool}
        self.stats = {name: HOST.new_zeros(chains, count, dtype=kind) for name, kind in kinds.items()}
        self._faults: list[str] = []  # of the potential itself
        self._advice = ""  # for every later warning, once the potential is at fault
        self._reset(chains)

    def _reset(self, chains: int) -> None:
        for stat in self.stats.values():
            stat.zero_()
        self.steps = 0
        self.acceptance = 0.0
        self.forces: list[Tensor] = []  # now and then, each chain's potential and its force's logarithm
        self.counts = torch.zeros(4, dtype=torch.int64, device="cpu")  # failed, undefined, rounded, divergent
        self.stay = torch.zeros(chains, dtype=torch.int64, device="cpu")  # rejections since the last move
        self.longest_stay = torch.zeros_like(self.stay)

    @property
    def failed_steps(self) -> int:
        return int(self.counts[0])

    def add(self, infos: list[Info], state: State, first: int, thin: int) -> None:
        """Count the steps after `first`, which led to `state`. A draw has `thin` steps."""
        if first == 0:  # also where a run starts anew
            self._reset(len(state.x))
        *columns, _ = zip(*infos, strict=True)
        acceptance, accepted, error, reached, bounces = (torch.stack(t, 1).cpu() for t in columns)
        self.forces.append(torch.stack([state.potential, state.whitened_gradient.norm(dim=-1).log()]).cpu())

        failed = error.isinf()
        undefined = failed & reached  # the potential was called, and was not finite
        rounded = ~reached & bounces.isfinite()  # the flight ended, but rounding put it on a wall
        divergent = ~failed & (error > _DIVERGENCE)
        self.counts += torch.stack([failed, undefined, rounded, divergent]).sum((1, 2))
        self.steps += acceptance.numel()
        self.acceptance += float(acceptance.sum())

        place = torch.arange(len(infos), device="cpu")
        last_move = place.where(accepted, -1 - self.stay.unsqueeze(-1)).cummax(1).values
        stays = place - last_move
        self.stay = stays[:, -1]
        self.longest_stay = self.longest_stay.maximum(stays.amax(1))

        draw = (first + place) // thin
        for stat, values in zip(self.stats.values(), (acceptance / thin, failed, divergent), strict=True):
            kept = draw < stat.shape[1]
            stat.index_add_(1, draw[kept], values[:, kept].to(stat.dtype))

    def check_repeats(self, tuned: Tuned) -> None:
        """Warn if the potential gives other values when it is called again where the chains are."""
        target = tuned.transition.target
        state = tuned.state
        change = (target(state.x)[0] - state.potential).abs()
        differs = change > _NATS + _ROUNDINGS * target.resolution * state.potential.abs()
        if differs.sum() > len(differs) / 4:
            self._blame_potential(
                _RANDOM.format(float(change[differs].median())), "Mend the potential first."
            )

    def check_gradient(self, tuned: Tuned) -> None:
        """Warn if finite differences of the potential disagree with its gradient.

        The trapezoid rule's error, over the length of a move, is constant only if the gradient is wrong. From
        curvature it shrinks with the length, and from rounding or a jump it is erratic.
        """
        transition, state, step_size, _ = tuned
        target = transition.target
        chart = moved(transition.chart, state.x)
        slopes = []
        move = transition.flight.metric.push(state.velocity) * step_size
        for share in PROBES:
            x = chart(state.y + share * move).x
            x = x.where(target.admits(x).unsqueeze(-1), state.x)
            potential, gradient = target(x)
            displacement = target.rounded(x) - target.rounded(state.x)
            trapezoid = ((gradient + state.gradient) * displacement).sum(-1) / 2
            error = potential - state.potential - trapezoid
            exceeds_rounding = error.abs() > 4 * target.resolution * potential.abs()
            slopes.append(error.where(exceeds_rounding, 0.0) / share)
        first, *others = (cast(slope / step_size, HOST) for slope in slopes)
        is_constant = ((torch.stack(others) / first - 1).abs() < _SAME_SLOPE).all(0)
        wrong = (first.abs() > _WRONG_SLOPE) & is_constant
        if wrong.sum() > len(wrong) / 4:
            self._blame_potential(_WRONG_GRADIENT, "Mend the gradient first.")

    def _blame_potential(self, fault: str, advice: str) -> None:
        if not self._faults:  # a random potential's gradient may look wrong too
            self._faults.append(fault)
            self._advice = advice
            warn(fault)

    def warn_of_problems(
        self, rhat: Tensor | None, limit: float, state: State, function: Potential, last: Tensor
    ) -> list[str]:
        """Give and return the warnings. `last` holds the latest draws of the entries that move, `[n, k]`."""
        _, undefined, rounded, divergent = (self.counts / self.steps).tolist()
        found = []
        advice = self._advice or (_NON_CENTRED if self._has_neck(state) else _TRY_LONGER)
        if rhat is None:
            found.append("With so few draws, the chains may not have mixed. Take more steps.")
        elif rhat.max() > limit:
            found.append(
                f"The chains have not mixed: split R-hat is {rhat.max():.3g} for "
                f"{function.label(int(rhat.argmax()))}. Do not trust the draws. {advice}"
            )
        stays = self.longest_stay[self.longest_stay > _STUCK]
        if max(int(stays.sum()) / self.steps, divergent) > _RARE:
            found.append(
                f"The draws may be biased: {len(stays)} chain(s) got stuck, and {divergent:.2%} of the steps "
                f"diverged. {advice}"
            )
        if undefined > _RARE:
            raised = f" It raised {function.last_error}." if function.errors else ""
            found.append(
                f"The potential or its gradient was not finite at {undefined:.1%} of the steps, so the "
                "density there was taken for 0. If that is right, pass a constraint, which mixes faster. If "
                f"not, the draws are biased: write the potential in logarithms, or use float64.{raised}"
            )
        noise = function.resolution * float(state.potential.abs().median())
        is_coarse = function.resolution * last.abs().mean(0) > _COARSE * last.std(0, correction=0)
        if noise > _COARSE or rounded > _RARE or (rhat is not None and is_coarse.any()):
            found.append(
                f"The draws may be biased by rounding: the potential is good to {noise:.2g}, and "
                f"{rounded:.1%} of the steps were rounded onto a wall. Use float64 for init and the data, "
                "centre an entry that is narrow beside its size, and sample the log of one that hugs a wall."
            )
        for message in found:
            warn(message)
        return self._faults + found

    def _has_neck(self, state: State) -> bool:
        """Say whether the posterior narrows where its density is highest, as a centred model's does."""
        # In an ordinary posterior the force grows with the potential, and in a neck it falls.
        force_falls = torch.cat(self.forces, 1).corrcoef()[0, 1] < 0
        # A centred model is steepest where a scale is small, and a non-centred one where it is large.
        x = cast(state.x, HOST)
        force = self.forces[-1][1].double()
        trend = ((force - force.mean()) @ normalize(x - x.mean(0), dim=0)).nan_to_num(0.0)
        return bool(force_falls and -trend.min() > trend.max())

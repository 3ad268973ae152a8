"""Signs that the draws are not to be trusted, each with what would help."""

from typing import Any

import torch
from torch import Tensor

from ._potential import Potential
from ._transition import SLICE_DRIFT, State

_DIVERGENCE = 1000.0  # Stan's limit on the energy error
_RARE = 1e-3  # a share of the steps that cannot move a moment by much
_STUCK = 2 / SLICE_DRIFT  # rejections in a row that outlast a whole round of the Metropolis test's variable
_COARSE = 0.25  # a rounding, of the potential or in units of an entry's sd, that shows in the draws
_REMEDY = (
    "Write a hierarchical model in its non-centred form (theta = mu + tau * z, with z standard normal), "
    "or give its scales a prior that avoids 0."
)


class Record:
    """What the steps after the warm-up showed. `stats` holds `[chain, draw]` under ArviZ's names."""

    def __init__(self, chains: int, count: int) -> None:
        kinds = {"acceptance_rate": torch.float32, "failed_steps": torch.int32, "diverging": torch.bool}
        self.stats = {
            name: torch.zeros(chains, count, dtype=kind, device="cpu") for name, kind in kinds.items()
        }
        self.steps, self.acceptance = 0, 0.0
        self.counts = torch.zeros(4, dtype=torch.int64, device="cpu")  # failed, undefined, rounded, divergent
        self.stay, self.longest_stay = torch.zeros(2, chains, dtype=torch.int64, device="cpu")

    def add(self, infos: list[Any], first: int, thin: int) -> None:
        """Count the `Info`s, less their impulses, of the steps after `first`. A draw has `thin` steps."""
        acceptance, accepted, error, reached, bounces = (torch.stack(t, 1) for t in zip(*infos, strict=True))
        failed, place = error.isinf(), torch.arange(len(infos), device="cpu")
        divergent = ~failed & (error > _DIVERGENCE)
        self.counts += torch.stack([failed, failed & reached, ~reached & bounces.isfinite(), divergent]).sum(
            (1, 2)
        )
        self.steps, self.acceptance = (
            self.steps + acceptance.numel(),
            self.acceptance + float(acceptance.sum()),
        )
        stays = place - place.where(accepted, -1 - self.stay.unsqueeze(-1)).cummax(1)[0]
        self.stay, self.longest_stay = stays[:, -1], self.longest_stay.maximum(stays.amax(1))
        draw = (first + place) // thin
        for stat, values in zip(self.stats.values(), (acceptance / thin, failed, divergent), strict=True):
            kept = draw < stat.shape[1]
            stat.index_add_(1, draw[kept], values[:, kept].to(stat.dtype))


def doubts(
    rhat: Tensor | None, limit: float, record: Record, state: State, function: Potential, last: Tensor
) -> list[str]:
    """Return the warnings. `last` holds the latest draws of the entries that move, `[n, k]`."""
    _, undefined, rounded, divergent = (record.counts / record.steps).tolist()
    found = []
    if rhat is None:
        found.append("With so few draws, the chains may not have mixed. Take more steps.")
    elif rhat.max() > limit:
        found.append(
            f"The chains have not mixed: split R-hat is {rhat.max():.3g} for "
            f"{function.label(int(rhat.argmax()))}. Do not trust the draws. Raise steps and warmup. If that "
            f"fails, the posterior may have several modes, be improper, or have a funnel. {_REMEDY}"
        )
    if (stuck := int((record.longest_stay > _STUCK).sum())) or divergent > _RARE:
        found.append(
            f"The draws may be biased: {stuck} chain(s) got stuck, and {divergent:.2%} of the steps "
            f"diverged. Part of the posterior is too narrow for the step, as a funnel's neck is. {_REMEDY}"
        )
    if undefined > _RARE:
        found.append(
            f"The potential or its gradient was not finite at {undefined:.1%} of the steps, so the density "
            "there was taken for 0. If that is right, pass a constraint, which mixes faster. If not, the "
            f"draws are biased: write the potential in logarithms, or use float64.{function.refusal}"
        )
    noise = function.resolution * float(state.potential.abs().median())
    grain = function.resolution * last.abs().mean(0) > _COARSE * last.std(0, correction=0)
    if noise > _COARSE or rounded > _RARE or (rhat is not None and grain.any()):
        found.append(
            f"The draws may be biased by rounding: the potential is good to {noise:.2g}, and {rounded:.1%} "
            "of the steps were rounded onto a wall. Pass init and the data in float64, centre an entry that "
            "is narrow beside its size, and sample the logarithm of one that piles up on a wall."
        )
    return found

"""Moving the user's starts to points strictly inside the set, where the potential is finite."""

import math

import torch
from torch import Tensor

from ..constraints.geometry import Geometry
from ._metric import Diagonal
from ._placement import cast
from ._settings import SETTINGS
from ._target import Target

_CLEARANCE = 1e-3  # a start within this share of the way from a wall to the interior point counts as on it
_SHARES = (0.0, 1e-4, 1e-2, 0.3, 1.0)  # of that way, which are tried
_JITTERS = (1e-3, 0.1, 1.0)  # relative to each entry's size


def place_starts(target: Target, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Return points `[chains, d]` near x, their potentials and their gradients.

    A start that is well inside stays where it is. From a corner a chain could take only tiny steps, so any
    other goes as far toward the interior point as the potential allows. All are in float64 on the CPU.
    """
    geometry = target.geometry
    boxed = Geometry.box(geometry.lower, geometry.upper, x).interior
    x = geometry.onto_hull(boxed.where(geometry.separate | ~geometry.moving, x))
    x = x.where(~geometry.separate, boxed)
    center = geometry.interior.where(~geometry.separate, boxed)
    outside = ~target.admits(x)
    if outside.any():
        points, which = x[outside].unique(dim=0, return_inverse=True)
        nearest = target.project(points)[which].where(geometry.moving & ~geometry.separate, x[outside])
        x[outside] = geometry.onto_hull(nearest)
    cornered = (~target.admits(x.lerp(center, -_CLEARANCE))).to(x)

    safe = center.where(target.admits(center).unsqueeze(-1), geometry.interior)
    if not target.admits(safe).all():
        raise ValueError("The set is too thin for the dtype of init to hold a point inside it. Use float64.")

    best_x = safe.clone()
    best_value = torch.full_like(x[:, 0], math.nan)
    best_gradient = torch.zeros_like(x)
    best_score = torch.full_like(x[:, 0], math.inf)

    def consider(points: Tensor, cost: Tensor | float) -> None:
        """Keep each of the points whose potential plus `cost` is the lowest that its chain has seen."""
        nonlocal best_score
        admitted = target.admits(points)
        if admitted.any():
            value, gradient = target(points.where(admitted.unsqueeze(-1), safe))
            score = (value + cost).where(admitted & (value + gradient.sum(-1)).isfinite(), math.inf)
            better = (score < best_score) | (admitted & best_score.isinf())
            best_x[better] = points[better]
            best_value[better] = value[better]
            best_gradient[better] = gradient[better]
            best_score = best_score.minimum(score)

    for share in _SHARES if cornered.any() else _SHARES[:1]:
        # The room around a point grows with its distance from the corner.
        consider(x.lerp(center, share * cornered.unsqueeze(-1)), -math.log(share + 1e-6) * cornered)
    # The potential may be undefined on a thin set only, as a norm's gradient is at the origin.
    for jitter in _JITTERS:
        lost = best_score.isinf()
        if not lost.any():
            break
        scale = jitter * x.abs().amax(0).clamp(min=1).minimum((geometry.upper - geometry.lower) / 4)
        moves = Diagonal(scale, geometry).push(_uniform(x, generator))
        points = best_x
        for shrink in (1e-6, 1e-4, 1e-2, 0.1, 1.0):
            trial = x.lerp(center, jitter) + shrink * moves
            points = trial.where((lost & target.admits(trial)).unsqueeze(-1), points)
        consider(points, 0.0)
    lost = best_score.isinf()
    if lost.all():
        raise ValueError(
            "The potential or its gradient is not finite at the start of chain 0, nor near it (the "
            f"potential is {float(best_value[0])}). Start elsewhere, or pass a constraint where it is finite."
        )
    chains = replace_lost(lost)
    return _scatter(target, best_x[chains], best_value[chains], best_gradient[chains], generator)


def _scatter(
    target: Target, x: Tensor, value: Tensor, gradient: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Move starts that coincide apart, each as far as raises its potential by at most 1 for each dimension.

    Such a start is often special. Where all of a model's effects are equal, their scale falls toward 0.
    """
    geometry = target.geometry
    _, which, counts = x.unique(dim=0, return_inverse=True, return_counts=True)
    shared = (counts[which] > 1) & (geometry.separate & geometry.moving).any()
    room = ((x - geometry.lower).minimum(geometry.upper - x) / 2).clamp(max=1) * geometry.separate
    for width in SETTINGS.scatters:
        if not shared.any():
            break
        points = x.addcmul(room, _uniform(x, generator), value=width)
        points = points.where(target.admits(points).unsqueeze(-1), x)
        values, gradients = target(points)
        moves = shared & (values <= value + geometry.dimension) & (values + gradients.sum(-1)).isfinite()
        x[moves] = points[moves]
        value[moves] = values[moves]
        gradient[moves] = gradients[moves]
        shared &= ~moves
    return x, value, gradient


def _uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    numbers = torch.rand(like.shape, generator=generator, dtype=torch.float32, device=generator.device)
    return 2 * cast(numbers, like) - 1


def replace_lost(lost: Tensor) -> Tensor:
    """Return each chain's own index, or for those that are `lost`, those of the others in turn."""
    chains = torch.arange(len(lost), device=lost.device)
    others = chains[~lost]
    return others[chains % len(others)].where(lost, chains)

"""Curvature and gradient noise, from differences of noisy gradients.

A fresh minibatch hides a small difference, so each probe is as long as a posterior standard deviation, or
as it must be to stand out from the noise.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._linalg import lanczos, matrix_power
from ..constraints import on_host
from ..sampling import cast
from ._probe import SIGNAL, Probe, largest_norm

_BASIS_ENTRIES = 2**19  # a Krylov basis may take this much memory, or else _FEWEST_VECTORS vectors
_FEWEST_VECTORS = 3
_MOST_VECTORS = 48
_MOST_PLANES = 4  # one for each slow direction
_GAP = 4.0  # the ratio of curvatures that sets those apart from the rest
_LENGTHENING = 30.0  # the most that a probe may grow in one round
_LONGEST_PROBE = 1e3  # as a multiple of 1 + |x|
_SHRINKS = (1, 1e-1, 1e-2, 1e-4)  # of a probe, until its gradients are finite
_FLAT = 1e-6  # a relative curvature that float32 gradients cannot tell from 0


def measure_stiffness(probe: Probe, rounds: int, settled: bool = False) -> None:
    """Improve the estimates by power iteration, in 2 + 2 `rounds` calls; once `settled`, average.

    All groups are probed at once, so a group's stiffness includes its share of their coupling.
    """
    known = probe.known
    points = [local.x for local in probe.known]
    for local, first, second in zip(known, probe.gradients(points), probe.gradients(points), strict=True):
        local.gradient_norm = largest_norm(first)
        # One pair of calls says little about a few entries, so remember the last.
        local.noise_norm = max(largest_norm(first.sub_(second)) / math.sqrt(2), 0.7 * local.noise_norm)
    del first, second  # each is as large as the model
    if not all(math.isfinite(local.noise_norm) for local in known):
        raise FloatingPointError
    for done in range(rounds):
        changes = _difference(probe, {i: g.length * g.direction for i, g in enumerate(known)})
        for index, local in enumerate(known):
            moved, change = changes.pop(index)
            if not math.isfinite(largest_norm(change)):
                local.length /= 10
                continue
            sizes = change.norm(dim=-1) / moved.norm(dim=-1).clamp(min=0.1 * local.length)
            # With a flat potential, only the size of x itself bounds a step.
            extent = 1 + largest_norm(local.x)
            least = _FLAT * local.temperature / extent**2
            found = sizes.clamp(min=least).unsqueeze(-1)
            peaks = found + (local.peaks - found) * done / (done + 1) if settled else found
            local.peaks = peaks
            local.stiffness = float(peaks.mean())
            local.peak = float(peaks.max())
            change = normalize(change, dim=-1, eps=1e-30)
            local.direction = change.where(sizes.unsqueeze(-1) > 0, local.direction)
            wanted = local.probe_length(local.peak, local.noise_norm)
            rounding = 100 * torch.finfo(probe.groups[index].params[0].dtype).eps * (extent - 1)
            longest = min(_LENGTHENING * local.length, max(extent, local.length * 2))
            local.length = max(min(wanted, longest), min(rounding, 1e-2 * extent))
        del moved, change
    if not all(local.peak for local in known):
        raise FloatingPointError


def measure_noise(probe: Probe, small: list[bool], calls: int) -> None:
    """Measure the minibatch gradient's covariance: whole in small groups, else its largest eigenvalue."""
    known = probe.known
    points = [local.x for local in probe.known]
    means = probe.gradients(points)
    for local, gradient, is_small in zip(known, means, small, strict=True):
        if is_small:
            local.gradient = on_host(gradient).mean(0)
            local.noise = local.gradient.new_zeros(gradient.shape[1], gradient.shape[1])
    if not any(local.noise_norm for local in known):
        return
    # In a large group, follow the noisiest direction by stochastic power iteration, from the stiffest.
    leads = [local.direction * local.noise_norm**2 for local in known]
    for count in range(1, calls):
        for index, (local, gradient) in enumerate(zip(known, probe.gradients(points), strict=True)):
            means[index].lerp_(gradient, 1 / (count + 1))
            error = (gradient - means[index]).mul_(math.sqrt(1 + 1 / count))
            if small[index]:
                local.noise.lerp_(on_host(error).T @ on_host(error) / len(error), 1 / count)
                local.gradient.lerp_(on_host(gradient).mean(0), 1 / (count + 1))
            along = torch.linalg.vecdot(error, normalize(leads[index], dim=-1, eps=1e-30))
            leads[index].addcmul_(error, along.unsqueeze(-1))
            local.noise_peak += (float(along.square().mean()) - local.noise_peak) * 2 / (count + 1)
    if not all(math.isfinite(local.noise_peak) for local in known):
        raise FloatingPointError


def dense_hessian(probe: Probe, index: int, basis: Tensor, calls: int) -> tuple[Tensor, Tensor]:
    """Estimate one group's mean Hessian along the orthonormal `basis` `[d, k]`, by symmetric least squares.

    Each pass probes along the eigenvectors of the estimate so far. Return two `[d, d]`: the Hessian with each
    eigenvalue's size plus its standard error, since too low a curvature calls for too strong a skew; and the
    part of it that is in truth negative.
    """
    local = probe.known[index]
    noise = basis.T @ local.noise @ basis
    longest = _LONGEST_PROBE * (1 + largest_norm(local.x))
    k = len(noise)
    largest_variance = float(torch.linalg.eigvalsh(noise)[-1])
    # Work where the noise is round. That weighs the data rightly, and rounds a likelihood's Hessian too.
    identity = torch.eye(k, dtype=noise.dtype, device="cpu")
    shape = noise / largest_variance + 1e-3 * identity if largest_variance > 0 else identity
    whitening = basis @ matrix_power(shape, -0.5)
    coloring = basis @ matrix_power(shape, 0.5)
    noise = whitening.T @ local.noise @ whitening
    values = noise.new_full((k,), local.stiffness)
    vectors = identity
    spread = torch.zeros_like(noise)
    response = torch.zeros_like(noise)
    errors = 0 * values
    passes = max(1, calls // (2 * k))
    for _ in range(passes if largest_variance > 0 else min(passes, 3)):
        for value, vector in zip((values.abs() + errors).tolist(), vectors.T, strict=True):
            noise_sd = math.sqrt(max(vector @ noise @ vector, 0))
            length = local.probe_length(max(value, 1e-30), noise_sd)
            # An estimate near zero must not send a probe far off.
            probed_so_far = math.sqrt(max(vector @ spread @ vector, 0))
            if probed_so_far:
                length = min(length, _LENGTHENING * probed_so_far)
            direction = whitening @ vector
            step = cast(direction * min(length, longest / float(direction.norm())), local.x)
            for shrink in _SHRINKS:
                moved, change = _difference(probe, {index: shrink * step})[index]
                if change.isfinite().all():
                    moved = on_host(moved) @ coloring
                    change = on_host(change) @ whitening
                    spread += moved.T @ moved / len(moved)
                    response += change.T @ moved / len(moved)
                    break
        # Solve H spread + spread H = response + response', in the eigenbasis of spread.
        sizes, axes = torch.linalg.eigh(spread)
        sums = (sizes + sizes.unsqueeze(-1)).clamp(min=1e-14 * float(sizes[-1]) + 1e-300)
        values, vectors = torch.linalg.eigh(axes.T @ (response + response.T) @ axes / sums)
        vectors = axes @ vectors
        variances = (vectors * (noise @ vectors)).sum(0) / (2 * (vectors * (spread @ vectors)).sum(0))
        errors = variances.nan_to_num(0.0, 0.0).clamp(min=0).sqrt()
    axes = coloring @ vectors
    concave = (-values - 2 * math.sqrt(k) * errors).clamp(min=0)
    return axes * (values.abs() + errors) @ axes.T, axes * concave @ axes.T


def outlying_directions(probe: Probe, index: int, calls: int) -> tuple[Tensor, Tensor] | None:
    """Look for a few slow directions that lie well below all others, with O(k d) memory.

    Return 2 k + 1 ascending curvatures, and the directions `[2 k, d]` of all but the middle one, which is the
    lowest curvature that remains. Return None if there are none: a few planes cannot then help.
    """
    local = probe.known[index]
    d = probe.groups[index].d
    size = min(d - 1, calls // 4, _MOST_VECTORS, max(_FEWEST_VECTORS, _BASIS_ENTRIES // d))
    if size < _FEWEST_VECTORS:
        return None

    def product(vector: Tensor) -> Tensor:
        return _difference(probe, {index: local.length * vector})[index][1].mean(0) / local.length

    def ritz_pairs(found: Tensor) -> tuple[Tensor, ...]:
        basis, projected = lanczos(product, lambda: probe.random(index, d), found, size)
        return *torch.linalg.eigh(on_host(projected).nan_to_num(0.0, 0.0, 0.0)), basis

    values, weights, basis = ritz_pairs(local.x.new_zeros(0, d))
    # Curvatures below the probes' error are not measured, and negative ones have no Gaussian model.
    error = math.sqrt(local.noise_peak / d + local.noise_norm**2 / d) / local.length
    gaps = (values[1:] / values[:-1])[: min(_MOST_PLANES, (size - 1) // 2)]
    if values[0] <= SIGNAL * error + _FLAT * local.stiffness or gaps.max() < _GAP:
        return None
    k = int((gaps >= _GAP).nonzero().max()) + 1
    chosen = [*range(k), *range(size - k, size)]
    directions = cast(weights[:, chosen].T, basis) @ basis
    del basis
    # One Krylov space shows a repeated eigenvalue once, so look again beside the slow directions found.
    floor = ritz_pairs(directions[:k])[0][:1].minimum(values[k : k + 1])
    if floor >= _GAP * values[0]:
        return torch.cat([values[:k], floor, values[-k:]]), directions
    return None


def _difference(probe: Probe, steps: dict[int, Tensor]) -> dict[int, tuple[Tensor, Tensor]]:
    """Return half of the change in x and in the gradient from x - step to x + step, by group."""

    def ends(sign: int) -> list[Tensor]:
        return [probe.shifted(i, steps[i], sign) if i in steps else g.x for i, g in enumerate(probe.known)]

    ahead = ends(1)
    gradients_ahead = probe.gradients(ahead)
    behind = ends(-1)
    probe.place(behind)
    moves = {i: ahead[i].sub_(behind[i]).div_(2) for i in steps}
    del behind  # the closure needs the memory
    gradients_behind = probe.gradients()
    return {i: (moves[i], gradients_ahead[i].sub_(gradients_behind[i]).div_(2)) for i in steps}

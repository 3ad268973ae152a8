"""Checking a compiled kernel against the reference step, before it touches a user's weights.

A variant's sizes, strides and coefficients are arguments, so the probe runs the very code that the user will.
The reference runs on the CPU, with noise that owes nothing to Triton.
"""

import collections
import functools
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from .... import skews
from ....constraints import Box, L2Ball
from ..._group import CHAIN_STATE, MOMENTUM, OFFSET, PRIOR_MEAN, SCALE, VELOCITY, Group
from ..._noise import Stream, philox_key
from ..._reference import ReferenceBackend
from ...dynamics import Isokinetic, Langevin
from ...dynamics.isokinetic._coefficients import (
    SHORT_CHAIN,
    Coefficients,
    IsokineticCoefficients,
    LangevinCoefficients,
)
from . import _job as j
from . import _launch
from ._backend import TritonBackend
from ._tables import DTYPES

_TOLERANCE = 1e-4  # of the largest entry: far above rounding, and far below any one term of the probe's step
_KINDS = (Langevin, Isokinetic)
_SEED, _STEP = 1, 2**32 + 5  # the step fills both of its words in Philox's counter
_SKEWS = (skews.Block, skews.Tridiagonal, skews.Circulant, skews.TanhCross, skews.RadialCross)


class Disagreement(ArithmeticError):
    """A kernel ran, and its result is wrong."""


@functools.cache
def fault(device: torch.device, variant: j.Variant | None) -> Exception | None:
    """Return what goes wrong with a variant's kernel, or with the noise's for None, if anything does."""
    try:
        with torch.inference_mode(False), torch.no_grad():
            if variant is None:
                _check_noise(device)
            else:
                _check_steps(device, variant)
    except Exception as error:  # a compiler, a driver and a C toolchain each fail in their own way
        return error
    return None


def _check_noise(device: torch.device) -> None:
    # Triton compiles apart for a length that is a multiple of 16.
    for dtype, length in itertools.product((torch.float32, torch.float64), (j.LANES + 3, 32)):
        expected = torch.ones(length, dtype=dtype, device="cpu")
        actual = expected.to(device, copy=True)
        add_exact_noise(expected, 0.5, Stream(_SEED, 0, 0), _STEP)
        _launch.add_noise(actual, 0.5, Stream(_SEED, 0, 0), _STEP)
        _compare("noise", actual, expected)


def _check_steps(device: torch.device, variant: j.Variant) -> None:
    ours, theirs = _group(variant, device), _group(variant, torch.device("cpu"))
    backends = (
        TritonBackend(ours, variant),
        ReferenceBackend(_KINDS[variant.is_adaptive](theirs), add_exact_noise),
    )
    for c in _coefficients(theirs):
        for backend in backends:
            commit = backend.propose(c, backend.group.gradients())
            if commit is None:
                raise Disagreement("it declines a harmless step")
            commit()
        _compare("x", ours.iterate(), theirs.iterate())
        for key in theirs.states[0]:
            _compare(key, ours.flat.gather(ours.state(key)), theirs.flat.gather(theirs.state(key)))
        if variant.is_adaptive:
            for column in range(4):
                _compare(CHAIN_STATE, *(group.options[CHAIN_STATE][:, column] for group in (ours, theirs)))
    ours.params[0].grad[-1, -1] = math.nan
    if backends[0].propose(c, ours.gradients()) is not None:
        raise Disagreement("it accepts a gradient that is NaN")


def _compare(what: str, actual: Tensor, expected: Tensor) -> None:
    error = (actual.cpu() - expected).abs().max() / expected.abs().max().clamp(min=0.1)
    if not error <= _TOLERANCE:
        raise Disagreement(f"its {what} differs from the reference's by {error:.2g} of the largest entry")


def _coefficients(group: Group) -> list[Coefficients]:
    if "adapt_steps" not in group.options:
        penalty, momentum = 2.0 * group.is_penalized, group.options["momentum"]
        return [LangevinCoefficients(0.1, 0.3, penalty, momentum, noise=0.2, averaged=not momentum)]
    sampling = IsokineticCoefficients(
        lr=0.1,
        weight_decay=0.3,
        pull=0.05 * group.is_penalized,
        momentum=0.9,
        num_data=3.0,
        temperature=1.5,
        averaging=0.25,
        looseness=0.5,
        force_limit=1.0,
    )
    return [sampling._replace(temperature=0.0), sampling]


def _group(variant: j.Variant, device: torch.device) -> Group:
    """Return a group with an aligned tensor of several chunks, a transposed one, and a random state."""
    generator, chains = torch.Generator().manual_seed(_SEED), min(variant.rows, 3)

    def random(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    # The variant says whether a chain is short, and the reference step goes by its length.
    length = SHORT_CHAIN if variant.is_adaptive and not variant.normalizes else variant.width
    params = [random(chains, length), random(chains, 3, 5).mT]
    if variant.has_masters:
        params = [param.to(dtype) for param, dtype in zip([*params, random(chains, 4)], DTYPES, strict=True)]
    for param in params:
        param.requires_grad_().grad = random(*param.shape).to(param.dtype)
    d = sum(param[0].numel() for param in params)
    sets = (None, Box(-0.5 - random(d).abs(), 0.5), L2Ball(math.sqrt(d) / 2, random(d) / 4))
    patterns = {pattern._template: pattern(1.0) for pattern in _SKEWS}
    options: dict[str, Any] = {
        "params": params,
        "chains": chains,
        "constraint": sets[variant.constraint],
        "skew": patterns.get(variant.skew),  # type: ignore[call-overload]
        "wall": "reflect" if variant.reflects else "penalty",
        "keep_feasible": variant.keeps_offset,
        "momentum": 0.5 * variant.has_momentum,
        "prior_mean": "initial" if variant.has_prior_mean else None,
        "check_finite": True,
        "seed": _SEED,
        "step": _STEP,
        "sampler_step": _STEP,
        **({"adapt_steps": 0} if variant.is_adaptive else {}),
    }
    group = Group(options, 0)
    _KINDS[variant.is_adaptive](group).adopt(collections.defaultdict(dict))
    for key in (MOMENTUM, OFFSET, PRIOR_MEAN, VELOCITY, SCALE):
        if key in group.states[0]:
            flat = random(chains, d) / (math.sqrt(d) if key == VELOCITY else 2)
            group.flat.scatter(flat.sigmoid() if key == SCALE else flat, group.state(key))
    return group


def add_exact_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add the kernels' noise to a small CPU tensor, from the definitions of Philox4x32-10 and Box-Muller."""
    key, low, normals = philox_key(stream), 2**32 - 1, []
    for counter in range(-(-out.numel() // 4)):
        a, b, c, d = counter, 0, step & low, step >> 32
        for turn in range(10):
            first, second = 0xD2511F53 * a, 0xCD9E8D57 * c
            a = (second >> 32) ^ b ^ ((key + turn * 0x9E3779B9) & low)
            c = (first >> 32) ^ d ^ (((key >> 32) + turn * 0xBB67AE85) & low)
            b, d = second & low, first & low
        for size, phase in ((a, b), (c, d)):
            radius, angle = math.sqrt(-2 * math.log((size + 0.5) / 2**32)), 2 * math.pi * phase / 2**32
            normals += [radius * math.cos(angle), radius * math.sin(angle)]
    out.add_(out.new_tensor(normals[: out.numel()]).view_as(out), alpha=scale)

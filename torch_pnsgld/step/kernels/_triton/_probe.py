"""Offering a kernel for a group, once it has been checked against the reference step.

A variant's sizes, strides and coefficients are arguments, so the probe runs the very code that the user will.
The reference runs on the CPU, with noise that owes nothing to Triton.
"""

import collections
import functools
import importlib
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .... import skews
from ....constraints import Box, L2Ball
from ..._group import CHAIN_STATE, MOMENTUM, OFFSET, PRIOR_MEAN, SCALE, VELOCITY, Group
from ..._interface import Offer, Rule
from ..._noise import Stream, philox_key
from ..._reference import ReferenceBackend
from .._roles import DTYPES
from . import _launch
from ._arguments import LANES, Variant
from ._backend import LONGEST_SPAN, TritonBackend

_TOLERANCE = 1e-4  # of the largest entry: far above rounding, and far below any one term of the probe's step
_SEED = 1
_STEP = 2**32 + 5  # it fills both of its words in Philox's counter
_SKEWS = (skews.Block, skews.Tridiagonal, skews.Circulant, skews.TanhCross, skews.RadialCross)


class Trial(NamedTuple):
    """A kernel to check: the class whose reference step it must match, its module, and its variant."""

    dynamics: Any
    passes: Any
    variant: Variant


@functools.cache
def fault(device: torch.device, trial: Trial | None = None) -> Exception | None:
    """Return what goes wrong, if anything, with a variant of a dynamics' kernel, or else with the noise's."""
    try:
        with torch.inference_mode(False), torch.no_grad():
            if trial is None:
                _check_noise(device)
            else:
                _check_steps(device, trial)
    except Exception as error:  # a compiler, a driver and a C toolchain each fail in their own way
        return error
    return None


def _check_noise(device: torch.device) -> None:
    # Triton compiles apart for a length that is a multiple of 16.
    for dtype, length in itertools.product((torch.float32, torch.float64), (LANES + 3, 32)):
        expected = torch.ones(length, dtype=dtype, device="cpu")
        actual = expected.to(device, copy=True)
        add_exact_noise(expected, 0.5, Stream(_SEED, 0, 0), _STEP)
        _launch.add_noise(actual, 0.5, Stream(_SEED, 0, 0), _STEP)
        _compare("noise", actual, expected)
        _launch.draw_noise(actual, Stream(_SEED, 0, 0), _STEP, torch.full((), _STEP, device=device))
        _compare("noise", actual / 2 + 1, expected)


def _check_steps(device: torch.device, trial: Trial) -> None:
    rules = [_rule(trial, place) for place in (device, torch.device("cpu"))]
    ours, theirs = (rule.group for rule in rules)
    backends = TritonBackend(rules[0], *trial[1:]), ReferenceBackend(rules[1], add_exact_noise)
    for c in trial.passes.trial_steps(trial.variant):
        for backend in backends:
            proposal = backend.propose(c, backend.group.gradients(), waits=True)
            if proposal is None:
                raise ArithmeticError("it declines a harmless step")
            proposal.commit()
        _compare("x", ours.iterate(), theirs.iterate())
        for key in theirs.states[0]:
            _compare(key, ours.flat.gather(ours.state(key)), theirs.flat.gather(theirs.state(key)))
        if CHAIN_STATE in ours.options:
            for column in range(4):
                _compare(CHAIN_STATE, *(group.options[CHAIN_STATE][:, column] for group in (ours, theirs)))
    ours.params[0].grad[-1, -1] = math.nan
    if backends[0].propose(c, ours.gradients(), waits=True) is not None:
        raise ArithmeticError("it accepts a gradient that is NaN")


def _compare(what: str, actual: Tensor, expected: Tensor) -> None:
    error = (actual.cpu() - expected).abs().max() / expected.abs().max().clamp(min=0.1)
    if not error <= _TOLERANCE:
        raise ArithmeticError(f"its {what} differs from the reference's by {error:.2g} of the largest entry")


def _rule(trial: Trial, device: torch.device) -> Rule:
    """Return the dynamics of an aligned tensor of several chunks and a transposed one, in a random state."""
    dynamics, passes, variant = trial
    generator = torch.Generator().manual_seed(_SEED)
    chains = min(variant.rows, 3)

    def random(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    # The variant says whether a chain is short, and the reference step goes by its length.
    length = variant.width if variant.normalizes else max(variant.width, passes.NORMALIZED_LENGTH)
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
    }
    group = Group(options, 0)
    rule = dynamics(group)
    rule.adopt(collections.defaultdict(dict))
    for key in (MOMENTUM, OFFSET, PRIOR_MEAN, VELOCITY, SCALE):
        if key in group.states[0]:
            flat = random(chains, d) / (math.sqrt(d) if key == VELOCITY else 2)
            group.flat.scatter(flat.sigmoid() if key == SCALE else flat, group.state(key))
    return rule


def add_exact_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add the kernels' noise to a small CPU tensor, from the definitions of Philox4x32-10 and Box-Muller."""
    key = philox_key(stream)
    low = 2**32 - 1
    normals = []
    for counter in range(-(-out.numel() // 4)):
        a = counter
        b = 0
        c = step & low
        d = step >> 32
        for turn in range(10):
            first = 0xD2511F53 * a
            second = 0xCD9E8D57 * c
            a = (second >> 32) ^ b ^ ((key + turn * 0x9E3779B9) & low)
            c = (first >> 32) ^ d ^ (((key >> 32) + turn * 0xBB67AE85) & low)
            b = second & low
            d = first & low
        for size, phase in ((a, b), (c, d)):
            radius = math.sqrt(-2 * math.log((size + 0.5) / 2**32))
            angle = 2 * math.pi * phase / 2**32
            normals += [radius * math.cos(angle), radius * math.sin(angle)]
    out.add_(out.new_tensor(normals[: out.numel()]).view_as(out), alpha=scale)


def offer(rule: Rule) -> Offer:
    group = rule.group
    device = group.flat.device
    reason = _launch.unreachable(device)
    if reason:
        return Offer(obstacle=reason)
    error = fault(device)
    if error:
        return Offer(fault=error)
    obstacle = group.kernel_obstacle(DTYPES)
    for name, size in zip(group.names, group.flat.sizes, strict=True):
        if size >= LONGEST_SPAN:
            obstacle = f"tensor {name} has {size:,} entries in a chain, and the most is {LONGEST_SPAN - 1:,}"
    if obstacle or not group.d or rule.kernel is None:
        return Offer(None, _launch.add_noise, obstacle, draw_noise=_launch.draw_noise)
    passes = importlib.import_module(f"._{rule.kernel}", __package__)
    backend = TritonBackend(rule, passes)
    error = fault(device, Trial(rule.__class__, passes, backend.variant))
    return Offer(None if error else backend, _launch.add_noise, fault=error)

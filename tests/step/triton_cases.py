"""Samplers that cover each feature of the GPU kernel, and short runs of them."""

import torch

from tests.helpers import odd_tensors
from tests.step.interpreter import DEVICE
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, skews
from torch_pnsgld.constraints import Box, L2Ball


def ramp(d):
    return torch.linspace(0.2, 1.0, d)


PRIOR = {"weight_decay": 0.3, "prior_mean": "initial"}
ADAPTIVE = {"adapt_steps": 2}  # a step of descent, one of sampling while it adapts, and then frozen ones
# name: (d, chains, options)
CASES = {
    "plain": (1, None, lambda d: {}),
    "ball": (2075, None, lambda d: {"constraint": L2Ball(30.0), "skew": skews.Circulant(1.0)}),
    "box": (
        27,
        3,
        lambda d: {"constraint": Box(-ramp(d), 0.5), "skew": skews.Block(1.0), "noise": "averaged"},
    ),
    "prior": (131, 3, lambda d: {"skew": skews.Tridiagonal(1.0), "momentum": 0.7, **PRIOR}),
    "triples": (11, 70, lambda d: {"constraint": L2Ball(3.5, ramp(d)), "skew": skews.TanhCross(1.0, 0.5)}),
    "feasible ball": (
        29,
        5,
        lambda d: {
            "constraint": L2Ball(5.0, 0.1),
            "skew": skews.RadialCross(1.0),
            "keep_feasible": True,
            "momentum": 0.5,
        },
    ),
    "feasible box": (
        5,
        None,
        lambda d: {"constraint": Box(upper=ramp(d)), "skew": skews.Circulant(1.0), "keep_feasible": True},
    ),
    "mirror": (7, 9, lambda d: {"constraint": Box(-ramp(d) / 20, 0.05), "wall": "reflect", "momentum": 0.5}),
    "unchecked": (6, 2, lambda d: {"constraint": Box(-0.5, 0.5), "check_finite": False, "temperature": 0.0}),
    "adaptive": (1, 67, lambda d: {"constraint": Box(-0.5, 0.5), **ADAPTIVE}),
    "adaptive ball": (
        1601,
        None,
        lambda d: {"constraint": L2Ball(30.0, 0.1), "skew": skews.Circulant(1.0), **ADAPTIVE},
    ),
    "adaptive box": (
        29,
        3,
        lambda d: {"constraint": Box(-ramp(d), 0.5), "skew": skews.TanhCross(1.0, 0.5), **PRIOR, **ADAPTIVE},
    ),
    "adaptive triples": (
        11,
        2,
        lambda d: {"constraint": L2Ball(2.0, ramp(d)), "skew": skews.RadialCross(1.0), **ADAPTIVE},
    ),
    "adaptive pairs": (3, None, lambda d: {"skew": skews.Block(1.0), "check_finite": False, **ADAPTIVE}),
    "adaptive, with a force that leaps": (5, 2, lambda d: {"adapt_steps": 100, "num_data": 1e4}),
    "adaptive, with fixed entries": (
        6,
        2,
        lambda d: {"constraint": Box(ramp(d).clamp(max=0.5), 0.5), **ADAPTIVE},
    ),
    "adaptive mirror": (4, 3, lambda d: {"constraint": Box(-0.05, 0.05), "wall": "reflect", **ADAPTIVE}),
}


def build(params, fused="triton", **options):
    kind = AdaptivePNSGLD if "adapt_steps" in options else PNSGLD
    return kind(params, **{"lr": 0.05, "num_data": 10, "seed": 3, "fused": fused, **options})


def device_of(fused):
    return DEVICE if fused == "triton" else "cpu"


def walk(sampler, steps, size=1.0):
    """Gradients are random, fresh and contiguous. The first of several tensors has none at step 1."""
    params = [param for group in sampler.param_groups for param in group["params"]]
    for step in range(steps):
        generator = torch.Generator().manual_seed(step)
        for param in params:
            param.grad = (size * torch.randn(param.shape, generator=generator, device="cpu")).to(param)
        if step == 1 and len(params) > 3:
            params[0].grad = None
        sampler.step()
    return sampler


def run_case(name, fused, steps=None, device=None):
    d, chains, options = CASES[name]
    torch.manual_seed(0)
    params = odd_tensors(d, chains, device=device or device_of(fused))
    sampler = build(params, fused, chains=chains, **options(d))
    return walk(sampler, steps or 2 + isinstance(sampler, AdaptivePNSGLD))

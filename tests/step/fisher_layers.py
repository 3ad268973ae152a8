"""A small `FisherPNSGLD` with a group for each layer, which the tests of its step share."""

import pytest
import torch

from tests.step.test_devices import Operations
from torch_pnsgld import FisherPNSGLD, constraints, skews

SETS = {
    "none": lambda layer: {},
    "box": lambda layer: {"constraint": constraints.Box(-0.2 - layer / 50, 0.3)},
    "penalized box": lambda layer: {"constraint": constraints.Box(-0.2 - layer / 50, 0.3), "wall": "penalty"},
    "mirrored box": lambda layer: {"constraint": constraints.Box(-0.2 - layer / 50), "wall": "reflect"},
    "ball": lambda layer: {"constraint": constraints.L2Ball(1 + layer / 5, 0.01 * layer)},
    "mirrored ball": lambda layer: {
        "constraint": constraints.L2Ball(1 + layer / 5),
        "wall": "reflect",
        "skew": skews.Circulant(1.0),
    },
}
every_set = pytest.mark.parametrize("kind", SETS)


def layers(depth, kind="none", device="cpu", dtype=torch.float32, chains=None, **options):
    """Return a sampler with a group for each layer's weight and bias. One side of a weight has a frame."""
    generator = torch.Generator().manual_seed(0)
    groups = []
    for layer in range(depth):
        rows = 60 if kind == "mirrored box" else 6  # a small box is rotated, and a large one is not
        shapes = [(chains, *shape) if chains else shape for shape in ((rows, 4), (rows,))]
        values = [torch.randn(shape, generator=generator, dtype=dtype) / 4 for shape in shapes]
        params = [value.to(device).requires_grad_() for value in values]
        groups.append({"params": params, "lr": 0.01 * (1 + layer), **SETS[kind](layer)})
    defaults = {"num_data": 50, "total_steps": 20, "max_side": 4, "rank": 2, "seed": 0}
    return FisherPNSGLD(groups, chains=chains, **{**defaults, **options})


def params_of(sampler):
    return [param for group in sampler.param_groups for param in group["params"]]


def set_gradients(sampler, seed=None):
    """They pull outward, so that the walls act. With no seed they are a function of x."""
    generator = torch.Generator().manual_seed(seed or 0)
    for param in params_of(sampler):
        param.grad = -param.detach()
        if seed is not None:
            param.grad += torch.randn(param.shape, generator=generator).to(param)


def run(sampler, steps):
    for _ in range(steps):
        set_gradients(sampler, seed=sampler.step_count)
        sampler.step()
    return sampler


def operations_of(sampler):
    with Operations() as operations:
        sampler.step()
    return operations.names

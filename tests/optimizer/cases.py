"""The table of configurations that every test of the `torch.optim` contract runs over."""

import io

import pytest
import torch
from torch import nn

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, FisherPNSGLD, constraints, skews

CASES = {
    "plain": lambda: {},
    "ball": lambda: {
        "constraint": constraints.L2Ball(1.5),
        "skew": skews.Circulant(1.0),
        "weight_decay": 0.1,
    },
    "momentum": lambda: {
        "constraint": constraints.Box(-0.3, 0.3),
        "skew": skews.TanhCross(1.0),
        "momentum": 0.8,
    },
    "averaged": lambda: {
        "constraint": constraints.L1Ball(6.0),
        "skew": skews.Block(0.5),
        "noise": "averaged",
    },
    "feasible": lambda: {
        "constraint": constraints.L2Ball(1.5, center=0.01),
        "skew": skews.RadialCross(1.0),
        "momentum": 0.5,
        "keep_feasible": True,
    },
    "reflect": lambda: {
        "constraint": constraints.Box(-0.3, 0.3),
        "wall": "reflect",
        "momentum": 0.5,
    },
    # Runs of a few steps cross the ends of the descent and of the adaptation.
    "adaptive": lambda: {
        "adapt_steps": 6,
        "constraint": constraints.L2Ball(1.5),
        "skew": skews.Circulant(1.0),
        "weight_decay": 0.1,
        "prior_mean": "initial",
    },
    "adaptive_box": lambda: {"adapt_steps": 2, "constraint": constraints.Box(-0.3, 0.3), "wall": "reflect"},
    # Resumed at steps 3 and 4, these are in the fit, at its end and beyond it.
    "fisher": lambda: {"total_steps": 8},
    "fisher_frames": lambda: {"total_steps": 8, "max_side": 3, "rank": 2},
    "fisher_ball": lambda: {
        "total_steps": 6,
        "constraint": constraints.L2Ball(1.5),
        "skew": skews.Circulant(1.0),
        "prior_sd": 0.5,
        "prior_mean": "initial",
    },
    "fisher_box": lambda: {
        "total_steps": 2,
        "constraint": constraints.Box(-0.3, 0.3),
        "wall": "reflect",
        "prior_sd": 1.0,
    },
}


def every_case(test):
    """Give a test `build(params, **overrides)` for each case and step path."""
    builders = [
        pytest.param(builder(case, fused), id=f"{case}-{path}")
        for case in CASES
        for path, fused in (("reference", False), ("fused", None))
        if fused is None or "total_steps" not in CASES[case]()
    ]
    return pytest.mark.parametrize("build", builders)(test)


def builder(case, fused):
    def build(params, **overrides):
        options = {"lr": 0.05, "num_data": 100, "seed": 1, "fused": fused, **CASES[case](), **overrides}
        if "total_steps" in options:
            del options["fused"]
            return FisherPNSGLD(params, **options)
        return (AdaptivePNSGLD if "adapt_steps" in options else PNSGLD)(params, **options)

    return build


def network(device="cpu", dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).to(device, dtype)


def batch(step, like):
    x, y = torch.randn(8, 7, generator=torch.Generator().manual_seed(step)).split([4, 3], dim=1)
    return x.to(like), y.to(like)


def loss_at(model, step):
    x, y = batch(step, next(model.parameters()))
    return nn.functional.mse_loss(model(x), y)


def train(model, sampler, steps, scheduler=None):
    """Take the given steps, whose numbers choose the batches."""
    for step in steps:
        sampler.zero_grad()
        loss_at(model, step).backward()
        sampler.step()
        if scheduler:
            scheduler.step()
    return sampler


def unbroken(build, steps, device="cpu", dtype=torch.float32, **overrides):
    model = network(device, dtype)
    return train(model, build(model.parameters(), **overrides), range(steps))


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True, map_location="cpu")


def snapshot(sampler):
    """Return a copy of everything that a step may change."""
    params = [p.detach().clone() for group in sampler.param_groups for p in group["params"]]
    return params, through_a_file(sampler.state_dict())


def assert_identical(first, second):
    if isinstance(first, torch.Tensor):
        is_alike = (first.dtype, first.device, first.layout) == (second.dtype, second.device, torch.strided)
        if not (is_alike and torch.equal(first, second)):  # the slow comparison allows NaN, and explains
            torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        assert_identical([first[key] for key in first], [second[key] for key in first])
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    else:
        assert first == second


def assert_same_chain(first, second):
    assert first.step_count == second.step_count > 0
    assert_identical(first.iterates(), second.iterates())

"""A new dynamics is one file. This one averages its gradients, and has state of another shape than x."""

import inspect
import math
import types
from functools import partial
from typing import ClassVar

import pytest
import torch

from tests.optimizer import test_errors, test_loop, test_precision, test_saving
from torch_pnsgld import Trace, constraints, skews
from torch_pnsgld._checks import real
from torch_pnsgld.optimizer import Sampler
from torch_pnsgld.step import Slot
from torch_pnsgld.step.dynamics import Dynamics, Option, Progress


class DrifterProgress(Progress):
    travelled: float = 0.0


class Drifter(Dynamics):
    optimizer = "Toy"
    declared: ClassVar = {**Dynamics.declared, "memory": Option(partial(real, at_least=0, below=1))}
    progress_type = DrifterProgress
    velocity = "drift"

    @classmethod
    def slots(cls, options, param):
        return {"drift": Slot(), "unused": Slot((2, 7), fill=3.0)}

    @classmethod
    def warm_up_end(cls, options):
        return 2

    def coefficients(self):
        return float(self.options["lr"]) / (1 + self.progress.travelled)

    def update(self, lr, grads, add_noise):
        group = self.group
        options = self.options
        drift = group.flat.gather(group.state("drift")).lerp_(group.flat.gather(grads), 1 - options["memory"])
        x = group.iterate() - lr * drift
        noise = math.sqrt(2 * lr * options["temperature"] / options["num_data"])
        add_noise(x, noise, group.stream(), self.progress.step)
        return x, {"drift": drift}

    def record(self, lr):
        self.progress.travelled += lr
        super().record(lr)


class Toy(Sampler):
    _kind = Drifter


def build_toy(params, **overrides):
    options = {"lr": 0.05, "num_data": 100, "momentum": 0.0, "temperature": 1.0, "memory": 0.5, "seed": 1}
    parts = {"constraint": constraints.Box(-9.0, 9.0), "skew": None, "wall": "reflect", "chains": None}
    return Toy(params, {**options, **parts, "check_finite": True, **overrides})


def for_the_toy(test):
    """Return a test of the table of cases, with the toy as its only case."""
    twin = types.FunctionType(test.__code__, test.__globals__, test.__name__)
    twin.pytestmark = [mark for mark in test.pytestmark if mark.args[:1] != ("build",)]
    return pytest.mark.parametrize("build", [build_toy], ids=["toy"])(twin)


for module in (test_errors, test_loop, test_precision, test_saving):
    for name, function in inspect.getmembers(module, inspect.isfunction):
        if name.startswith("test_") and "build" in inspect.signature(function).parameters:
            globals()[name] = for_the_toy(function)


def test_what_it_would_ignore_or_lacks_is_refused():
    x = torch.zeros(3, requires_grad=True)
    with pytest.raises(ValueError, match="no wall='penalty'"):
        build_toy([x], wall="penalty")
    with pytest.raises(ValueError, match="takes no skew"):
        build_toy([x], skew=skews.Block(1.0))
    with pytest.raises(TypeError, match=r"left out.*'seed'"):
        Toy([x], {"lr": 0.1})


def test_its_options_are_checked_and_a_trace_follows_its_phases():
    x = torch.zeros(3, requires_grad=True)
    with pytest.raises(ValueError, match="memory"):
        build_toy([x], memory=1.0)
    sampler = build_toy([x])
    trace, x.grad = Trace(sampler), torch.ones(3)
    for _ in range(4):
        sampler.step()
    assert trace.steps == [3, 4]
    assert sampler.state_dict()["state"][0]["unused"].shape == (2, 7)

"""Both step paths against the dense formula and against torch.optim.SGD."""

import math

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import (
    both_paths,
    both_paths_reference_slow,
    flatten,
    ignore_a_small_set,
    odd_tensors,
    set_random_gradients,
    slow_except,
)
from torch_pnsgld import PNSGLD, constraints, skews


def _vector_box(d):
    lower = -np.random.default_rng(0).random(d)
    upper = np.linspace(0.1, 1, d)
    lower[::3] = -np.inf
    return constraints.Box(lower, upper), lambda x: np.clip(x, lower, upper)


def _ball(d, center=None, size=0.6):
    radius = size * math.sqrt(d)
    return constraints.L2Ball(radius, center), lambda x: dense.onto_ball(
        x, radius, 0 if center is None else center
    )


def _sublevel(d):
    weights = np.linspace(1, 3, d)
    constraint = constraints.Sublevel(lambda x: (torch.from_numpy(weights).to(x) * x * x).sum(-1), 0.5 * d)
    return constraint, lambda x: dense.onto_weighted_ball(x, weights, 0.5 * d)


class Nonnegative(constraints.Constraint):
    def project(self, x):
        return x.clamp(min=0) if (x < 0).any() else x  # users' code may hand back x itself


def _dense_skew(d):
    matrix = np.random.default_rng(1).normal(size=(d, d)) / math.sqrt(8 * d)
    return skews.Dense(matrix - matrix.T)


KERNEL_SETS = {
    "free": lambda d: (None, lambda x: x),
    "box": lambda d: (constraints.Box(-0.3, 0.5), lambda x: np.clip(x, -0.3, 0.5)),
    "vector_box": _vector_box,
    "ball": _ball,
    "wide_ball": lambda d: _ball(d, size=1.0),
    "shifted_ball": lambda d: _ball(d, np.linspace(-0.5, 1, d)),
}
SETS = {
    **KERNEL_SETS,
    "l1": lambda d: (constraints.L1Ball(0.4 * d), lambda x: dense.onto_l1_ball(x, 0.4 * d)),
    "sublevel": _sublevel,
    "users": lambda d: (Nonnegative(), lambda x: np.maximum(x, 0)),
}
KERNEL_SKEWS = {
    "none": lambda d: None,
    "block": lambda d: skews.Block(0.7),
    "tridiagonal": lambda d: skews.Tridiagonal(-1.3),
    "circulant": lambda d: skews.Circulant(0.9),
    "tanh": lambda d: skews.TanhCross(1.5, scale=0.7),
    "radial": lambda d: skews.RadialCross(-2.0),
}
SKEWS = {**KERNEL_SKEWS, "dense": _dense_skew}


def compare(set_name, skew_name, d, fused, *, chains=None, dtype=torch.float32, device="cpu", **options):
    (constraint, project), skew = SETS[set_name](d), SKEWS[skew_name](d)
    params = odd_tensors(d, chains, dtype, device)
    x = flatten(params, chains).double().cpu().numpy()
    b = np.zeros_like(x)
    keep_feasible = options.pop("keep_feasible", False)
    options = {"lr": 0.1, "num_data": 7, "weight_decay": 0.3, **options}
    in_kernel = set_name in KERNEL_SETS and skew_name in KERNEL_SKEWS and dtype == torch.float32
    sampler = PNSGLD(
        params,
        constraint=constraint,
        skew=skew,
        temperature=0.0,
        chains=chains,
        keep_feasible=keep_feasible,
        fused=True if fused is None and in_kernel and device == "cpu" else fused,
        **options,
    )
    tolerance = {torch.float32: 2e-5, torch.float64: 1e-7 if set_name == "sublevel" else 1e-12}[dtype]
    for _ in range(2):
        set_random_gradients(params)
        sampler.step()
        for chain, grad in enumerate(flatten([p.grad for p in params], chains).double().cpu().numpy()):
            x[chain], b[chain] = dense.step(x[chain], b[chain], grad, project, skew, **options)
        np.testing.assert_allclose(sampler.iterates()[0].cpu(), x, rtol=0, atol=tolerance)
        held = np.stack([project(row) for row in x]) if keep_feasible else x
        np.testing.assert_allclose(flatten(params, chains).cpu(), held, rtol=0, atol=tolerance)


@ignore_a_small_set
@both_paths_reference_slow
@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("skew_name", SKEWS)
def test_every_constraint_and_skew(set_name, skew_name, fused, device):
    for d in (1, 2, 3, 73) if skew_name == "dense" and set_name != "ball" else (1, 2, 3, 73, 1025):
        compare(set_name, skew_name, d, fused, device=device)


@both_paths_reference_slow
@pytest.mark.parametrize("skew_name", KERNEL_SKEWS)
@pytest.mark.parametrize("d", slow_except([1537, 3074], 1537))
def test_chains_that_span_several_tiles(d, skew_name, fused):
    compare("shifted_ball", skew_name, d, fused, chains=2)
    compare("vector_box", skew_name, d, fused, momentum=0.5)
    compare("ball", skew_name, d, fused, keep_feasible=True)


@both_paths_reference_slow
@pytest.mark.parametrize("skew_name", KERNEL_SKEWS)
@pytest.mark.parametrize("set_name", ["vector_box", "wide_ball", "shifted_ball", "users"])
@pytest.mark.parametrize("keep_feasible", [False, True])
@pytest.mark.filterwarnings("ignore:With momentum")
def test_many_short_chains_with_momentum(set_name, skew_name, keep_feasible, fused):
    for d, chains in ((1, 3), (4, 5), (6, 270), (73, 45)):
        compare(
            set_name,
            skew_name,
            d,
            fused,
            chains=chains,
            momentum=0.6,
            keep_feasible=keep_feasible,
            delta=0.05,
        )


@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("skew_name", SKEWS)
def test_float64_is_exact(set_name, skew_name):
    compare(set_name, skew_name, 73, None, chains=2, dtype=torch.float64, momentum=0.6, keep_feasible=True)


@both_paths
@pytest.mark.parametrize("options", [{}, {"momentum": 0.9}, {"momentum": 0.5, "weight_decay": 0.1}], ids=str)
def test_temperature_zero_is_sgd(options, fused):
    ours = odd_tensors(2000)
    theirs = [p.detach().clone().requires_grad_() for p in ours]
    optimizers = [
        PNSGLD(ours, lr=0.1, num_data=1234, temperature=0.0, fused=fused, **options),
        torch.optim.SGD(theirs, lr=0.1, **options),
    ]
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7) for optimizer in optimizers]
    for _ in range(6):
        set_random_gradients(ours)
        for our, their in zip(ours, theirs, strict=True):
            their.grad = our.grad.clone()
        for stepped in (*optimizers, *schedulers):
            stepped.step()
    torch.testing.assert_close(flatten(ours), flatten(theirs), rtol=0, atol=2e-6)


@both_paths
@pytest.mark.parametrize("options", [{}, {"momentum": 0.6}, {"noise": "averaged"}], ids=str)
def test_noise_enters_as_the_formula_says(options, fused):
    d = 73
    temperature = 0.4
    # With 2 eta T = 1 and no drift, the increments of a sampler with the same seed are the xi themselves.
    probe = torch.zeros(d, requires_grad=True)
    probe.grad = torch.zeros(d)
    source = PNSGLD([probe], lr=0.5, num_data=1, seed=5, fused=fused)
    xi = []
    for _ in range(4):
        source.step()
        xi.append(probe.detach().double().numpy())
        probe.data.zero_()

    (constraint, project), skew, params = _ball(d), skews.Circulant(0.9), odd_tensors(d)
    shared = {"lr": 0.1, "num_data": 7, "momentum": options.get("momentum", 0.0)}
    sampler = PNSGLD(
        params,
        constraint=constraint,
        skew=skew,
        temperature=temperature,
        seed=5,
        fused=fused,
        **(shared | options),
    )
    x = flatten(params)[0].double().numpy()
    b = 0.0
    for k in range(3):
        set_random_gradients(params)
        sampler.step()
        noise = math.sqrt(temperature) * ((xi[k] + xi[k + 1]) / 2 if "noise" in options else xi[k])
        grad = flatten([p.grad for p in params])[0].numpy()
        x, b = dense.step(x, b, grad, project, skew, noise=noise, **shared)
        np.testing.assert_allclose(flatten(params)[0], x, rtol=0, atol=1e-5)


@both_paths
def test_each_group_has_its_own_options(fused):
    first = odd_tensors(9)
    second = odd_tensors(40)
    (ball, onto_ball), (box, onto_box) = _ball(9), _vector_box(40)
    own = {"lr": 0.03, "delta": 0.2, "momentum": 0.5, "weight_decay": 0.2}
    groups = [{"params": first}, {"params": second, "constraint": box, "skew": None, **own}]
    skew = skews.Block(1.0)
    sampler = PNSGLD(groups, lr=0.1, num_data=3, constraint=ball, skew=skew, temperature=0.0, fused=fused)
    cases = [(first, onto_ball, skew, {"lr": 0.1}), (second, onto_box, None, own)]
    states = [(flatten(params)[0].double().numpy(), 0.0) for params, *_ in cases]
    for _ in range(2):
        set_random_gradients(first + second)
        sampler.step()
        for i, (params, project, part, options) in enumerate(cases):
            grad = flatten([p.grad for p in params])[0].numpy()
            states[i] = dense.step(*states[i], grad, project, part, num_data=3, **options)
            np.testing.assert_allclose(sampler.iterates()[i][0], states[i][0], rtol=0, atol=1e-5)

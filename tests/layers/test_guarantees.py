"""Each network's guarantee holds for random weights in its sets, and fails for weights outside them."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_pnsgld import FisherPNSGLD, Trace, layer_groups
from torch_pnsgld.layers import ConvexMLP, LipschitzMLP, MonotoneMLP

SIGNS = st.lists(st.sampled_from([1, 0, -1]), min_size=1, max_size=5)
HIDDEN = st.lists(st.integers(1, 9), max_size=3)
SCALES = st.sampled_from([0.03, 1.0, 30.0])
SEEDS = st.integers(0, 2**31)


def randomize(model, scale, projects=True):
    model.double().requires_grad_(False)
    for group in layer_groups(model):
        for _, param in group["params"]:
            values = scale * torch.randn_like(param).flatten()
            is_projected = projects and "constraint" in group
            param.copy_((group["constraint"].project(values) if is_projected else values).view_as(param))
    return model


def inputs(count, features):
    return torch.randn(count, features, dtype=torch.float64) * torch.logspace(-2, 3, count)[:, None]


def largest_fall(model):
    x = inputs(200, model.in_features)
    ahead = x + torch.tensor(model.monotonic) * inputs(200, model.in_features).abs().flip(0)
    return float(((model(x) - model(ahead)) / (1 + model(x).abs())).max())


def largest_bulge(model):
    a = inputs(200, model.in_features)
    b = inputs(200, model.in_features)
    share = torch.rand(200, 1, dtype=torch.float64)
    chord = torch.lerp(model(a), model(b), share)
    return float(((model(torch.lerp(a, b, share)) - chord) / (1 + model(a).abs() + model(b).abs())).max())


def steepest_slope(model):
    jacobians = torch.func.vmap(torch.func.jacrev(model))(inputs(50, model.in_features))
    return float(torch.linalg.matrix_norm(jacobians, 2).max())


@given(SIGNS, HIDDEN, st.integers(1, 3), SCALES, SEEDS)
def test_a_monotone_network_never_falls(signs, hidden, outputs, scale, seed):
    torch.manual_seed(seed)
    assert largest_fall(randomize(MonotoneMLP(signs, hidden, outputs), scale)) < 1e-9


@given(st.integers(1, 4), HIDDEN, st.integers(1, 3), SCALES, SEEDS)
def test_a_convex_network_lies_below_its_chords(features, hidden, outputs, scale, seed):
    torch.manual_seed(seed)
    assert largest_bulge(randomize(ConvexMLP(features, hidden, outputs), scale)) < 1e-8


@given(st.integers(1, 4), HIDDEN, st.integers(1, 3), SCALES, st.floats(0.1, 10), SEEDS)
def test_a_lipschitz_network_keeps_its_bound(features, hidden, outputs, scale, bound, seed):
    torch.manual_seed(seed)
    model = randomize(LipschitzMLP(features, hidden, outputs, bound=bound), scale)
    assert steepest_slope(model) <= bound * (1 + 1e-9)


def test_weights_outside_the_sets_break_each_guarantee():
    assert largest_fall(randomize(MonotoneMLP([1, 0, -1], (8, 8), 3), 1.0, projects=False)) > 0.01
    assert largest_bulge(randomize(ConvexMLP(3, (8, 8), 3), 1.0, projects=False)) > 0.01
    assert steepest_slope(randomize(LipschitzMLP(3, (8, 8)), 1.0, projects=False)) > 2


NETWORKS = {
    "monotone": lambda hidden: MonotoneMLP([1, 0, -1, 1], hidden),
    "convex": lambda hidden: ConvexMLP(4, hidden),
    "lipschitz": lambda hidden: LipschitzMLP(4, hidden, bound=5.0),
}


@pytest.mark.parametrize("hidden", [(8,), (512, 512), (64,) * 10], ids=["narrow", "wide", "deep"])
@pytest.mark.parametrize("kind", NETWORKS)
def test_a_new_network_is_inside_its_sets_with_outputs_of_unit_scale_and_a_gradient_in_every_layer(
    kind, hidden
):
    model = NETWORKS[kind](hidden)
    outputs = model(torch.randn(256, 4))
    assert 0.02 < outputs.std() < 5 and outputs.mean().abs() < 5
    (outputs - torch.randn(256, 1)).square().mean().backward()
    # Adam's steps do not depend on a gradient's size while it is far above its epsilon of 1e-8.
    assert min(param.grad.abs().max() for param in model.parameters()) > 1e-6
    for group in layer_groups(model):
        assert "constraint" not in group or group["constraint"].contains(group["params"][0][1].flatten())


@pytest.mark.parametrize(
    ("make", "truth", "guarantee"),
    [
        (lambda: MonotoneMLP([1], (16, 16)), lambda x: x + torch.sin(2 * x) / 2, lambda y: y.diff() >= -1e-5),
        (lambda: ConvexMLP(1, (16, 16)), torch.abs, lambda y: y.diff(n=2) >= -1e-5),
        (lambda: LipschitzMLP(1, (16, 16), bound=1.5), torch.sin, lambda y: y.diff().abs() <= 0.1501),
    ],
    ids=["monotone", "convex", "lipschitz"],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not mixed")  # a short run, judged far from its data
def test_sampling_fits_a_curve_and_every_draw_keeps_the_guarantee(make, truth, guarantee, device):
    model = make().to(device)
    x = torch.linspace(-2.5, 2.5, 200, device=device)[:, None]
    y = truth(x) + 0.1 * torch.randn_like(x)
    sampler = FisherPNSGLD(layer_groups(model), lr=0.03, num_data=200, total_steps=700, seed=0)
    trace = Trace(sampler, model)
    for _ in range(700):
        rows = torch.randint(200, (64,))
        sampler.zero_grad()
        ((model(x[rows]) - y[rows]).square().mean() / (2 * 0.1**2)).backward()
        sampler.step()
    curves = trace.predictions(torch.linspace(-10, 10, 201, device=device)[:, None])[..., 0]
    assert guarantee(curves).all()
    error = (trace.predictions(x).mean(0) - truth(x)).square().mean().sqrt()
    assert error < 0.1  # the noise's sd. The best straight lines are off by 0.3 to 0.7


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MonotoneMLP([1, 2], 8), r"monotonic is \[1, 2\]"),
        (lambda: MonotoneMLP([], 8), "monotonic is"),
        (lambda: MonotoneMLP({"age": 1}, 8), "monotonic must be a sequence"),
        (lambda: ConvexMLP(2, (8, 0)), "hidden must be at least 1"),
        (lambda: ConvexMLP(2, 8.5), "hidden must be the widths"),
        (lambda: LipschitzMLP(2, 8, bound=0), "bound must be"),
        (
            lambda: MonotoneMLP([1, 0], 8)(torch.zeros(5, 3)),
            r"2 features on the last axis, got shape \[5, 3\]",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("kind", NETWORKS)
def test_any_leading_axes_are_kept(kind):
    model = NETWORKS[kind]((5, 7))
    x = torch.randn(2, 3, 4)
    torch.testing.assert_close(model(x)[1, 2], model(x[1, 2]))
    assert model(x).shape == (2, 3, 1)

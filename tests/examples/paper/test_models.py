"""The hand-written gradients, the exact references and the skew matrices, against the paper's formulas."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from examples.paper import _network, laplace, linear, logistic, networks
from examples.paper._methods import Lockstep, five_skews
from examples.paper._splits import Rows
from examples.paper.datasets import PIMA, TITANIC
from tests.helpers import z_limit
from torch_pnsgld import constraints, skews

from .tables import make_up


def random_rows(*shape):
    return Rows(torch.randn(shape, dtype=torch.float64), torch.rand(shape[:-1], dtype=torch.float64).round())


def assert_means(values, expected):
    errors = (values.mean(0) - expected) / stats.sem(values)
    assert np.abs(errors).max() < z_limit(errors.size)


def test_methods_share_their_start_and_noise_and_take_the_papers_step():
    eta = 0.01
    delta = 0.05
    start = 2 * torch.randn(4, 500, 3)
    methods = Lockstep(
        start,
        five_skews([6.0] * 4, skews.RadialCross),
        eta=eta,
        delta=delta,
        constraint=constraints.L2Ball(2.0),
        rng=np.random.default_rng(0),
    )
    methods.step(torch.sin)

    length = start.norm(dim=-1, keepdim=True)
    g = start.sin() + 2 / delta * start * (1 - 2 / length).relu()
    templates = torch.tensor(
        [
            [[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]],
            [[0, 1, 0], [-1, 0, 1], [0, -1, 0]],
            [[0, -1, 1], [1, 0, -1], [-1, 1, 0]],
        ]
    )
    constant = [6 * g @ t.T / torch.linalg.matrix_norm(t, 2) for t in templates]
    turns = torch.stack([0 * g, *constant, 6 * torch.linalg.cross(start, g) / (1 + length**2).sqrt()])
    noise = (methods.positions() - start + eta * (g + turns)) / (2 * eta) ** 0.5
    torch.testing.assert_close(noise, noise[:1].expand_as(noise), atol=1e-4, rtol=0)
    assert stats.kstest(noise[0].ravel(), "norm").pvalue > 1e-4


def test_the_networks_circulant_has_the_opposite_sign():
    circulant = networks.operators(networks.SETTINGS[0])[3]
    matrix = circulant(torch.zeros(4, 4), torch.eye(4)).T
    assert matrix[0].tolist() == [0, 2, 0, -2]


def test_the_linear_batches_average_to_the_gradient():
    rng = np.random.default_rng(0)
    problems = [linear.Problem.generate(rng) for _ in range(2)]
    x = torch.tensor([0.3, -1.2], dtype=torch.float64, requires_grad=True)
    estimates = linear.Batches(problems, rng).gradient(20_000, rng)(x.detach())
    for problem, estimate in zip(problems, estimates, strict=True):
        residuals = torch.from_numpy(problem.outputs) - torch.from_numpy(problem.inputs) @ x
        (exact,) = torch.autograd.grad(residuals.square().sum() / 8 + x.square().sum() / 20, x)
        assert_means(estimate.numpy(), exact.numpy())


@pytest.mark.parametrize("delta", [None, 0.005])
def test_the_linear_reference_agrees_with_quadrature(delta):
    rng = np.random.default_rng(0)
    inputs = linear.Problem.generate(rng).inputs
    problem = linear.Problem(inputs, inputs @ [1.2, 1.1])  # the wall cuts off the mode
    # Along and across the ball's face, with the face between two rows of points.
    along, across = np.meshgrid(np.linspace(-0.8, 0.8, 41), 2.2 + 0.004 * np.arange(-249.5, 100))
    grid = np.stack([across + along, across - along], -1).reshape(-1, 2) / 2
    outside = np.maximum(grid.sum(-1) - 2.2, 0) / 2**0.5
    f = np.square(problem.outputs - grid @ problem.inputs.T).sum(-1) / 8 + np.square(grid).sum(-1) / 20
    weights = np.exp(f.min() - f) * (outside == 0 if delta is None else np.exp(-(outside**2) / delta))
    assert_means(problem.reference(delta, 100_000, rng), np.average(grid, axis=0, weights=weights))


def test_the_laplace_batches_keep_two_coordinates_and_average_to_the_gradient():
    x = torch.tensor([0.03, -1.0, 0.2], requires_grad=True)
    estimates = laplace.batch_gradient((5000,), np.random.default_rng(0))(x.detach().expand(5000, 3))
    (exact,) = torch.autograd.grad((x.square() + 0.05**2).sqrt().sum(), x)
    assert ((estimates != 0).sum(-1) == 2).all()
    assert_means(estimates.double().numpy(), exact.numpy())


@pytest.mark.parametrize("delta", [None, 0.05])
def test_the_laplace_reference_agrees_with_quadrature(delta):
    octant = np.stack(np.meshgrid(*[np.arange(0.0125, 2.8, 0.025)] * 3), -1).reshape(-1, 3)
    length = np.linalg.norm(octant, axis=-1)
    wall = length <= 2 if delta is None else np.exp(-(np.maximum(length - 2, 0) ** 2) / delta)
    weights = np.exp(-np.sqrt(octant**2 + 0.05**2).sum(-1)) * wall
    draws = laplace.reference(delta, 100_000, np.random.default_rng(0))
    moments = np.column_stack([np.abs(draws), np.abs(draws).min(-1) < 0.05])
    expected = np.average(np.column_stack([octant, octant.min(-1) < 0.05]), axis=0, weights=weights)
    assert_means(moments, expected)


def test_the_logistic_gradient_is_autograds():
    x = torch.randn(2, 3, 9, dtype=torch.float64, requires_grad=True)
    batch = random_rows(2, 3, 5, 9)
    logits = (batch.features * x[..., None, :]).sum(-1)
    f = 100 / 5 * (logits.exp().log1p() - batch.labels * logits).sum() + x.square().sum() / 2
    torch.testing.assert_close(logistic.gradient(x.detach(), batch, 100), torch.autograd.grad(f, x)[0])


def test_both_logistic_models_have_nine_features_and_only_pima_an_intercept():
    features, labels = make_up(PIMA)
    features[::5, :2] = 0  # no pregnancies is a value, and no glucose is not
    pima, _ = logistic.prepare_pima(features, labels, [0])
    assert pima.features.shape == (1, 491, 9)
    assert (pima.features[..., 0] == 1).all()
    pregnancies, glucose = pima.features[0, :, 1:3].T
    filled = glucose[pregnancies == pregnancies.min()]
    assert 50 < len(filled) < 150
    assert (filled == glucose.median()).all()

    titanic, _ = logistic.prepare_titanic(*make_up(TITANIC), [0])
    assert titanic.features.shape == (1, 569, 9)
    assert (titanic.features.std(1) > 0).all()


def test_the_extension_is_smooth_and_has_the_papers_radii():
    lengths = torch.linspace(0, 20, 2001, dtype=torch.float64, requires_grad=True)
    direction = torch.tensor([0.6, -0.8], dtype=torch.float64)
    extended = _network.extend(lengths[:, None] * direction, 10.0)
    radii = extended @ direction
    torch.testing.assert_close(extended, radii[:, None] * direction)
    torch.testing.assert_close(radii[:1101], lengths[:1101])
    torch.testing.assert_close(radii[1300:], torch.full_like(radii[1300:], 12.0))
    (slopes,) = torch.autograd.grad(radii.sum(), lengths)
    assert slopes.diff().abs().max() < 0.01  # no jump
    assert slopes.min() > -1e-12


@pytest.mark.parametrize("length", [2.0, 5.8, 9.0], ids=["inside", "bending", "beyond"])
def test_the_network_and_its_gradient_are_torchs(length):
    model = nn.Sequential(nn.Linear(7, 8), nn.Softplus(), nn.Linear(8, 1), nn.Flatten(0)).double()
    x = (length * nn.functional.normalize(torch.randn(73, dtype=torch.float64), dim=0)).requires_grad_()
    shapes = {name: p.shape for name, p in model.named_parameters()}
    parts = _network.extend(x, 5.0).split([shape.numel() for shape in shapes.values()])
    batch = random_rows(6, 7)
    weights = {name: part.view(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
    logits = torch.func.functional_call(model, weights, batch.features)
    (exact,) = torch.autograd.grad(100 * binary_cross_entropy_with_logits(logits, batch.labels), x)

    assert (_network.dimension(7), _network.dimension(10)) == (73, 97)
    predicted = _network.predict(x.detach().view(1, 1, 1, -1), batch.features[None], 5.0)
    torch.testing.assert_close(predicted.ravel(), logits.detach())
    torch.testing.assert_close(_network.gradient(x.detach(), batch, 100, 5.0), exact)

import copy

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import z_limit
from tests.optimizer.cases import assert_identical
from torch_pnsgld import SamplerWarning, sample_around


def normal(output):
    return Normal(output, 1.0)


def categorical(output):
    return Categorical(logits=output)


def test_a_linear_model_gets_its_exact_posterior_and_is_left_as_it_was():
    x, model = torch.randn(200, 3) * torch.tensor([0.1, 1.0, 5.0]), nn.Linear(3, 200, bias=False)
    y = torch.randn(200, 200)  # the outputs are 200 problems of one kind
    precision = x.T @ x + torch.eye(3) / 0.5**2
    model.weight.data = torch.linalg.lstsq(x, y).solution.T.contiguous()
    mean, before = model.weight.detach().clone(), copy.deepcopy(model.state_dict())
    loader, state = DataLoader(TensorDataset(x, y), 50, shuffle=True), torch.get_rng_state()
    trace = sample_around(model, loader, normal, prior_sd=0.5, steps=400, seed=0, progress=False)
    errors = (trace.draws()["weight"][0, 10:] - mean) @ torch.linalg.cholesky(precision)
    by_row = errors.square().mean(0)
    assert ((by_row.mean(0) - 1).abs() < 0.1 + z_limit(3) * by_row.std(0) / 200**0.5).all()
    assert_identical(model.state_dict(), before)
    assert model.training and model.weight.grad is None and torch.equal(torch.get_rng_state(), state)
    assert trace.report.prior_sd == 0.5


def trained_classifier():
    x = torch.randn(900, 4)
    y = Categorical(logits=2 * x[:, :3]).sample()
    model = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 3))
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(150):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[:200]), y[:200]).backward()
        optimizer.step()
    return model, list(zip(x[:200].split(50), y[:200].split(50), strict=True)), (x[200:], y[200:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pnsgld.SamplerWarning")
@pytest.mark.parametrize("is_held_out", [True, False])
def test_the_chosen_prior_spreads_the_draws_and_keeps_the_density(is_held_out):
    model, batches, (x, y) = trained_classifier()
    before = copy.deepcopy(model.state_dict())
    options = {"validation": (x, y) if is_held_out else None, "steps": 120, "seed": 0, "progress": False}
    trace = sample_around(model, batches, categorical, **options)
    assert_identical(model.state_dict(), before)
    own = categorical(model.eval()(x)).log_prob(y).mean().item()
    assert trace.log_predictive_density((x, y), categorical) > 1.005 * own
    assert trace.predict(x, transform=lambda logits: logits.softmax(-1))[1].mean() > 0.01


def test_ignored_labels_count_for_nothing_and_a_seed_repeats():
    model, x, y = nn.Linear(3, 4), torch.randn(20, 2, 3), torch.randint(4, (20, 2))
    y[:, 1] = -100
    draws = [
        sample_around(model, [batch], categorical, prior_sd=1.0, steps=3, seed=1, progress=False).draws()
        for batch in ((x, y), (x[:, 0], y[:, 0]))
    ]
    torch.testing.assert_close(*draws)


@pytest.mark.slow
def test_data_that_the_model_was_not_trained_on_are_named():
    model, x = nn.Linear(1, 1, bias=False), torch.randn(100, 1)
    options = {"validation": (x, model(x).detach()), "steps": 30, "progress": False}
    with pytest.warns(SamplerWarning, match="training data"):
        sample_around(model, [(0 * x, 0 * x)], lambda output: Normal(output, 1e-5), **options)


def test_bad_arguments():
    model, batches = nn.Linear(1, 1), [(torch.ones(4, 1), torch.ones(4, 1))]
    for arguments, options, message in (
        ((model, iter(batches), normal), {}, "loader.*iterator"),
        ((model, [], normal), {"prior_sd": 1.0}, "no batches"),
        ((model, batches, normal), {"validation": []}, "no batches"),
        ((model, batches, normal), {"validation": batches, "prior_sd": 1.0}, "only one"),
        ((model, batches, normal), {"prior_sd": -1.0}, "prior_sd"),
        ((model, batches, torch.relu), {}, "Distribution"),
        ((model, [(torch.ones(4, 1), torch.ones(4, 2))], normal), {}, "shape"),
        ((nn.ReLU(), batches, normal), {}, "requires a gradient"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            sample_around(*arguments, progress=False, **options)

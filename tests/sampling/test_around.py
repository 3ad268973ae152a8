import copy

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Categorical, Normal
from torch.nn.utils import prune
from torch.nn.utils.parametrizations import spectral_norm
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import z_limit
from tests.optimizer.cases import assert_identical
from torch_pnsgld import Ensemble, SamplerWarning, sample_around
from torch_pnsgld.sampling._laplace import Laplace, balanced_noise
from torch_pnsgld.sampling._loader import Shuffled
from torch_pnsgld.sampling._restarts import RestartedRun
from torch_pnsgld.sampling._width import _shifted
from torch_pnsgld.trace.answers import BatchReader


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
    trace = sample_around(model, loader, normal, prior_sd=0.5, steps=160, seed=0, progress=False)
    errors = (trace.draws()["weight"][0] - mean) @ torch.linalg.cholesky(precision)
    by_row = errors.square().mean(0)
    assert ((by_row.mean(0) - 1).abs() < 0.1 + z_limit(3) * by_row.std(0) / 200**0.5).all()
    assert_identical(model.state_dict(), before)
    assert model.training and model.weight.grad is None and torch.equal(torch.get_rng_state(), state)
    assert trace.report.prior_sd == 0.5


def around(model, loader, likelihood=normal, **options):
    defaults = {"prior_sd": 1.0, "steps": 8, "seed": 0, "progress": False}
    return sample_around(model, loader, likelihood, **defaults | options)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_many_rows_get_the_spread_of_their_hessian(is_sorted, device):
    """With so many rows, the posterior of a logistic regression is its Laplace approximation."""
    rows, outputs = 20_000, 30  # the outputs are problems of one kind
    x, model = torch.randn(rows, 3) + 2, nn.Linear(3, outputs)  # the bias is correlated with the weights
    x = x[x[:, 0].argsort()] if is_sorted else x
    model.weight.data[:], model.bias.data[:] = torch.tensor([1.0, -0.5, 0.2]), -1.0
    probabilities = model(x).detach().sigmoid()
    features = torch.cat([x, torch.ones(rows, 1)], 1)
    hessian = features.T @ (features * (probabilities * (1 - probabilities))[:, :1])
    batches = list(zip(x.split(50), probabilities.bernoulli().split(50), strict=True))
    draws = around(model.to(device), batches, lambda z: Bernoulli(logits=z), steps=200).draws()
    spread = torch.cat([draws["weight"][0], draws["bias"][0, ..., None]], 2).var(0) / hessian.inverse().diag()
    assert ((spread.mean(0) - 1).abs() < 0.1 + z_limit(4) * spread.std(0) / outputs**0.5).all()


@pytest.mark.parametrize("is_named", [True, False])
def test_each_entry_may_have_its_own_prior_and_padding_has_none(is_named):
    """No row of the table is ever looked up but the padding, so the posterior is the prior."""
    model, sds = nn.Embedding(3, 500, padding_idx=0), torch.tensor([[1.0], [0.1], [2.0]]).repeat(1, 500)
    batch = torch.zeros(4, dtype=torch.long), torch.zeros(4, 500)
    draws = around(model, [batch], prior_sd={"weight": sds} if is_named else [sds]).draws()["weight"][0]
    torch.testing.assert_close(draws.var(0).mean(1).sqrt(), torch.tensor([0, 0.1, 2]), atol=0, rtol=0.05)


def test_a_short_batch_counts_by_its_rows():
    """The last row alone lies 6 sd off. As a whole batch, it would move the mean by over 20 sd."""
    model, y = nn.Linear(1, 1, bias=False), torch.cat([torch.zeros(63, 1), torch.full((1, 1), 6.0)])
    model.weight.data[:] = y.mean()
    batches = list(zip(torch.ones(64, 1).split(63), y.split(63), strict=True))
    assert abs(around(model, batches, steps=100).draws()["weight"].mean() - y.mean()) < 1 / 64**0.5


class Stream:
    """It reuses its memory."""

    def __iter__(self):
        x = torch.empty(2, 1)
        for first in range(0, 200, 2):
            yield x.copy_(torch.tensor([[first], [first + 1]])), x


@pytest.mark.parametrize(
    "loader", [DataLoader(TensorDataset(*[torch.arange(200.0)[:, None]] * 2), 2), Stream()]
)
def test_a_sorted_loader_is_read_from_all_over(loader):
    data = Shuffled(loader, BatchReader(nn.Identity()))
    rows = torch.cat([batch.inputs for batch in data.batches(30)]).flatten()
    assert (data.rows, data.batch_size, len(rows.unique())) == (200, 2, 60)
    assert abs(rows[:30].mean() - 99.5) < z_limit(1) * 58 / 15**0.5


@pytest.mark.parametrize("width", [0.3, 2.0])
def test_the_gaussian_has_the_precision_of_the_fisher_information_and_the_prior(width):
    """Each error meets each input, so the information is a Kronecker product, for which EKFAC is exact."""
    params = dict(nn.Linear(3, 2).double().named_parameters())
    sds = {"weight": 0.5, "bias": 2.0}
    errors = torch.randn(4, 2, dtype=torch.float64)
    inputs = torch.randn(5, 3, dtype=torch.float64) + 1
    gradients = [{"weight": error.outer(x), "bias": error} for error in errors for x in inputs]
    batch_rows = 10
    num_data = 70
    gaussian = Laplace(params, sds)
    gaussian.find_bases(gradients)
    gaussian.find_curvatures([(gradient, batch_rows) for gradient in gradients], num_data)

    def as_rows(dicts):
        return torch.stack([torch.cat([each["weight"].flatten(), each["bias"]]) for each in dicts])

    fisher = as_rows(gradients).T @ as_rows(gradients) / (len(gradients) * batch_rows)
    prior_sd = width * torch.tensor([sds["weight"]] * 6 + [sds["bias"]] * 2, dtype=torch.float64)
    root = as_rows(gaussian.offsets(axis, width) for axis in torch.eye(gaussian.size))
    torch.testing.assert_close((root.T @ root).inverse(), num_data * fisher + prior_sd.pow(-2).diag())


def test_balanced_noise_has_exact_moments():
    noise = balanced_noise(20, 7)
    torch.testing.assert_close((noise.mean(0), noise.T.cov()), (torch.zeros(7), torch.eye(7)))
    torch.testing.assert_close(balanced_noise(20, 500).var(0).mean(), torch.tensor(1.0))


def test_autocast_does_not_keep_the_first_weights(device):
    model, x = nn.Linear(3, 1).to(device), torch.randn(50, 3)
    draws = []
    for has_cache in (True, False):
        with torch.autocast(device, torch.bfloat16, cache_enabled=has_cache):
            draws.append(around(model, [(x, x[:, :1])], lambda output: normal(output.float())).draws())
    torch.testing.assert_close(*draws)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 4, num_layers=2, dropout=0.5, batch_first=True)

    def forward(self, x):
        return self.lstm(x)[0][:, -1]


def test_a_recurrent_layer_takes_gradients_and_has_no_dropout(device):
    """On CUDA it is cuDNN's, which has no backward pass in eval mode."""
    model, x, outputs = Recurrent().to(device), torch.randn(20, 3, 2, device=device), []
    before, batch = copy.deepcopy(model.state_dict()), (x, torch.randn(20, 4))
    trace = around(model, [batch], lambda out: normal(outputs.append(out) or out), prior_sd=0.1)
    assert_identical(model.state_dict(), before)
    assert model.lstm.dropout == 0.5 and trace.draws()["lstm.weight_hh_l0"].std(1).mean() > 0.05
    torch.testing.assert_close(outputs[0], model.eval()(x), atol=1e-3, rtol=0)
    assert around(model, [batch], prior_sd=None, validation=batch).report.prior_sd > 0


def test_what_is_derived_from_the_weights_follows_each_draw():
    model, x = nn.Sequential(spectral_norm(nn.Linear(6, 6)), nn.Linear(6, 1)), torch.randn(30, 6)
    prune.random_unstructured(model[1], "weight", 0.5)
    before = copy.deepcopy(model.state_dict())
    trace = around(model, [(x, x[:, :1])])
    assert_identical(model.state_dict(), before)
    norms = trace.map(lambda member: torch.linalg.matrix_norm(member[0].weight, 2))
    torch.testing.assert_close(norms, torch.ones(len(trace)))
    pruned = trace.draws()["1.weight_orig"][0] * model[1].weight_mask
    torch.testing.assert_close(trace.map(lambda member: member[1].weight), pruned)


def trained_classifier():
    x = torch.randn(900, 4)
    y = Categorical(logits=2 * x[:, :3]).sample()
    model = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 3))
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(60):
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
    options = {"validation": (x, y) if is_held_out else None, "steps": 80, "seed": 0, "progress": False}
    trace = sample_around(model, batches, categorical, **options)
    assert_identical(model.state_dict(), before)
    own = categorical(model.eval()(x)).log_prob(y).mean().item()
    assert trace.log_predictive_density((x, y), categorical) > 1.005 * own
    assert trace.predict(x, transform=lambda logits: logits.softmax(-1))[1].mean() > 0.01


class Adapted(nn.Module):
    """Noise in the adapter drowns the features before the norm, so that all wide draws give logits near 0."""

    def __init__(self, width=512):
        super().__init__()
        self.register_buffer("features", torch.randn(3, width))
        self.down = nn.Parameter(torch.randn(width, 8) / 16)
        self.up = nn.Parameter(torch.zeros(8, width))

    def forward(self, x):
        hidden = x @ self.features
        hidden = hidden + hidden @ self.down @ self.up
        return 4 * nn.functional.normalize(hidden) @ nn.functional.normalize(self.features).T


def test_a_prior_that_drowns_the_model_is_not_run(monkeypatch):
    model, x = Adapted(), torch.randn(600, 3)
    y = categorical(model(x)).sample()
    runs = []
    sample = RestartedRun.sample
    monkeypatch.setattr(RestartedRun, "sample", lambda *args: runs.append(args) or sample(*args))
    options = {"validation": (x[50:], y[50:]), "steps": 40, "seed": 0, "progress": False}
    sample_around(model, [(x[:50], y[:50])], categorical, **options)
    assert len(runs) == 1


@pytest.mark.parametrize(("shift", "left"), [(0.5, 0.0), (2.0, 2.0)])
def test_only_a_shift_within_the_spread_is_forgiven(shift, left):
    outputs = torch.tensor([[-1.0], [0.0], [1.0]])
    torch.testing.assert_close(_shifted(outputs + shift, torch.zeros(1)), outputs + left)


def test_ignored_labels_count_for_nothing_and_a_seed_repeats():
    model, x, y = nn.Linear(3, 4), torch.randn(20, 2, 3), torch.randint(4, (20, 2))
    y[:, 1] = -100
    draws = [
        sample_around(model, [batch], categorical, prior_sd=1.0, steps=3, seed=1, progress=False).draws()
        for batch in ((x, y), (x[:, 0], y[:, 0]))
    ]
    torch.testing.assert_close(*draws)


def test_data_that_the_model_was_not_trained_on_are_named():
    model, x = nn.Linear(1, 1, bias=False), torch.randn(100, 1)
    options = {"validation": (x, model(x).detach()), "steps": 8, "progress": False}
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
        ((model, batches, nn.MSELoss()), {}, "likelihood.*MSELoss takes a target"),
        ((model, batches, nn.functional.mse_loss), {}, "likelihood.*mse_loss"),
        ((model, batches, normal), {"seed": 1.5}, "seed must"),
        ((Ensemble(lambda: model, 2), batches, normal), {}, "Ensemble"),
        ((nn.ReLU(), batches, normal), {}, "requires a gradient"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            sample_around(*arguments, progress=False, **options)

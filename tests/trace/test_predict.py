import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import DataLoader, TensorDataset

from tests.draws import trace_of
from tests.helpers import ignore_draws_outside
from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints
from torch_pnsgld.trace.answers import _predict
from torch_pnsgld.trace.storage import _source

from .runs import make_model, recorded


def with_dropout():
    return make_model().append(nn.Dropout())


def sampled(chains, directory=None, device="cpu"):
    """Return a trace, its model, and a plain copy of the model at each draw, chain after chain."""
    model = (Ensemble(with_dropout, chains) if chains else with_dropout()).to(device)
    sampler = PNSGLD(
        model.parameters(), 0.1, num_data=50, chains=chains, constraint=constraints.L2Ball(2.2), fused=False
    )
    trace = Trace(sampler, model, directory=directory)
    copies = []
    for _ in range(12):
        x = torch.randn(8, 2, device=device)
        sampler.zero_grad()
        (model.loss(mse_loss, x, x[:, :1]) if chains else mse_loss(model(x), x[:, :1])).backward()
        sampler.step()
        copies.append([model.member(i) for i in range(chains)] if chains else [copy.deepcopy(model)])
    return trace, model, [member.cpu().eval() for chain in zip(*copies, strict=True) for member in chain]


def made_feasible(members, method):
    for member in members:
        x = parameters_to_vector(member.parameters()).detach()
        if x.norm() > 2.2 and method in ("project", "reflect"):
            vector_to_parameters(
                x / x.norm() * (2.2 if method == "project" else 4.4 - x.norm()), member.parameters()
            )
        if x.norm() <= 2.2 or method != "drop":
            yield member


@ignore_draws_outside
@pytest.mark.parametrize("method", [None, "drop", "project", "reflect"])
@pytest.mark.parametrize("chains", [None, 3])
@pytest.mark.parametrize("in_pieces", [False, True])
def test_predictions_are_those_of_the_models_at_each_draw(chains, method, in_pieces, device, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(_source, "_CHUNK_DRAWS", 5)
        monkeypatch.setattr(_predict, "_ACTIVATIONS", 1000)
        monkeypatch.setattr(_predict, "_HELD_INPUTS", 40)
    trace, _, members = sampled(chains, device=device)
    assert 0 < trace.outside_fraction < 0.9
    x = torch.randn(40, 2)
    expected = torch.stack([member(x).sigmoid() for member in made_feasible(members, method)]).detach()
    for inputs in (x, DataLoader(TensorDataset(x, x), batch_size=12)):
        options = {"transform": torch.sigmoid, "feasible": method}
        torch.testing.assert_close(trace.predictions(inputs, **options), expected)
        torch.testing.assert_close(trace.predict(inputs, **options), (expected.mean(0), expected.std(0)))


@ignore_draws_outside
def test_a_loaded_trace_runs_a_plain_model_or_an_ensemble_of_any_size(tmp_path):
    trace = sampled(3, tmp_path)[0]
    x = torch.randn(5, 2)
    for model in (with_dropout(), Ensemble(with_dropout, 2)):
        torch.testing.assert_close(Trace.load(tmp_path, model).predict(x), trace.predict(x))
    with pytest.raises(ValueError, match="no model"):
        Trace.load(tmp_path).predict(x)


@ignore_draws_outside
@pytest.mark.parametrize("chains", [None, 3])
def test_the_model_is_left_as_it_was_even_after_an_error(chains):
    trace, model, _ = sampled(chains)
    list(model.children())[1].eval()
    state = copy.deepcopy(model.state_dict())
    modes = [m.training for m in model.modules()]
    random = torch.get_rng_state()
    assert not trace.predict(torch.ones(4, 2))[0].requires_grad
    with pytest.raises(RuntimeError):
        trace.predict(torch.ones(4, 9))
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)
    assert [m.training for m in model.modules()] == modes and torch.equal(torch.get_rng_state(), random)


def test_a_model_with_its_own_axis_of_chains():
    class Lines(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.zeros(4, 1))

        def forward(self, x):
            return self.slope * x

    model = Lines()
    x = torch.randn(4)
    sampler = PNSGLD(
        model.parameters(), 0.1, num_data=1, chains=4, constraint=constraints.Box(0.0), fused=False
    )
    trace = Trace(sampler, model)
    for _ in range(6):
        model(x).sum().backward()
        sampler.step()
        sampler.zero_grad()
    torch.testing.assert_close(trace.predictions({"x": x}, feasible="drop"), trace.feasible()["slope"] * x)


def test_unusual_buffers_and_frozen_weights(tmp_path):
    class Model(nn.Linear):
        def __init__(self):
            super().__init__(2, 2)
            self.register_buffer("graph", torch.eye(2).to_sparse())
            self.register_buffer("phase", torch.tensor(1j, dtype=torch.complex128))
            self.register_buffer("seen", torch.ones(0, dtype=torch.bool))
            self.register_buffer("calls", torch.zeros(()), persistent=False)

        def forward(self, x):
            self.calls += 1
            return super().forward(x) @ self.graph.to_dense() * self.phase.imag.float() + len(self.seen)

    model = Model()
    x = torch.randn(3, 2)
    expected = []
    model.bias.requires_grad_(False)
    sampler = PNSGLD(model.parameters(), 0.1, num_data=1, fused=False)
    Trace(sampler, model, directory=tmp_path)
    for count in range(3):
        model.seen, model.phase = torch.ones(count, dtype=torch.bool), model.phase * 2
        model.weight.grad = torch.ones(2, 2)
        sampler.step()
        expected.append(model(x).detach())
    torch.testing.assert_close(Trace.load(tmp_path, model).predictions(x), torch.stack(expected))
    assert model.calls == 3


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_parameter_that_moves_without_the_sampler_is_reported(on_disk, tmp_path):
    model = nn.Linear(2, 1)
    x = torch.randn(3, 2)
    sampler = PNSGLD([model.weight], 0.1, num_data=1, fused=False)
    for _ in range(1 + on_disk):  # the second trace resumes the first
        trace = Trace(sampler, model, directory=tmp_path if on_disk else None)
        model(x).sum().backward()
        sampler.step()
        trace.predictions(x)
    torch.optim.SGD([model.bias], lr=0.1).step()
    with pytest.warns(UserWarning, match=r"\['bias'\] were not sampled, and have changed"):
        trace.predictions(x)


@ignore_draws_outside
def test_a_model_that_is_undefined_outside_the_set():
    trace = trace_of({"weight": torch.tensor([-1.0, 4.0]).view(1, 2, 1, 1)}, constraints.Box(0.0))
    options = {"inputs": torch.ones(1, 1), "model": nn.Linear(1, 1, bias=False), "transform": torch.sqrt}
    with pytest.warns(UserWarning, match="NaN.*feasible="):
        trace.predict(**options)
    with pytest.warns(UserWarning, match="only one draw"):
        assert trace.predict(**options, feasible="drop")[0].item() == 2


def test_a_model_that_changes_its_input_in_place():
    weights = torch.randn(1, 900, 1, 2)
    x = torch.randn(5, 2)
    model = nn.Linear(2, 1, bias=False)
    model.register_forward_pre_hook(lambda _, args: args[0].div_(2))
    outputs = trace_of({"weight": weights}).predictions(x, model=model)
    torch.testing.assert_close(outputs, x / 2 @ weights[0].mT)


def test_an_ensemble_within_a_model_is_left_in_training_mode():
    model = nn.Sequential(Ensemble(lambda: nn.BatchNorm1d(2), 2))
    x = torch.randn(9, 2) + 5
    sampler = PNSGLD(model.parameters(), 1e-4, num_data=1, chains=2, fused=False)
    trace = Trace(sampler, model)
    before = model(x)
    before.mean((1, 2)).sum().backward()
    sampler.step()
    assert trace.predict(x + 5)[0].mean() > 1
    torch.testing.assert_close(model(x), before, atol=0.2, rtol=0)


def test_a_small_spread_about_a_large_mean():
    weights = 1e8 + torch.randn(1, 600, 1, 1, dtype=torch.float64) * 1e-3
    model = nn.Linear(1, 1, bias=False).double()
    _, std = trace_of({"weight": weights}).predict(torch.ones(1, 1).double(), model=model)
    assert std.item() == pytest.approx((weights - 1e8).std().item(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"inputs": torch.ones(3, 2).numpy()}, TypeError, "as_tensor"),
        ({"inputs": []}, ValueError, "no batch"),
        ({"feasible": True}, ValueError, "feasible"),
        ({"transform": torch.Tensor.tolist}, TypeError, "transform"),
        ({"model": nn.Linear(2, 1)}, ValueError, "none of the trace's tensors"),
        ({"model": nn.Sequential(nn.Linear(2, 5))}, ValueError, "architecture"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        recorded(7).predict(**{"inputs": torch.ones(3, 2), **options})


def test_one_draw_warns_of_its_zero_spread_and_a_data_set_is_sent_to_a_loader():
    model = nn.Linear(2, 1)
    x = torch.randn(3, 2)
    sampler = PNSGLD(model.parameters(), 0.1, num_data=3, fused=False)
    trace = Trace(sampler, model)
    model(x).sum().backward()
    sampler.step()
    with pytest.warns(UserWarning, match="only one draw"):
        assert not trace.predict(x)[1].any()
    with pytest.raises(TypeError, match="Wrap it in a DataLoader"):
        trace.predict(torch.utils.data.TensorDataset(x))

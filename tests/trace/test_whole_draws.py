"""A draw is a whole model: its statistics, and all else that follows from its weights, are its own."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal
from torch.nn.utils import parametrizations, prune
from torch.optim.swa_utils import update_bn

from torch_pnsgld import PNSGLD, Ensemble, Trace

X = torch.randn(256, 3, generator=torch.Generator().manual_seed(0)) + 1


def recorded(model, loss, steps=6, lr=0.1, **options):
    """The noise is large, so that the weights move far at each step."""
    chains = getattr(model, "chains", None)
    sampler = PNSGLD(model.parameters(), lr, num_data=10, chains=chains, fused=False, seed=0)
    trace = Trace(sampler, model, **{"thin": 2, **options})
    for _ in range(steps):
        sampler.zero_grad()
        loss().backward()
        sampler.step()
    return trace


def normed():
    layers = (
        nn.Linear(3, 4),
        nn.BatchNorm1d(4),
        nn.Tanh(),
        nn.Linear(4, 4),
        nn.BatchNorm1d(4, momentum=None),
    )
    return nn.Sequential(*layers)


def assert_own_statistics(trace, x=X, **tolerance):
    for index in range(trace.chains * len(trace)):
        member = trace.member(index)
        expected = copy.deepcopy(member)
        update_bn([x], expected)
        for (name, ours), theirs in zip(member.named_buffers(), expected.buffers(), strict=True):
            if "running" in name:
                torch.testing.assert_close(ours, theirs, **{"atol": 1e-4, "rtol": 1e-4, **tolerance})


class Wrapper(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = normed()

    def forward(self, x, scale=1.0):
        return self.network(x.mul_(scale))


@pytest.mark.parametrize("way", ["whole", "part", "in place", "ensemble", "compiled"])
def test_batch_norm_has_each_draws_statistics(way, device):
    model = (Ensemble(Wrapper, 2) if way == "ensemble" else Wrapper()).to(device)
    x = X.to(device)
    compiled = (
        torch.compile(model.network[:2], backend="eager", fullgraph=True) if way == "compiled" else None
    )
    if way == "compiled":
        model = compiled._orig_mod
    loss = {
        "whole": lambda: model(x.clone()).sin().mean(),
        "part": lambda: model.network(x).sin().mean(),
        "in place": lambda: model(x / 2, scale=2.0).sin().mean(),
        "ensemble": lambda: model.loss(
            lambda out, _: out.sin().mean(), x.expand(2, -1, -1).clone(), None, per_chain=True
        ),
        "compiled": lambda: compiled(x).sin().mean(),
    }[way]
    assert_own_statistics(recorded(model, loss), x)


def test_small_batches_leave_neither_their_noise_nor_a_bias():
    """The weights stand still. One batch of 8 has an error of 0.35 sd."""
    model = nn.BatchNorm1d(200)
    trace = recorded(model, lambda: model(torch.randn(8, 200)).sum(), steps=60, thin=1)
    means = trace[40:].map(lambda member: member.running_mean)
    assert means.square().mean().sqrt() < 0.2 and means.std(0).mean() < 0.06
    assert abs(trace.member(-1).running_var.mean() - 1) < 0.05


def test_recording_leaves_the_run_as_it_would_be_and_no_hook():
    states = []
    for burn_in in (0, 99):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Dropout(), normed())
        trace = recorded(model, lambda model=model: model(X).sin().mean(), thin=1, burn_in=burn_in)
        states.append(list(pickle.loads(pickle.dumps(model)).parameters()))
        assert burn_in or not trace.member(0)._forward_pre_hooks
        trace.close()
        assert not any(module._forward_pre_hooks for module in model.modules())
    torch.testing.assert_close(*states, atol=0, rtol=0)


def test_statistics_that_are_frozen_stay():
    model = normed()
    model[1].eval().running_mean.fill_(3)
    assert (recorded(model, lambda: model(X).sin().mean()).member(-1)[1].running_mean == 3).all()


def test_statistics_that_cannot_be_renewed_are_named():
    model = normed()
    with pytest.warns(UserWarning, match="keep the model's running statistics.*update_bn") as caught:
        recorded(model, lambda: model[1].forward(model[0](X)).sin().mean())
    assert len(caught) == 1


class Reading(nn.Module):
    """It reads its layer's weight, and never calls the layer."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return x @ self.layer.weight.T


def older(norm):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return norm(nn.Linear(3, 5, bias=False))


def over_its_norm(original):
    return original / torch.linalg.matrix_norm(original, 2)


@pytest.mark.parametrize("chains", [None, 2])
@pytest.mark.parametrize(
    ("derive", "formula"),
    [
        (parametrizations.spectral_norm, over_its_norm),
        (nn.utils.spectral_norm, over_its_norm),
        (nn.utils.weight_norm, lambda g, v: g * v / v.norm(dim=1, keepdim=True)),
        (
            lambda layer: prune.custom_from_mask(layer, "weight", torch.eye(5, 3)),
            lambda w: w * torch.eye(5, 3),
        ),
    ],
)
def test_a_derived_weight_follows_each_draw(derive, formula, chains):
    model = Reading(older(derive)) if chains is None else Ensemble(lambda: Reading(older(derive)), chains)
    trace = recorded(model, lambda: 0 * sum(param.sum() for param in model.parameters()), steps=18)
    expected = torch.stack([formula(*draw) for draw in zip(*trace.feasible().values(), strict=True)])
    torch.testing.assert_close(trace.map(lambda member: member.layer.weight), expected)
    torch.testing.assert_close(trace.predictions(X[:2]), X[:2] @ expected.mT)


class Caching(nn.Linear):
    def train(self, mode=True):
        self.doubled = None if mode else 2 * self.weight
        return super().train(mode)

    def forward(self, x):
        if not hasattr(self, "shift") and not self.training:
            self.shift = self.bias.clone()
        return super().forward(x) if self.training else x @ self.doubled.T + self.shift


@pytest.mark.parametrize("rows", [2, 200_000], ids=["vmap", "loop"])
def test_a_cache_of_eval_mode_is_each_draws_own(rows):
    model = Caching(3, 1)
    x = torch.randn(rows, 3)
    trace = recorded(model, lambda: model(X).mean())
    weights, biases = trace.feasible().values()
    torch.testing.assert_close(trace.predictions(x), 2 * x @ weights.mT + biases[:, None])


class Forces(nn.Linear):
    def forward(self, x):
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(super().forward(x).square().sum() / 2, x, create_graph=self.training)[0]


@pytest.mark.parametrize("is_marked", [False, True])
def test_a_forward_pass_that_takes_a_gradient(is_marked):
    model = Forces(3, 1, bias=False)
    trace = recorded(model, lambda: model(X).sin().mean())
    weights = trace.feasible()["weight"]
    with torch.no_grad():
        found = trace.predictions(X.clone().requires_grad_(is_marked))
    torch.testing.assert_close(found, X @ weights.mT @ weights)
    assert not found.requires_grad and trace.check((X, X), lambda out: Normal(out, 1.0)).log_density < 0


@pytest.mark.parametrize("is_classifier", [False, True])
def test_a_model_that_returns_a_distribution(is_classifier):
    def law(output):
        return Categorical(logits=output) if is_classifier else Normal(output, 2.0)

    plain = nn.Linear(3, 2)
    y = (X[:, 0] > 1).long() if is_classifier else X[:, :2]
    trace = recorded(plain, lambda: -law(plain(X)).log_prob(y).mean())
    model = copy.deepcopy(plain)
    model.register_forward_hook(lambda _, __, output: law(output))
    expected = trace.predict(X, transform=lambda out: out.softmax(-1) if is_classifier else out)
    torch.testing.assert_close(trace.predict(X, model=model), expected)
    density = trace.check((X, y), law).log_density
    for held_out in ((X, y), [(X, y)], zip(X.split(100), y.split(100), strict=True)):
        assert trace.check(held_out, model=model).log_density == pytest.approx(density)
    for inputs in (X, X.split(128), iter(X.split(100))):
        assert trace.check(inputs, model=model).log_density is None
    assert trace.check([(X, y)]).log_density is None

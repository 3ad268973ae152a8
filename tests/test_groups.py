"""Per-layer parameter groups."""

import pytest
import torch
from torch import nn

from torch_pnsgld import PNSGLD, Ensemble
from torch_pnsgld.constraints import Box, L2Ball, Rows, SpectralBall
from torch_pnsgld.groups import layer_groups


def unit_spectral(shape):
    return SpectralBall(1.0, shape)


def network():
    model = nn.Sequential(nn.Conv1d(2, 3, 2), nn.BatchNorm1d(3), nn.Flatten(), nn.Linear(6, 4))
    for param in model.parameters():
        nn.init.normal_(param, std=3.0)
    return model


def start(model, rules, **options):
    return PNSGLD(
        layer_groups(model, rules), lr=0.01, num_data=10, keep_feasible=True, fused=False, **options
    )


def names(sampler):
    return [group["param_names"] for group in sampler.param_groups]


@pytest.mark.parametrize("chains", [None, 3])
def test_each_layer_of_each_chain_is_bounded(chains):
    model = Ensemble(network, chains) if chains else network()
    sampler = start(model, {(nn.Linear, nn.Conv1d): unit_spectral}, chains=chains)
    assert names(sampler) == [["0.weight"], ["3.weight"], ["0.bias", "1.weight", "1.bias", "3.bias"]]
    params = dict(model.named_parameters())
    for name, shape in (("0.weight", (3, 4)), ("3.weight", (4, 6))):
        norms = torch.linalg.matrix_norm(params[name].reshape(-1, *shape), 2)
        torch.testing.assert_close(norms, torch.ones(chains or 1))


def test_an_ensemble_of_a_bare_layer_is_that_layer():
    groups = layer_groups(Ensemble(lambda: nn.Linear(5, 2, bias=False), 3), {nn.Linear: unit_spectral})
    assert [group["constraint"].shape for group in groups] == [(2, 5)]


def test_patterns_options_and_the_first_match():
    rules = {"0.*": None, "*.bias": {"constraint": Box(-1, 1), "lr": 0.5}, nn.Module: L2Ball(2.0)}
    sampler = start(network(), rules)
    assert names(sampler) == [["1.weight"], ["1.bias"], ["3.weight"], ["3.bias"], ["0.weight", "0.bias"]]
    assert [group["lr"] for group in sampler.param_groups] == [0.01, 0.5, 0.01, 0.5, 0.01]
    assert len({id(group["constraint"]) for group in sampler.param_groups}) == 5


def test_a_tied_weight_is_listed_once_and_obeys_both_layers():
    model = nn.Sequential(nn.Embedding(5, 3), nn.Linear(3, 5, bias=False))
    model[1].weight = model[0].weight
    sampler = start(
        model, {nn.Embedding: Box(lower=0.0), nn.Linear: lambda shape: Rows(L2Ball(0.1), shape[1])}
    )
    assert names(sampler) == [["0.weight"]]
    assert model[0].weight.min() == 0 and model[0].weight.norm(dim=1).max() <= 0.1 + 1e-6
    assert names(start(model, {"1.weight": L2Ball(1.0)})) == [["0.weight"]]


def test_a_frozen_weight_rests_until_it_is_unfrozen():
    model = nn.Linear(3, 2)
    nn.init.constant_(model.weight.requires_grad_(False), 5.0)
    sampler = start(model, {nn.Linear: unit_spectral})
    for frozen in (True, False):
        model.weight.requires_grad_(not frozen)
        model(torch.ones(3)).sum().backward()
        sampler.step()
        assert (torch.linalg.matrix_norm(model.weight, 2) > 1.001) == frozen


def test_recurrent_layers_have_several_weights():
    assert names(start(nn.GRU(2, 3), {nn.GRU: unit_spectral}))[:2] == [["weight_ih_l0"], ["weight_hh_l0"]]


@pytest.mark.parametrize(
    ("make", "rules", "message"),
    [
        (network, {nn.Conv2d: unit_spectral}, "selects no parameter"),
        (network, {"*.bias": unit_spectral}, r"0.bias, of shape \(3,\)"),
        (network, {nn.Linear: SpectralBall(1, (2, 2))}, "3.weight.*has 24"),
        (network, {nn.Linear: 1.0}, "must give a constraint"),
        (network, {3: None}, "key of rules"),
        (network, unit_spectral, "must be a dict"),
        (lambda: network().parameters(), {}, "nn.Module"),
        (lambda: nn.LazyLinear(2), {}, "lazy"),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)), {nn.Linear: Box(0)}, "computed"),
    ],
)
def test_refusals(make, rules, message):
    with pytest.raises((ValueError, TypeError), match=message):
        layer_groups(make(), rules)

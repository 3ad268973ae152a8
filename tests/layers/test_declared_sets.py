"""`layer_groups` finds a layer's sets wherever it is, and no sampler drops them."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from torch_pnsgld import (
    PNSGLD,
    AdaptivePNSGLD,
    Ensemble,
    FisherPNSGLD,
    Trace,
    constraints,
    layer_groups,
    sample_around,
)
from torch_pnsgld.layers import ConvexMLP, LipschitzMLP, MonotoneMLP

EXPECTED = {
    "1.trunk.0.weight": "Box",
    "1.head.weight": "Box",
    "2.0.trunk.0.weight": "Box",
    "2.1.layers.0.weight": "SpectralBall",
    "2.1.layers.1.weight": "SpectralBall",
}


def make_model():
    inner = nn.Sequential(ConvexMLP(2, 4, 2), LipschitzMLP(2, 4))
    return nn.Sequential(nn.Linear(3, 2), MonotoneMLP([1, 0], 4, 2), inner)


def assigned(model):
    model.load_state_dict(make_model().state_dict(), assign=True)
    return model


def from_meta(_):
    with torch.device("meta"):
        model = make_model()
    return assigned(model)


def drawn(model):
    sampler = PNSGLD(layer_groups(model), lr=1e-6, num_data=10, wall="reflect")
    trace = Trace(sampler, model)
    model(torch.randn(5, 3)).sum().backward()
    sampler.step()
    return trace.member(0)


CHANGES = {
    "new": lambda model: model,
    "copied": copy.deepcopy,
    "pickled": lambda model: pickle.loads(pickle.dumps(model)),
    "cast": lambda model: model.double(),
    "assigned": assigned,
    "from meta": from_meta,
    "ensemble": lambda _: Ensemble(make_model, 2),
    "copied ensemble": lambda _: copy.deepcopy(Ensemble(make_model, 2)).double(),
    "ensemble's member": lambda _: Ensemble(make_model, 2).member(1),
    "trace's member": drawn,
}


def fisher(params, **options):
    return FisherPNSGLD(params, num_data=10, total_steps=100, **options)


def sets_of(groups):
    return {g["params"][0][0]: type(g["constraint"]).__name__ for g in groups if "constraint" in g}


@pytest.mark.parametrize("change", CHANGES)
def test_the_sets_are_found_and_bare_parameters_are_refused(change):
    model = CHANGES[change](make_model())
    chains = getattr(model, "chains", None)
    assert sets_of(layer_groups(model)) == EXPECTED
    fisher(layer_groups(model), chains=chains)
    with pytest.raises(ValueError, match=r"1.trunk.0.weight is the weight of.*layer_groups\(model\)"):
        fisher(model.named_parameters(), chains=chains)


@pytest.mark.parametrize("kind", [PNSGLD, AdaptivePNSGLD])
def test_the_other_samplers_refuse_too(kind):
    model = ConvexMLP(2, 4)
    with pytest.raises(ValueError, match="layer_groups"):
        kind(model.parameters(), lr=0.01, num_data=10)


def test_sample_around_refuses():
    batches = [(torch.randn(8, 2), torch.randn(8, 1))]
    with pytest.raises(ValueError, match="layer_groups"):
        sample_around(
            ConvexMLP(2, 4), batches, lambda out: torch.distributions.Normal(out, 1.0), progress=False
        )


def test_a_set_of_the_users_is_taken_only_if_it_lies_within_the_layers():
    model = ConvexMLP(2, 4)
    fisher(model.trunk.parameters(), constraint=constraints.Box(0.0, 5.0))
    for looser in (constraints.Box(-1.0, 1.0), constraints.L2Ball(1.0)):
        with pytest.raises(ValueError, match="must stay in that layer's Box"):
            fisher(model.trunk.parameters(), constraint=looser)
    layer = LipschitzMLP(2, 4).layers[0]
    fisher([layer.weight], constraint=constraints.SpectralBall(0.5, (4, 2)))
    with pytest.raises(ValueError, match="must stay in that layer's SpectralBall"):
        fisher([layer.weight], constraint=constraints.SpectralBall(2.0, (4, 2)))


def test_a_layer_that_is_unfrozen_later_is_refused_then():
    model = ConvexMLP(2, 4)
    model.trunk.requires_grad_(False)
    sampler = fisher(model.parameters())
    model.requires_grad_(True)
    model(torch.randn(5, 2)).sum().backward()
    with pytest.raises(ValueError, match="layer_groups"):
        sampler.step()


def test_a_rule_adds_to_a_declared_set_and_cannot_remove_it():
    model = ConvexMLP(2, 4)
    for rule in (None, {"lr": 0.1}, {"constraint": None}):
        assert sets_of(layer_groups(model, {"trunk.*": rule})) == {"trunk.0.weight": "Box"}
    groups = layer_groups(model, {"trunk.*": constraints.L2Ball(1.0)})
    nearest = groups[0]["constraint"].project(torch.tensor([-1.0, 3.0, 0.0, 4.0]))
    torch.testing.assert_close(nearest, torch.tensor([0.0, 0.6, 0.0, 0.8]))
    fisher(groups)


@pytest.mark.parametrize(
    "compute", [nn.utils.parametrizations.weight_norm, lambda layer: prune.identity(layer, "weight")]
)
def test_a_computed_weight_is_refused(compute):
    model = ConvexMLP(2, 4)
    compute(model.trunk[0])
    for build in (layer_groups, lambda model: fisher(model.parameters())):
        with pytest.raises(ValueError, match="Remove its parametrization"):
            build(model)


def test_a_tied_weight_must_keep_the_set_of_any_of_its_layers():
    models = [ConvexMLP(3, 4) for _ in range(8)]  # the layers are searched in no fixed order
    for model in models:
        model.affine.weight = model.trunk[0].weight
        with pytest.raises(ValueError, match="layer_groups"):
            fisher(model.parameters())


def test_an_ensemble_runs_each_chain_as_its_member_does():
    ensemble = Ensemble(make_model, 3, vectorize=True)
    x = torch.randn(5, 3)
    torch.testing.assert_close(ensemble(x), torch.stack([ensemble.member(i)(x) for i in range(3)]))

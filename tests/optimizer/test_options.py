"""What the older optimizers take besides the step: a prior's mean, sets given as tensors, and wrappers."""

import copy

import pytest
import torch

from tests.helpers import both_paths, flatten
from tests.optimizer.cases import assert_same_chain, loss_at, network, through_a_file, train
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, constraints, diagnostics, skews
from torch_pnsgld.optimizer import unwrap

both_kinds = pytest.mark.parametrize("kind", [PNSGLD, AdaptivePNSGLD])


@both_paths
def test_prior_mean_is_sgd_on_the_penalized_loss(fused):
    model = network()
    other = network()
    mean = list(network(seed=1).parameters())
    options = {"weight_decay": 0.3, "prior_mean": mean, "temperature": 0.0, "fused": fused}
    train(model, PNSGLD(model.parameters(), 0.1, num_data=10, momentum=0.5, **options), range(5))
    sgd = torch.optim.SGD(other.parameters(), 0.1, momentum=0.5)
    for step in range(5):
        sgd.zero_grad()
        prior = sum((p - m.detach()).square().sum() for p, m in zip(other.parameters(), mean, strict=True))
        (loss_at(other, step) + 0.15 * prior).backward()
        sgd.step()
    torch.testing.assert_close(flatten(model.parameters()), flatten(other.parameters()))


@both_kinds
def test_every_form_of_prior_mean_gives_one_chain_that_resumes(kind):
    def run(form, model):
        groups = [{"params": layer.named_parameters(str(i))} for i, layer in enumerate(model) if i != 1]
        return kind(groups, 0.05, num_data=10, weight_decay=0.5, prior_mean=form(model), seed=0)

    forms = [
        lambda m: "initial",
        lambda m: m.parameters(),
        lambda m: m.state_dict(),
        lambda m: m.named_parameters(),
    ]
    models = [network() for _ in forms]
    first, *others = [train(m, run(form, m), range(3)) for form, m in zip(forms, models, strict=True)]
    for sampler in others:
        assert_same_chain(first, sampler)
    moved = copy.deepcopy(models[0])
    resumed = run(forms[0], moved)
    resumed.load_state_dict(through_a_file(first.state_dict()))
    assert_same_chain(train(moved, resumed, range(2)), train(models[0], first, range(2)))


@both_kinds
@pytest.mark.parametrize(
    ("mean", "message"),
    [
        ("inital", "'initial'"),
        ([torch.zeros(3)], "1 tensors.*4 trainable"),
        ({"0.weight": torch.zeros(5, 4)}, "lacks.*0.bias"),
        (list(network().parameters())[::-1], r"shape \(3,\) for tensor 0.weight"),
        ([p * torch.nan for p in network().parameters()], "finite"),
    ],
)
def test_a_prior_mean_that_does_not_fit_is_refused(kind, mean, message):
    with pytest.raises(ValueError, match=message):
        kind(network().named_parameters(), 0.1, num_data=1, weight_decay=1.0, prior_mean=mean)


@both_kinds
def test_a_prior_mean_with_no_pull_warns(kind):
    with pytest.warns(UserWarning, match="prior_mean has no effect.*weight_decay=0"):
        kind(network().parameters(), 0.1, num_data=1, prior_mean="initial")


@both_kinds
@pytest.mark.parametrize(
    "build",
    [
        lambda tensors: constraints.L2Ball(0.05, center=tensors(0.0)),
        lambda tensors: constraints.Box(tensors(-0.01), tensors(0.02)),
    ],
    ids=["ball", "box"],
)
def test_a_set_given_as_the_models_tensors_is_the_flat_one(kind, build):
    def run(tensors):
        model = network()
        constraint = build(lambda shift: tensors(p + shift if shift else p for p in model.parameters()))
        return train(
            model, kind(model.parameters(), 0.05, num_data=9, constraint=constraint, seed=0), range(4)
        )

    assert_same_chain(run(iter), run(lambda tensors: flatten(tensors)[0]))
    with pytest.raises(ValueError, match="order"):
        run(lambda tensors: list(tensors)[::-1])


@both_kinds
def test_temperatures_are_one_at_exact_draws_of_any_prior(kind):
    mean = torch.full((40_000,), 0.3)
    faithful, hot = (torch.normal(mean, sd).requires_grad_() for sd in (0.5, 1.0))
    options = {"num_data": 10, "temperature": 2.0, "weight_decay": 0.5, "prior_mean": [mean, mean]}
    sampler = kind([("faithful", faithful), ("hot", hot)], 0.1, **options)
    with pytest.raises(ValueError, match="backward"):
        diagnostics.temperatures(sampler)
    sum(0.15 * (x - mean).square().sum() for x in (faithful, hot)).backward()  # with the prior, 2 / 0.5^2
    assert diagnostics.temperatures(sampler) == pytest.approx({"faithful": 1, "hot": 4}, rel=4.5 * 0.008)


def test_the_default_wall_is_stable_with_momentum_and_a_skew():
    x = torch.full((8,), 5.0).mul(torch.randn(8).sign()).requires_grad_()
    options = {"constraint": constraints.Box(0.0, 0.0), "skew": skews.Block(1.0), "temperature": 0.0}
    sampler = PNSGLD([x], 0.1, num_data=1, momentum=0.9, **options)
    for _ in range(400):
        x.grad = torch.zeros_like(x)
        sampler.step()
    assert x.abs().max() < 0.1


def test_a_wrapped_sampler_is_found_and_another_optimizer_is_refused():
    class Wrapper:
        def __init__(self, optimizer):
            self.optimizer = optimizer

    sampler = AdaptivePNSGLD(network().parameters(), num_data=1)
    assert unwrap(sampler) is unwrap(Wrapper(sampler)) is sampler
    with pytest.raises(TypeError, match="SGD"):
        unwrap(Wrapper(torch.optim.SGD(network().parameters())))

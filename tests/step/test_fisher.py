"""`FisherPNSGLD` in a loop: resuming, its options, and what it survives."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from tests.helpers import flatten, slow_except, z_limit
from tests.optimizer.cases import (
    assert_identical,
    assert_same_chain,
    network,
    snapshot,
    through_a_file,
    train,
)
from tests.simulated import simulated
from torch_pnsgld import (
    Ensemble,
    FisherPNSGLD,
    Moments,
    SamplerWarning,
    Trace,
    constraints,
    diagnostics,
    skews,
)
from torch_pnsgld.step.dynamics.fisher import _vectors


def build(model, **options):
    return FisherPNSGLD(
        model.named_parameters(), **{"lr": 0.02, "num_data": 100, "total_steps": 100, "seed": 0, **options}
    )


@pytest.mark.parametrize("stop", [15, 70, 71, 90])
def test_a_resume_is_exact_across_refreshes_and_phases(stop):
    model = network()
    fresh = network(seed=3)
    sampler = train(model, build(model, max_side=3, rank=2), range(stop))
    resumed = build(fresh, seed=5)
    fresh.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    assert_same_chain(train(fresh, resumed, range(stop, 105)), train(model, sampler, range(stop, 105)))


def test_stacked_tensors_fit_as_they_do_in_groups_of_their_own():
    models = [nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4), nn.Linear(4, 3)).double()]
    models.append(copy.deepcopy(models[0]))
    groups = models[0].parameters(), [{"params": [param]} for param in models[1].parameters()]
    for model, params in zip(models, groups, strict=True):
        train(model, FisherPNSGLD(params, num_data=100, total_steps=30, fit_fraction=1), range(30))
    torch.testing.assert_close(*(flatten(model.parameters()) for model in models))


@pytest.mark.parametrize(
    "schedule",
    [lambda o: lr_scheduler.CosineAnnealingLR(o, 100), lambda o: lr_scheduler.LinearLR(o, 1.0, 0.0, 50)],
)
def test_a_scheduler_that_is_left_in_changes_nothing(schedule):
    model = network()
    plain = network()
    sampler = build(model)
    assert_same_chain(
        train(model, sampler, range(100), schedule(sampler)), train(plain, build(plain), range(100))
    )


def test_one_cycle_runs():
    model = network()
    sampler = build(model)
    assert train(model, sampler, range(100), lr_scheduler.OneCycleLR(sampler, 0.02, 101)).step_count == 100


def test_a_trace_keeps_twenty_draws_and_a_longer_run_goes_on_sampling():
    model = network()
    sampler = build(model, total_steps=200)
    trace = Trace(sampler, model)
    moments = Moments(sampler)
    train(model, sampler, range(100))
    with pytest.raises(ValueError, match=r"100 of total_steps=200.*fit"):
        trace.predict(torch.ones(4))
    train(model, sampler, range(100))
    assert trace.steps == list(range(143, 201, 3))
    train(model, sampler, range(30))
    assert len(trace) == 30 and trace.draws()["0.bias"][0, 20:].std(0).min() > 0
    assert moments.std["0.bias"].min() > 0


def test_an_ensemble_and_its_temperatures():
    model = Ensemble(lambda: nn.Linear(3, 1), chains=400)
    sampler = build(model, chains=400, prior_sd=0.1, total_steps=300, fit_fraction=0.2)
    x = torch.randn(100, 3)
    for _ in range(300):
        sampler.zero_grad()
        model.loss(lambda out, y: (out - y).square().mean() / 2, x, torch.zeros(100, 1)).backward()
        sampler.step()
    assert diagnostics.temperatures(sampler)["weight"] == pytest.approx(
        1, abs=0.1 + z_limit(1) * (2 / 1200) ** 0.5
    )


@pytest.mark.parametrize("step", slow_except([0, 1, 5, 200, 450], 1))
@pytest.mark.parametrize("size", [1e6, 1e30])
def test_an_outlying_batch_is_survived(step, size):
    x = torch.zeros(500, 3, requires_grad=True)
    sampler = FisherPNSGLD([x], 0.02, num_data=100, total_steps=600, fit_fraction=0.5, chains=500, seed=0)
    for index in range(600):
        x.grad = (x.detach() - 0.5 + torch.randn(500, 3) / 4) * (size if index == step else 1)
        sampler.step()
    errors = (x.detach() - 0.5) * 101**0.5
    assert abs(errors.square().mean().sqrt() - 1) < 0.05 + z_limit(10) / 3000**0.5


@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
def test_a_failed_eigendecomposition_leaves_the_basis(failure, monkeypatch):
    def eigh(matrix):
        if failure == "raises":
            raise torch.linalg.LinAlgError("it did not converge")
        return torch.return_types.linalg_eigh((matrix[:, 0], matrix * math.nan))

    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    model = network()
    plain = network()
    samplers = (
        train(model, build(model), range(100)),
        train(plain, build(plain, max_side=0, rank=0), range(100)),
    )
    torch.testing.assert_close(*(sampler.iterates() for sampler in samplers))


@pytest.mark.parametrize("prior_sd", [None, 0.5])
@pytest.mark.slow
def test_a_tensor_that_never_gets_a_gradient_stays_or_follows_its_prior(prior_sd):
    model = network()
    model.unused = nn.Parameter(torch.zeros(50, 40))
    train(model, build(model, prior_sd=prior_sd, total_steps=600, fit_fraction=0.1), range(600))
    assert model.unused.std().item() == pytest.approx(prior_sd or 0, abs=1e-5, rel=z_limit(1) / 4000**0.5)


def test_a_small_lr_fits_a_gradient_of_low_rank_about_as_fast_as_adam():
    x = torch.randn(200, 1) * torch.ones(64)
    losses = []
    for make in (torch.optim.Adam, lambda p, lr: FisherPNSGLD(p, lr, num_data=200, total_steps=1000)):
        torch.manual_seed(0)
        layer = nn.Linear(64, 64, bias=False)
        optimizer = make(layer.parameters(), 1e-4)
        start = (layer(x) - 3 * x).square().mean().item()
        for _ in range(200):
            optimizer.zero_grad()
            loss = (layer(x) - 3 * x).square().mean()
            loss.backward()
            optimizer.step()
        losses.append(loss.item())
    assert start - losses[1] > (start - losses[0]) / 2  # with no graft, one entry would move for 64 * 64


def test_the_fit_crosses_a_plateau_of_faint_gradients_as_adam_does():
    ends = []
    for make in (torch.optim.Adam, lambda p, lr: FisherPNSGLD(p, lr, num_data=100, total_steps=300)):
        x = torch.zeros(1, requires_grad=True)
        optimizer = make([x], 0.01)
        for _ in range(100):
            x.grad = torch.full_like(x, -1e-5)
            optimizer.step()
        ends.append(x.detach())
    assert ends[1] > ends[0] / 2  # under a prior of sd 3, it would stop at 0.009


def test_prior_sd_by_name_or_by_group_gives_the_same_widths():
    model = network()
    sds = {name: 0.1 * (1 + int(name[0])) for name, _ in model.named_parameters()}
    named = build(model, prior_sd=sds)
    named.load_state_dict(through_a_file(named.state_dict()))
    groups = [{"params": model[i].parameters(), "prior_sd": 0.1 * (1 + i)} for i in (0, 2)]
    for sampler in (named, FisherPNSGLD(groups, num_data=9, total_steps=9)):
        assert [sampler.state[p]["prior_sd"].item() for p in model.parameters()] == pytest.approx(
            [0.1, 0.1, 0.3, 0.3]
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_steps": 0}, "total_steps"),
        ({"total_steps": 10.5}, "total_steps"),
        ({"fit_fraction": 1.1}, "fit_fraction"),
        ({"fit_fraction": 0}, "Pass prior_sd"),
        ({"prior_sd": 0.0}, "prior_sd"),
        ({"prior_sd": {"0.weight": 1.0}}, "lacks.*0.bias"),
        ({"prior_sd": {"0.weight": -1.0}}, r"prior_sd\['0.weight'\]"),
        ({"max_side": -1}, "max_side"),
        ({"rank": -1}, "rank"),
        ({"rank": 2.5}, "rank"),
        ({"compile": "yes"}, "compile"),
        ({"wall": "mirror"}, "wall"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(network(), **options)


def test_what_would_be_ignored_is_named():
    model = network()
    with pytest.raises(ValueError, match="delta"):
        FisherPNSGLD([{"params": model.parameters(), "delta": 0.1}], num_data=9, total_steps=9)
    with pytest.warns(SamplerWarning, match="prior_mean has no effect.*prior_sd"):
        build(model, prior_mean="initial")


def test_a_projection_that_raises_changes_nothing():
    class Brittle(constraints.Constraint):
        is_broken = False

        def project(self, x):
            if self.is_broken:
                raise ArithmeticError("no convergence")
            return x.clamp(-0.3, 0.3)

    model = network()
    constraint = Brittle()
    sampler = train(model, build(model, constraint=constraint), range(9))
    before, constraint.is_broken = snapshot(sampler), True
    with pytest.raises(ArithmeticError):
        sampler.step()
    assert_identical(snapshot(sampler), before)


def test_a_large_box_can_be_set_in_mid_run(monkeypatch):
    monkeypatch.setattr(_vectors, "_LARGEST_ROTATED_BOX", 10)
    model = network()
    sampler = train(model, build(model, wall="reflect", max_side=10), range(30))
    before = sampler.iterates()[0]
    sampler.param_groups[0]["constraint"] = constraints.Box(-9.0, 9.0)
    assert (train(model, sampler, range(1)).iterates()[0] - before).abs().max() < 0.02
    assert "row_basis" not in sampler.state[model[0].weight]


def test_the_rank_can_be_changed_in_mid_run():
    model = network()
    sampler = train(model, build(model, max_side=2, rank=2), range(30))
    before = sampler.iterates()[0]
    sampler.param_groups[0]["rank"] = 3
    assert (train(model, sampler, range(1)).iterates()[0] - before).abs().max() < 0.02
    assert sampler.state[model[0].weight]["row_frame"].shape == (5, 3)


def test_its_state_is_three_times_the_parameters_and_the_metric():
    x = torch.zeros(50, 300, requires_grad=True)
    state = FisherPNSGLD([x], num_data=9, total_steps=9, rank=10).state[x]
    heads = 2 * 50 * 10
    frame = 2 * 300 * 10 + 10**2
    assert sum(tensor.numel() for tensor in state.values()) == 3 * 15_000 + 2 * 50**2 + heads + frame + 6


@pytest.mark.parametrize(
    "parts",
    [{}, {"constraint": constraints.L2Ball(1.0), "wall": "reflect", "skew": skews.Block(1.0)}],
    ids=["plain", "ball"],
)
@pytest.mark.parametrize("check_finite", [True, False])
def test_between_refreshes_it_waits_once_for_all_groups_or_not_at_all(parts, check_finite):
    with simulated() as gpu:
        params = [torch.ones(3, 4, device="cuda", requires_grad=True) for _ in range(3)]
        options = {"num_data": 9, "total_steps": 10, "check_finite": check_finite, **copy.deepcopy(parts)}
        sampler = FisherPNSGLD([{"params": [param]} for param in params], **options)
        for step in range(9):
            for param in params:
                param.grad = torch.ones_like(param)
            gpu.waits.clear()
            sampler.step()
            assert step in (0, 3) or len(gpu.waits) == check_finite, gpu.waits


def test_weight_decay_is_adamws_for_each_group_and_ends_with_the_fit():
    """With no gradient, only the decay moves x. `lr` warms up over 10 steps, and falls from step 20."""
    params = [torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    groups = [{"params": params[:1]}, {"params": params[1:2], "weight_decay": 0.0}]
    options = {"num_data": 1e9, "total_steps": 80, "fit_fraction": 0.5, "temperature": 0.0}
    sampler = FisherPNSGLD(groups, 0.01, weight_decay=2.0, **options)
    adamw = torch.optim.AdamW(params[2:], weight_decay=2.0)
    for step in range(50):
        for param in params:
            param.grad = torch.zeros_like(param)
        share = min(1, (step + 1) / 10) * (0.1 + 0.9 * min(1, 2 - (step + 1) / 20))
        adamw.param_groups[0]["lr"] = 0.01 * share * (step < 40)
        adamw.step()
        sampler.step()
    torch.testing.assert_close(params[0], params[2], atol=1e-3, rtol=0)
    torch.testing.assert_close(params[1].detach(), torch.ones(3, dtype=torch.float64), atol=1e-3, rtol=0)
    sampler.set_num_data(5.0)
    assert sampler.param_groups[0]["weight_decay"] == sampler.defaults["weight_decay"] == 2.0

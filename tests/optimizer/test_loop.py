"""The things that people do with an optimizer."""

import copy
import gc
import weakref

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

from tests.helpers import both_paths, flatten, ignore_a_small_set, odd_tensors, set_random_gradients
from tests.optimizer.cases import (
    assert_identical,
    assert_same_chain,
    batch,
    builder,
    every_case,
    loss_at,
    network,
    snapshot,
    train,
    unbroken,
)
from torch_pnsgld import constraints


@every_case
def test_a_closure_runs_once_with_gradients_on_and_its_loss_is_returned(build, device):
    model = network(device)
    losses = []
    sampler = build(model.parameters())

    def closure():
        sampler.zero_grad()
        losses.append(loss_at(model, len(losses)))
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert [sampler.step(closure) for _ in range(3)] == losses
    assert_same_chain(sampler, unbroken(build, 3, device))


@ignore_a_small_set
@every_case
def test_gradients_storage_and_strides_are_left_alone_and_versions_rise(build, device):
    params = odd_tensors(2000, device=device)
    set_random_gradients(params)

    def facts():
        return [
            (p.data_ptr(), p.stride(), p.grad.data_ptr(), p.grad._version, p.grad.clone()) for p in params
        ]

    before = facts()
    sampler = build(params)
    stale = params[-1].square().sum()
    sampler.step()
    assert_identical(facts(), before)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@every_case
def test_lr_zero_changes_nothing(build, device):
    model = network(device)
    sampler = train(model, build(model.parameters()), range(2))
    sampler.param_groups[0]["lr"] = 0.0
    before = snapshot(sampler)
    assert_identical(snapshot(train(model, sampler, range(2))), before)
    sampler.param_groups[0]["lr"] = 0.05
    assert_same_chain(train(model, sampler, range(2, 4)), unbroken(build, 4, device))


@every_case
def test_add_param_group(build, device):
    samplers = []
    for is_late in (False, True):
        model = network(device)
        first, second = ({"params": model[i].parameters(), "lr": 0.02 + i / 100} for i in (0, 2))
        sampler = build([first] if is_late else [first, second])
        if is_late:
            sampler.add_param_group(second)
        samplers.append(train(model, sampler, range(3)))
    assert_same_chain(*samplers)


@every_case
def test_hooks_named_parameters_and_a_tensor_lr(build, device):
    model = network(device)
    counts = []
    sampler = build(model.named_parameters(), lr=torch.tensor(0.05, dtype=torch.float64))
    sampler.register_step_pre_hook(lambda s, *_: counts.append(s.step_count))
    sampler.register_step_post_hook(lambda s, *_: counts.append(s.step_count))
    assert_same_chain(train(model, sampler, range(2)), unbroken(build, 2, device))
    assert counts == [0, 1, 1, 2]
    assert sampler.param_groups[0]["param_names"][0] == "0.weight"


def test_global_hooks_and_the_profiler_see_a_step():
    seen = []
    with register_optimizer_step_post_hook(lambda sampler, *_: seen.append(sampler.step_count)):
        sampler = unbroken(builder("plain", False), 2)
    with torch.autograd.profiler.profile() as profile:
        sampler.step()
    assert seen == [1, 2]
    assert "Optimizer.step#PNSGLD.step" in [event.key for event in profile.key_averages()]


@every_case
def test_gradient_accumulation(build, device):
    model = network(device)
    sampler = build(model.parameters())
    for step in range(3):
        sampler.zero_grad(set_to_none=False)
        x, y = batch(step, model[0].weight)
        for half in (slice(4), slice(4, 8)):
            (nn.functional.mse_loss(model(x[half]), y[half]) / 2).backward()
        sampler.step()
    torch.testing.assert_close(sampler.iterates(), unbroken(build, 3, device).iterates())


@both_paths
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.2, total_steps=9),
        lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.2, step_size_up=3),
        lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 3),
        lambda o: lr_scheduler.LinearLR(o, 0.1),
        lambda o: lr_scheduler.StepLR(o, 2),
    ],
)
def test_torchs_schedulers_drive_it_as_they_drive_sgd(schedule, fused, device):
    ours = network(device)
    theirs = network(device)
    sampler = builder("plain", fused)(ours.parameters(), temperature=0.0)
    sgd = torch.optim.SGD(theirs.parameters(), 0.05)
    train(ours, sampler, range(8), schedule(sampler))
    train(theirs, sgd, range(8), schedule(sgd))
    torch.testing.assert_close(flatten(ours.parameters()), flatten(theirs.parameters()))


@every_case
@pytest.mark.parametrize("when", ["before", "after"])
def test_frozen_tensors_are_no_part_of_x(build, when, device):
    model = network(device)
    model[0].bias.requires_grad_(when == "after")
    sampler = build(model.parameters())
    model[0].bias.grad = torch.ones_like(model[0].bias)
    model[0].bias.requires_grad_(False)
    bias = model[0].bias.clone()
    twin = copy.deepcopy(model)
    without = build([p for p in twin.parameters() if p.requires_grad])
    for param, other in zip(model.parameters(), twin.parameters(), strict=True):
        if param.requires_grad:
            without.state[other] = copy.deepcopy(sampler.state[param])
    assert_same_chain(train(model, sampler, range(3)), train(twin, without, range(3)))
    assert torch.equal(model[0].bias, bias)


@every_case
def test_a_missing_gradient_is_zero_and_a_group_without_any_is_skipped(build, device):
    samplers = []
    for gradient in (lambda p: None, torch.zeros_like):
        model = network(device)
        unused, idle = (torch.ones(3, device=device, requires_grad=True) for _ in range(2))
        sampler = build([{"params": [unused, *model.parameters()]}, {"params": [idle]}])
        start = idle.clone()
        loss_at(model, 0).backward()
        unused.grad = gradient(unused)
        sampler.step()
        assert torch.equal(idle, start)
        samplers.append(sampler)
    assert_same_chain(*samplers)


def tied():
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
    model[1].weight = model[0].weight
    return model, torch.randn(2, 3)


MODELS = {
    "sparse": lambda: (nn.Embedding(9, 3, sparse=True), torch.tensor([1, 1, 4])),
    "tied": tied,
    "channels_last": lambda: (
        nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last),
        torch.randn(2, 3, 5, 5),
    ),
    "lstm": lambda: (nn.LSTM(3, 4, 2), torch.randn(5, 2, 3)),
}


@every_case
@pytest.mark.parametrize("name", MODELS)
def test_unusual_models_step_like_plain_tensors(build, name, device):
    model, inputs = (part.to(device) for part in MODELS[name]())
    start = copy.deepcopy(list(model.parameters()))
    sampler = build(model.parameters())
    # A metric that has a basis for each side of a tensor needs the same shapes.
    arrange = (
        (lambda tensors: [t.contiguous() for t in tensors]) if "max_side" in sampler.defaults else flatten
    )
    plain = [tensor.detach().clone().requires_grad_() for tensor in arrange(start)]
    other = build(plain)
    for _ in range(3):
        sampler.zero_grad()
        model(inputs)[0].square().sum().backward()
        for tensor, grad in zip(plain, arrange([p.grad.to_dense() for p in model.parameters()]), strict=True):
            tensor.grad = grad
        sampler.step()
        other.step()
    assert_same_chain(sampler, other)


@every_case
def test_a_model_moved_or_cast_after_the_sampler_was_built(build, device):
    model = network()
    sampler = build(model.parameters())
    train(model.to(device, torch.float64), sampler, range(2))
    expected = unbroken(build, 2, device, torch.float64)
    torch.testing.assert_close(sampler.iterates(), expected.iterates(), rtol=0, atol=1e-6)
    before = sampler.iterates()[0]
    model.to("cpu", torch.float32)
    torch.testing.assert_close(sampler.iterates()[0], before.to("cpu", torch.float32))
    assert train(model, sampler, range(2)).step_count == 4


@every_case
def test_tensors_and_state_that_were_replaced_are_followed(build):
    model = network()
    sampler = train(model, build(model.parameters()), range(2))
    for param in model.parameters():
        param.data = param.data.clone()
        sampler.state[param] = copy.deepcopy(sampler.state[param])
    assert_identical(snapshot(train(model, sampler, range(2, 4))), snapshot(unbroken(build, 4)))


@every_case
@pytest.mark.parametrize("route", ["entry", "data"])
def test_state_that_an_offload_has_moved_is_followed(build, route):
    model = network()
    sampler = train(model, build(model.parameters()), range(2))
    for state in sampler.state.values():
        for key, value in state.items():
            if route == "entry":
                state[key] = value.clone()
            else:
                value.data = value.clone()
    assert_identical(snapshot(train(model, sampler, range(2, 7))), snapshot(unbroken(build, 7)))


@both_paths
def test_a_constraint_can_be_swapped_or_edited_between_steps(fused):
    model = network()
    ball = constraints.L2Ball(5.0)
    sampler = train(model, builder("feasible", fused)(model.parameters()), range(1))
    sampler.param_groups[0]["constraint"] = ball
    ball.radius.fill_(0.5)
    train(model, sampler, range(1))
    assert flatten(model.parameters()).norm().item() == pytest.approx(0.5)


@both_paths
@pytest.mark.parametrize("scale", [0.01, 3.0])
def test_weights_loaded_after_construction_are_the_start_under_keep_feasible(scale, fused):
    build = builder("feasible", fused)
    weights = {k: scale * v for k, v in network(seed=5).state_dict().items()}
    early = network()
    late = network()
    early.load_state_dict(weights)
    samplers = [build(model.parameters()) for model in (early, late)]
    late.load_state_dict(weights)
    for model, sampler in zip((early, late), samplers, strict=True):
        for param in model.parameters():
            param.grad = torch.ones_like(param)
        sampler.step()
    assert_same_chain(*samplers)


@every_case
def test_a_step_under_inference_mode_does_not_spoil_later_ones(build):
    model = network()
    sampler = build(model.parameters())
    loss_at(model, 0).backward()
    with torch.inference_mode():
        sampler.step()
    assert_same_chain(train(model, sampler, range(1, 3)), unbroken(build, 3))


@every_case
def test_a_dropped_sampler_frees_its_groups_without_the_collector(build):
    sampler = unbroken(build, 1)
    group = weakref.ref(sampler._moving()[0].group)
    gc.disable()
    try:
        sampler._built.clear()
        assert group() is None
    finally:
        gc.enable()

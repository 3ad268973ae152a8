"""What real runs do to a sampler: copied groups, interrupts, growing data and ruinous priors."""

import os
import pickle
import signal
import threading
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.helpers import z_limit
from tests.optimizer.cases import (
    assert_identical,
    assert_same_chain,
    builder,
    every_case,
    loss_at,
    network,
    snapshot,
    train,
    unbroken,
)
from tests.optimizer.test_saving import descend
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, FisherPNSGLD, SamplerWarning
from torch_pnsgld.step.dynamics import Dynamics


@every_case
@pytest.mark.filterwarnings("ignore:Group 1 took no step")
def test_a_copied_group_is_a_fresh_one(build):
    samplers = []
    for copies in (True, False):
        model = network()
        sampler = train(model, build(model[0].named_parameters()), range(3))
        first = sampler.param_groups[0]
        options = first if copies else {key: first[key] for key in ("constraint", "skew")}
        sampler.add_param_group({**options, "params": model[2].named_parameters("head")})
        samplers.append(train(model, sampler, range(3, 6)))
    assert_identical(*map(snapshot, samplers))


def test_a_copied_group_does_not_take_the_others_names():
    model = network()
    sampler = builder("plain", False)(model[0].named_parameters())
    sampler.add_param_group({**sampler.param_groups[0], "params": [model[2].bias]})
    assert train(model, sampler, range(2)).step_count == 2


def test_a_late_duplicate_is_refused():
    model = network()
    sampler = builder("plain", False)([{"params": [param]} for param in model.parameters()])
    for duplicate in (model[2].bias, model[2].bias.detach().requires_grad_()):
        with pytest.raises(ValueError, match="duplicate"):
            sampler.add_param_group({"params": [duplicate]})
    assert len(sampler.param_groups) == 4


@every_case
@pytest.mark.parametrize("moment", ["closure", "commit", "hook"])
def test_an_interrupted_step_and_its_hooks_happen_whole_or_not_at_all(build, moment, monkeypatch):
    def two_groups():
        model = network()
        return model, build([{"params": model[i].parameters()} for i in (0, 2)])

    def interrupt(when):
        if when == moment and not sent:
            sent.append(when)
            signal.raise_signal(signal.SIGINT)

    (model, sampler), seen, sent, commit = two_groups(), [], [], Dynamics.record
    sampler.register_step_post_hook(lambda *_: interrupt("hook"))
    sampler.register_step_post_hook(lambda *_: seen.append(sampler.step_count))
    loss_at(model, 0).backward()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Dynamics, "record", lambda *args: (interrupt("commit"), commit(*args)))
            sampler.step(lambda: interrupt("closure"))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    steps = int(moment != "closure")
    assert seen == [1] * steps
    assert_identical(snapshot(sampler), snapshot(train(*two_groups(), range(steps))))


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGTERM")
def test_a_preemption_handler_sees_a_whole_step_and_a_second_signal_does_not_wait():
    model = network()
    seen = []
    sampler = builder("plain", False)(model.parameters())

    def hook(*_):
        for _ in range(sampler.step_count):
            signal.raise_signal(signal.SIGTERM)
        seen.append("hook")

    sampler.register_step_post_hook(hook)
    previous = signal.signal(signal.SIGTERM, lambda *_: seen.append("handler"))
    try:
        train(model, sampler, range(2))
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert seen == ["hook", "handler", "handler", "hook"]


def test_a_step_runs_in_another_thread():
    build = builder("ball", None)
    samplers = []
    thread = threading.Thread(target=lambda: samplers.append(unbroken(build, 2)))
    thread.start()
    thread.join()
    assert_same_chain(samplers[0], unbroken(build, 2))


GROWING = {
    "PNSGLD": lambda x, **kw: PNSGLD(x, 0.5, weight_decay=1 / 20, noise="averaged", **kw),
    "adaptive": lambda x, **kw: AdaptivePNSGLD(x, 0.1, weight_decay=1 / 20, adapt_steps=400, **kw),
    "fisher": lambda x, **kw: FisherPNSGLD(x, 0.05, total_steps=400, prior_sd=1.0, **kw),
}


@pytest.mark.parametrize("name", GROWING)
def test_more_data_narrow_what_they_inform_and_keep_the_prior(name):
    informed, unseen = (torch.randn(2000, requires_grad=True) for _ in range(2))
    sampler = GROWING[name]([informed, unseen], num_data=20, seed=0)
    for num_data in (20, 200):
        sampler.num_data = num_data
        for _ in range(600):
            informed.grad, unseen.grad = informed.detach().clone(), torch.zeros(2000)
            sampler.step()
    sampler.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})
    assert [group["num_data"] for group in sampler.param_groups] == [200, 200]
    assert len({group.get("weight_decay") for group in sampler.param_groups}) == 1
    tolerance = z_limit(6) / 4000**0.5 + 0.05 * (name == "fisher")  # its temperature is off by up to a tenth
    assert [informed.std().item() * 201**0.5, unseen.std().item()] == pytest.approx([1, 1], abs=tolerance)


def test_the_adaptive_sampler_adapts_in_full_to_new_data():
    sampler = unbroken(builder("adaptive", False), 8)
    sampler.set_num_data(10_000)
    assert sampler.is_fitting and sampler.warm_up_end == 8 + 6


@every_case
def test_other_ways_to_change_num_data_name_the_right_one(build):
    model = network()
    sampler = train(model, build(model.parameters()), range(2))
    for bad in (0, "7"):
        with pytest.raises((ValueError, TypeError), match="n must"):
            sampler.set_num_data(bad)
    larger = build(model.parameters(), num_data=500)
    with pytest.warns(SamplerWarning, match=r"num_data=100 replaces.*set_num_data\(500\)"):
        larger.load_state_dict(sampler.state_dict())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*num_data")
        train(model, larger, range(1))
    sampler.param_groups[0]["num_data"] = 500
    with pytest.warns(SamplerWarning, match=r"from 100 to 500.*set_num_data") as caught:
        sampler.step()
    assert caught[0].filename == __file__


def test_saving_needs_no_kernel():
    model = network()
    sampler = train(model, builder("momentum", True)(model.parameters()), range(1))
    model.bfloat16()
    assert sampler.state_dict()["state"][0]["momentum_buffer"].any()
    assert pickle.loads(pickle.dumps(sampler)).iterates()[0].shape == (1, 43)
    with pytest.raises(ValueError, match="fused=True"):
        sampler.step()


@pytest.mark.parametrize("case", ["feasible", "reflect", "adaptive_box"])
def test_a_sampler_pickled_in_version_2_goes_on_as_it_did(case):
    model, sampler, expected = pickle.loads(Path(__file__).with_name("sampler_v2.pickle").read_bytes())[case]
    descend(model, sampler, 3)
    torch.testing.assert_close(sampler.iterates(), expected, rtol=0, atol=1e-5)


def layers(depth):
    return nn.Sequential(*(nn.Linear(64, 64) for _ in range(depth)), nn.Linear(64, 4))


PRIORS = {
    "fisher": lambda params, n, sd: FisherPNSGLD(
        params, num_data=n, total_steps=9, prior_sd=sd, prior_mean="initial"
    ),
    "adaptive": lambda params, n, sd: AdaptivePNSGLD(
        params, num_data=n, weight_decay=1 / (n * sd**2), prior_mean="initial"
    ),
}


@pytest.mark.parametrize("build", PRIORS.values(), ids=PRIORS)
def test_a_ruinous_prior_is_named_when_the_sampler_is_built(build):
    with pytest.warns(SamplerWarning, match="swamp"):
        build(layers(4).named_parameters(), 100, 1.0)
    with pytest.warns(SamplerWarning, match=r"1\.weight looks like a new head"):
        build(layers(1).named_parameters(), 900, 0.01)


@pytest.mark.parametrize("build", PRIORS.values(), ids=PRIORS)
def test_a_sound_prior_is_quiet(build):
    trained = layers(1)
    trained[1].weight.data.mul_(3)
    for model, n, sd in (
        (layers(4), 100, 0.1),
        (layers(4), 50_000, 1.0),
        (nn.Linear(5000, 1), 50, 1.0),
        (trained, 900, 0.01),
    ):
        assert build(model.parameters(), n, sd).step_count == 0

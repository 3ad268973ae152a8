import copy
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.default_planner import DefaultLoadPlanner
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.helpers import both_paths, slow_except
from tests.optimizer.cases import (
    assert_identical,
    assert_same_chain,
    builder,
    every_case,
    network,
    snapshot,
    through_a_file,
    train,
    unbroken,
)
from torch_pnsgld import PNSGLD, FisherPNSGLD, constraints, skews

ORDERS = ["model, build, sampler", "build, model, sampler", "build, sampler, model"]
# The order matters to the masters too, which both half precisions keep alike.
RESUMES = [(dtype, order) for dtype in (torch.float32, torch.bfloat16) for order in ORDERS]
RESUMES += [(torch.float64, ORDERS[0]), (torch.float16, ORDERS[2])]


@every_case
@pytest.mark.parametrize(("dtype", "order"), slow_except(RESUMES, *RESUMES[:3]), ids=str)
def test_a_resumed_run_is_bit_identical(build, dtype, order, device):
    model = network(device, dtype)
    sampler = train(model, build(model.parameters()), range(4))
    weights, saved = through_a_file((model.state_dict(), sampler.state_dict()))
    fresh = network(device, dtype, seed=9)
    for action in order.split(", "):
        if action == "model":
            fresh.load_state_dict(weights)
        elif action == "build":
            resumed = build(fresh.parameters(), seed=77, lr=0.5)
        else:
            resumed.load_state_dict(saved)
    assert_same_chain(train(fresh, resumed, range(4, 8)), train(model, sampler, range(4, 8)))


@every_case
def test_loading_shares_no_memory_with_the_checkpoint(build):
    sampler = unbroken(build, 2)
    saved = sampler.state_dict()
    before = snapshot(sampler)
    model = network()
    resumed = build(model.parameters())
    resumed.load_state_dict(saved)
    train(model, resumed, range(2))
    assert_identical(snapshot(sampler), before)


@every_case
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoint(build, flatten, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def gathered(model, sampler):
        return dict(zip(("model", "sampler"), get_state_dict(model, sampler, options=options), strict=True))

    model = network()
    sampler = build(model.parameters())
    gathered(model, sampler)  # it may take a hidden step at lr = 0
    dcp.save(gathered(model, train(model, sampler, range(3))), checkpoint_id=tmp_path)
    fresh = network(seed=9)
    resumed = build(fresh.parameters(), seed=77)
    state = gathered(fresh, resumed)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        fresh, resumed, model_state_dict=state["model"], optim_state_dict=state["sampler"], options=options
    )
    assert_same_chain(train(fresh, resumed, range(3, 6)), unbroken(build, 6))


@every_case
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_copies_keep_everything_and_share_nothing(build, duplicate, dtype, device):
    model = network(device, dtype)
    sampler = train(model, build(model.parameters()), range(3))
    twin = train(*duplicate((model, sampler)), range(3, 6))
    assert_same_chain(twin, train(model, sampler, range(3, 6)))


@both_paths
def test_the_checkpoint_brings_the_parts_values(fused):
    build = builder("plain", fused)
    spin = torch.randn(43, 43) / 10
    parts = {"constraint": constraints.Box(-torch.rand(43), 0.2), "skew": skews.Dense(spin - spin.T)}
    model = network()
    sampler = train(model, build(model.parameters(), **parts), range(2))
    fresh = copy.deepcopy(model)
    box = constraints.Box(torch.zeros(43), 5.0)
    resumed = build(fresh.parameters(), constraint=box)
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    assert resumed.param_groups[0]["constraint"] is box
    assert_same_chain(train(fresh, resumed, range(3)), train(model, sampler, range(3)))


def edited(**changes):
    saved = unbroken(builder("ball", False), 1).state_dict()
    saved["param_groups"][0].update(changes)
    return saved


def saved_by(params, **overrides):
    return builder("ball", False)(params, **overrides).state_dict()


@pytest.mark.parametrize(
    ("checkpoint", "reason"),
    [
        (
            lambda: saved_by([p.detach().t().requires_grad_() for p in network().parameters()]),
            r"shape.*\(4, 5\)",
        ),
        (lambda: saved_by(network()[0].parameters()), "number of tensors"),
        (lambda: saved_by([{"params": [p]} for p in network().parameters()]), "number of parameter groups"),
        (
            lambda: saved_by(network().parameters(), constraint=constraints.Box(0, 1)),
            "kind of constraint.*Box",
        ),
        (lambda: saved_by(network().parameters(), constraint=None), "kind of constraint.*None"),
        (lambda: saved_by(network().parameters(), keep_feasible=True), "keep_feasible"),
        (lambda: edited(format_version=99), "version 99.*Upgrade"),
        (lambda: edited(temperature=-1.0), "temperature"),
        (lambda: edited(skew=("Mine", {})), "kind of skew.*Mine"),
        (lambda: torch.optim.SGD(network().parameters()).state_dict(), "not a PNSGLD checkpoint"),
        (lambda: network().state_dict(), "not a PNSGLD checkpoint"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(checkpoint, reason):
    sampler = unbroken(builder("ball", False), 2, momentum=0.5, constraint=constraints.L2Ball(0.7))
    before = snapshot(sampler)
    with pytest.raises(ValueError, match=reason):
        sampler.load_state_dict(checkpoint())
    assert_identical(snapshot(sampler), before)


def test_state_dict_hooks_run():
    sampler = unbroken(builder("ball", False), 1)
    seen = []
    sampler.register_state_dict_post_hook(
        lambda _, saved: {**saved, "note": saved["param_groups"][0]["skew"][0]}
    )
    sampler.register_load_state_dict_pre_hook(lambda _, saved: seen.append(saved["note"]))
    sampler.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.step_count))
    sampler.load_state_dict(sampler.state_dict())
    assert seen == ["Circulant", 1]


def stored_run():
    """The sampler whose state is kept in `checkpoint_v1.pt`, with every kind of saved tensor."""
    model = network()
    model[2].bfloat16()
    spin = torch.randn(18, 18) / 10
    groups = [
        {
            "params": model[0].parameters(),
            "constraint": constraints.L2Ball(1.0),
            "skew": skews.TanhCross(1.0, 2.0),
        },
        {
            "params": model[2].parameters(),
            "constraint": constraints.Box(-0.2, 0.2),
            "skew": skews.Dense(spin - spin.T),
        },
    ]
    return model, PNSGLD(groups, lr=0.05, num_data=100, momentum=0.5, keep_feasible=True, seed=3)


def descend(model, sampler, steps):
    for _ in range(steps):
        for param in model.parameters():
            param.grad = -param.detach()
        sampler.step()


def test_a_stored_version_1_checkpoint_goes_on_as_it_did():
    stored = torch.load(Path(__file__).with_name("checkpoint_v1.pt"), weights_only=True)
    model, sampler = stored_run()
    model.load_state_dict(stored["model"])
    sampler.load_state_dict(stored["sampler"])
    assert sampler.step_count == 3
    descend(model, sampler, 2)
    torch.testing.assert_close(sampler.iterates(), stored["two_steps_later"], rtol=0, atol=1e-4)


STORED = [
    (2, "reflect"),
    (2, "adaptive"),
    (2, "adaptive_box"),
    (3, "fisher"),
    (3, "fisher_ball"),
    (4, "fisher_frames"),
]


@pytest.mark.parametrize(("version", "case"), STORED)
def test_a_stored_checkpoint_goes_on_as_it_did(version, case):
    stored = torch.load(Path(__file__).with_name(f"checkpoint_v{version}.pt"), weights_only=True)[case]
    model = network(seed=9)
    sampler = builder(case, False)(model.parameters(), seed=77)
    model.load_state_dict(stored["model"])
    sampler.load_state_dict(stored["sampler"])
    descend(model, sampler, 4)
    torch.testing.assert_close(sampler.iterates(), stored["four_steps_later"], rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*delta")
@pytest.mark.parametrize("route", ["pickle", "checkpoint", "distributed checkpoint"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_version_1_sampler_with_momentum_and_a_skew_keeps_the_wall_that_it_had(route, tmp_path):
    stored = pickle.loads(Path(__file__).with_name("sampler_v1.pickle").read_bytes())
    model = stored["model"]
    sampler = stored["sampler"]
    saved = stored["checkpoint"]
    if route != "pickle":
        parts = {"constraint": constraints.Box(-0.1, 0.1), "skew": skews.Circulant(1.0)}
        sampler = PNSGLD(model.parameters(), 0.05, num_data=100, momentum=0.9, fused=False, **parts)
        if route == "distributed checkpoint":  # it loads in place, and refuses a key that the files lack
            dcp.save(saved, checkpoint_id=tmp_path)
            saved = sampler.state_dict()
            dcp.load(saved, checkpoint_id=tmp_path)
        sampler.load_state_dict(saved)
    descend(model, sampler, 2)
    torch.testing.assert_close(sampler.iterates(), stored["two_steps_later"], rtol=0, atol=1e-5)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("kind", [constraints.L2Ball, constraints.L1Ball, constraints.Simplex])
def test_building_on_loaded_weights_with_another_radius_does_not_spoil_a_resume(kind, dtype, fused):
    build = builder("feasible", fused)
    model = network(dtype=dtype)
    sampler = train(model, build(model.parameters(), constraint=kind(1.5)), range(4))
    fresh = copy.deepcopy(model)
    resumed = build(fresh.parameters(), constraint=kind(0.5))
    with torch.inference_mode():
        resumed.load_state_dict(sampler.state_dict())
    assert_same_chain(train(fresh, resumed, range(2)), train(model, sampler, range(2)))


def test_a_skew_that_fused_true_cannot_take_is_refused_whole():
    sampler = unbroken(builder("ball", True), 2, seed=8)
    before = snapshot(sampler)
    with pytest.raises(ValueError, match="Dense"):
        sampler.load_state_dict(saved_by(network().parameters(), skew=skews.Dense(torch.zeros(43, 43))))
    assert_identical(snapshot(sampler), before)


def test_a_sampler_pickled_in_version_4_goes_on_as_it_did():
    model, sampler, expected = pickle.loads(Path(__file__).with_name("sampler_v4.pickle").read_bytes())
    descend(model, sampler, 4)
    torch.testing.assert_close(sampler.iterates(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("phase", ["fit", "sampling"])
@pytest.mark.parametrize("route", ["pickle", "checkpoint", "distributed checkpoint"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_wide_run_of_version_3_resumes_whole_and_gets_frames(phase, route, tmp_path):
    """Its tensor is 2 x 260. A frame changes the noise's layout, so the steps that are compared have none."""
    sampler, expected = pickle.loads(Path(__file__).with_name("sampler_v3.pickle").read_bytes())[phase]
    stored = torch.load(Path(__file__).with_name("checkpoint_v3.wide.pt"), weights_only=True)[phase]
    (x,) = sampler.param_groups[0]["params"]
    if route != "pickle":
        old_layout = {"max_side": 256} if route == "distributed checkpoint" else {}
        sampler = FisherPNSGLD([x], num_data=100, total_steps=999, **old_layout)
        saved = stored
        if route == "distributed checkpoint":
            dcp.save(stored, checkpoint_id=tmp_path)
            saved = sampler.state_dict()
            dcp.load(saved, checkpoint_id=tmp_path, planner=DefaultLoadPlanner(allow_partial_load=True))
        sampler.load_state_dict(saved)
    now = sampler.state_dict()
    assert_identical({key: now["state"][0][key] for key in stored["state"][0]}, stored["state"][0])
    kept = stored["param_groups"][0].keys() - {"format_version"}
    assert {key: now["param_groups"][0][key] for key in kept}.items() <= stored["param_groups"][0].items()
    assert now["param_groups"][0]["format_version"] == 4

    model = torch.nn.ParameterList([x])
    sampler.param_groups[0]["exploring"] = True
    descend(model, sampler, 3)
    torch.testing.assert_close(sampler.iterates(), expected)
    for _ in range(20):
        x.grad = torch.randn_like(x)
        sampler.step()
    frame = sampler.state[x]["column_frame"]
    torch.testing.assert_close(frame @ frame.T, torch.eye(len(frame)))
    sampler.add_param_group({"params": [torch.zeros(300, requires_grad=True)], "prior_sd": 1.0})

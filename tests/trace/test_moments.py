import copy
import gc
import warnings

import pytest
import torch

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, Ensemble, Moments, Trace, constraints

from .runs import Run
from .test_saving import through_file


def walk(sampler, steps, center=0.0):
    for _ in range(steps):
        for group in sampler.param_groups:
            for param in group["params"]:
                param.grad = param.detach() - center
        sampler.step()


def assert_matches(moments, draws):
    torch.testing.assert_close(moments.mean, {name: x.mean(0) for name, x in draws.items()})
    torch.testing.assert_close(moments.std, {name: x.std(0) for name, x in draws.items()})


@pytest.mark.parametrize("method", [None, "auto", "drop", "reflect", "project"])
@pytest.mark.parametrize("options", [{}, {"delta": 0.1}, {"keep_feasible": True}])
def test_moments_are_those_of_a_traces_draws(method, options, device):
    a, b = (torch.rand(shape, device=device, requires_grad=True) for shape in [(9, 2, 1), (9,)])
    groups = [{"params": [("a", a)], "constraint": constraints.Box(0.0)}, {"params": [("b", b)]}]
    sampler = PNSGLD(groups, 0.1, num_data=1, chains=9, fused=False, **options)
    trace = Trace(sampler, burn_in=3, thin=2)
    moments = Moments(sampler, burn_in=3, thin=2, feasible=method)
    walk(sampler, 30)
    assert len(moments) == len(trace) == 13
    if method or "keep_feasible" in options:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_matches(moments, trace.feasible(method or "project"))
    else:
        with pytest.warns(UserWarning, match="outside the constraint.*feasible='auto'"):
            assert_matches(moments, {name: x.flatten(0, 1) for name, x in trace.draws().items()})


def test_with_no_draw_inside():
    x = torch.rand(4, 200, requires_grad=True)
    sampler = PNSGLD([("x", x)], 0.1, num_data=1, chains=4, constraint=constraints.Box(0.0), fused=False)
    trace = Trace(sampler)
    automatic = Moments(sampler, feasible="auto")
    dropping = Moments(sampler, feasible="drop")
    walk(sampler, 30)
    with pytest.warns(UserWarning, match="uses 'reflect'.*wall='reflect'"):
        assert_matches(automatic, trace.feasible("reflect"))
    with pytest.raises(ValueError, match="None of the 120 draws"):
        _ = dropping.mean


def test_steps_that_give_no_draw_are_left_out():
    run = Run(cycle=6, wall="reflect")
    x = torch.zeros(2, requires_grad=True)
    trace = run.trace(burn_in=0, thin=1)
    moments = Moments(run.sampler, run.model)
    run.until(12).sampler.param_groups[0].update(lr=0.0, exploring=False)
    run.sampler.step()
    assert_matches(moments, trace.feasible())
    sampler = AdaptivePNSGLD([x], num_data=1, adapt_steps=5, fused=False)
    moments = Moments(sampler)
    with pytest.raises(ValueError, match="no draws yet"):
        _ = moments.std
    walk(sampler, 8)
    assert len(moments) == 3


def test_an_adaptive_ensemble_gives_draws_once_it_has_adapted():
    model = Ensemble(lambda: torch.nn.Linear(2, 1), chains=3)
    x = torch.randn(8, 2)
    sampler = AdaptivePNSGLD(model.parameters(), num_data=8, adapt_steps=5, chains=3, fused=False)
    trace = Trace(sampler, model)
    moments = Moments(sampler, model)
    outputs = []
    for _ in range(8):
        sampler.zero_grad()
        model.loss(torch.nn.functional.mse_loss, x, x[:, :1]).backward()
        sampler.step()
        outputs.append(model(x).detach())
    assert trace.steps == [6, 7, 8]
    assert_matches(moments, trace.feasible())
    torch.testing.assert_close(trace.predictions(x), torch.stack(outputs[5:], dim=1).flatten(0, 1))


def test_a_small_spread_about_a_large_mean():
    x = torch.full((1,), 1e4, requires_grad=True)
    sampler = PNSGLD([x], 0.5, num_data=1e4, fused=False)
    trace = Trace(sampler)
    moments = Moments(sampler)
    walk(sampler, 200, center=1e4)
    assert moments.std["0"].item() == pytest.approx(trace.draws()["0"].double().std().item(), rel=1e-5)


@pytest.mark.filterwarnings("ignore:feasible='auto' uses")
@pytest.mark.parametrize("delta", [None, 0.05 / 20])
@pytest.mark.parametrize("method", ["auto", "project"])
def test_resuming_counts_each_draw_once(method, delta):
    def start(run, **options):
        return run, Moments(run.sampler, run.model, feasible=method, **options)

    first, whole = start(Run(constraint=constraints.L2Ball(2.3), delta=delta), burn_in=3, thin=2)
    old = first.until(6).save()
    first.until(10)
    state, (run, moments) = through_file(whole.state_dict()), start(Run(init=4))
    moments.load_state_dict(state)
    run.load(old).until(21), first.until(21)
    assert len(moments) == len(whole) == 9
    torch.testing.assert_close((moments.mean, moments.std), (whole.mean, whole.std))
    for given, words in [({}, "must come from"), ({**state, "feasible": None}, "feasible=None")]:
        with pytest.raises(ValueError, match=words):
            moments.load_state_dict(given)


def test_memory_does_not_grow_and_forgotten_moments_leave_the_sampler():
    def tensors():
        gc.collect()
        return sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor)

    sampler = PNSGLD([torch.zeros(5, requires_grad=True)], 0.1, num_data=1, fused=False)
    moments = Moments(sampler)
    walk(sampler, 5)
    before = tensors()
    walk(sampler, 50)
    assert tensors() <= before
    kept = copy.deepcopy(moments)
    del moments
    assert len(kept) == 55 and not sampler._optimizer_step_post_hooks

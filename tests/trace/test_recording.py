import copy
import gc
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.draws import trace_of
from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints

from .runs import Run, assert_same, flat, make_model, recorded


def step(sampler):
    for group in sampler.param_groups:
        for param in group["params"]:
            param.grad = torch.ones_like(param)
    sampler.step()


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_draws_are_copies_of_the_iterates_after_burn_in_and_thinning(keep_feasible):
    run = Run(keep_feasible=keep_feasible).until(2)
    trace = recorded(20, run=run, burn_in=4, thin=3)
    assert trace.steps == [9, 12, 15, 18]
    assert list(trace.draws()) == [name for name, _ in run.model.named_parameters()]
    trace.draws()["0.weight"].zero_()
    assert torch.equal(flat(trace), torch.stack([run.path[step] for step in trace.steps], dim=1))
    assert trace.outside_fraction == (flat(trace).norm(dim=-1) > 2).double().mean() > 0


def test_nothing_is_recorded_on_skipped_steps_or_while_exploring():
    run = Run(cycle=6)
    trace = recorded(12, run=run, burn_in=0, thin=1)
    assert trace.steps == [4, 5, 6, 10, 11, 12]
    run.sampler.param_groups[0].update(lr=0.0, exploring=False)
    step(run.sampler)
    assert len(trace) == 6


@given(limit=st.integers(1, 9), steps=st.integers(1, 70))
def test_max_draws_keeps_an_even_spread_over_the_whole_run(limit, steps):
    sampler = PNSGLD([torch.zeros(1, requires_grad=True)], 0.1, num_data=1, fused=False)
    trace = Trace(sampler, max_draws=limit)
    for _ in range(steps):
        step(sampler)
        assert len(trace) <= limit
    assert len(trace) >= min(steps, limit / 2)
    if len(trace) > 1:
        assert trace.steps == list(range(1, steps + 1, trace.steps[1] - 1))


def test_names_groups_frozen_tensors_and_half_precision(device):
    a, b, c = (torch.zeros(shape, device=device, dtype=torch.bfloat16) for shape in [(2,), (2, 3), (2, 1)])
    a.requires_grad_(), b.requires_grad_()
    for groups, names in [([[a, c], [b]], ["0", "2"]), ([[("a", a)], [("c", c)], [("b", b)]], ["a", "b"])]:
        sampler = PNSGLD([{"params": group} for group in groups], 0.1, num_data=1, chains=2, fused=False)
        trace = Trace(sampler)
        assert trace.draws()[names[1]].shape == (2, 0, 3) and math.isnan(trace.outside_fraction)
        step(sampler)
        assert list(trace.draws()) == names
        torch.testing.assert_close(trace.draws()[names[1]], sampler.iterates()[-1].cpu().unsqueeze(1))
        assert trace.draws()[names[0]].shape == (2, 1) and trace.outside_fraction == 0


def test_wrappers_add_no_prefix():
    for model in (torch.compile(make_model(), backend="eager"), Ensemble(make_model, 1)):
        sampler = PNSGLD(
            model.parameters(), 0.1, num_data=1, chains=getattr(model, "chains", None), fused=False
        )
        assert list(Trace(sampler, model).draws()) == [name for name, _ in make_model().named_parameters()]


def test_copies_of_the_sampler_do_not_record_and_copies_of_the_trace_stand_still():
    run = Run()
    trace = recorded(9, run=run)
    copies = [copy.deepcopy(trace), pickle.loads(pickle.dumps(trace))]
    for sampler in (copy.deepcopy(run.sampler), pickle.loads(pickle.dumps(run.sampler))):
        step(sampler), step(sampler)
    run.until(13)
    assert_same(trace, recorded(13))
    for other in copies:
        assert_same(other, recorded(9))


def test_a_closed_or_forgotten_trace_leaves_the_sampler():
    run = Run()
    trace = recorded(9, run=run)
    trace.close(), trace.close()
    run.trace()
    gc.collect()
    run.until(15)
    assert len(trace) == 3 and not run.sampler._optimizer_step_post_hooks


def test_a_compiled_step_records_without_recompiling():
    x = torch.zeros(3, requires_grad=True)
    sampler = PNSGLD([x], 0.1, num_data=1, fused=False)
    trace = Trace(sampler, thin=2)
    compiled = torch.compile(lambda: sampler.step(), backend="eager")
    x.grad = torch.ones(3)
    compiled(), compiled()
    with torch.compiler.set_stance("fail_on_recompile"):
        for _ in range(4):
            compiled()
    assert trace.steps == [2, 4, 6] and torch.equal(trace.draws()["0"][0, -1], x)


def test_going_back_to_a_checkpoint_repeats_no_step():
    run = Run()
    trace = recorded(8, run=run)
    checkpoint = run.save()
    run.until(15).load(checkpoint).data = 1
    run.until(12)
    assert trace.steps == [5, 7, 9, 11]
    assert torch.equal(flat(trace), torch.stack([run.path[step] for step in trace.steps], dim=1))


def test_changes_after_the_first_draw_are_noticed():
    run = Run()
    trace = recorded(5, run=run)
    run.sampler.param_groups[0]["constraint"] = constraints.L2Ball(9.0)
    with pytest.warns(UserWarning, match="constraint has changed"):
        run.until(7)
    run.model[0].bias.requires_grad_(False)
    with pytest.raises(ValueError, match="tensors have changed"):
        run.until(9)
    assert trace.steps == [5, 7]


def test_finished_draws():
    draws = {"a": torch.randn(2, 5), "b": torch.randn(2, 5, 3, dtype=torch.float64)}
    trace = trace_of(draws, constraints.Box(upper=1.0), steps=range(3, 8), report="report")
    torch.testing.assert_close(trace.draws(), draws, check_dtype=False)
    assert torch.equal(trace.inside(), (draws["a"] <= 1) & (draws["b"] <= 1).all(-1))
    assert (trace.steps, trace.report) == ([3, 4, 5, 6, 7], "report")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda run: Trace(torch.optim.SGD(run.model.parameters())), TypeError, "PNSGLD"),
        (lambda run: Trace(run.sampler, nn.Linear(1, 1)), ValueError, "none of the parameters"),
        (lambda run: Trace(run.sampler, 5), TypeError, "model"),
        (lambda run: run.trace(burn_in=-1), ValueError, "burn_in"),
        (lambda run: run.trace(thin=0.5), TypeError, "thin"),
        (lambda run: run.trace(max_draws=0), ValueError, "max_draws"),
        (lambda run: run.trace(3), TypeError, "directory"),
        (lambda run: run.trace(__file__), NotADirectoryError, "is a file"),
        (lambda run: recorded(4, run=run).feasible(), ValueError, "seen 4 steps.*thin = 5"),
        (lambda run: recorded(5, run=run).feasible("clamp"), ValueError, "'reflect'"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call(Run())

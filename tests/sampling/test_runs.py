"""Runs that stop and go on, on any device, with their pointwise terms, within memory."""

import io
import pickle
from pathlib import Path

import pytest
import torch

from tests.helpers import slow_except
from tests.simulated import simulated
from torch_pnsgld import Trace, constraints
from torch_pnsgld._warnings import SamplerWarning

from .checks import Projected, flat, half_square, run

pytestmark = pytest.mark.filterwarnings("ignore:.*mixed")
SETS = {"s": constraints.Box(lower=0.0)}


def skewed(p):
    return half_square(p["w"].cumsum(0) * 5) + p["s"] - 2 * p["s"].log()


def first_run(**options):
    init = {"w": torch.zeros(8, 2), "s": torch.ones(8)}
    return run(skewed, init, **{"constraint": SETS, "warmup": 100, "steps": 20, **options})


def interrupted_at(count):
    calls = []

    def potential(x):
        calls.append(None)
        if len(calls) == count:
            raise KeyboardInterrupt
        return half_square(x)

    return potential


def test_ctrl_c_returns_the_draws_so_far_and_they_can_go_on():
    options = {"warmup": 40, "thin": 2, "log_likelihood": lambda x: -x}
    with pytest.warns(SamplerWarning, match="interrupted after"):
        trace = run(interrupted_at(120), torch.zeros(4, 2), **options)
    whole = run(interrupted_at(0), torch.zeros(4, 2), **options)
    assert 35 <= len(trace) <= 40 and torch.equal(flat(trace), flat(whole)[:, : len(trace)])
    assert trace.to_arviz().log_likelihood["y"].shape == (4, len(trace), 2)
    assert run(half_square, trace, steps=3).steps[0] > trace.steps[-1]
    with pytest.raises(KeyboardInterrupt):  # the warm-up has nothing to return
        run(interrupted_at(20), torch.zeros(4, 2), **options)


def test_a_trace_goes_on_as_it_was_tuned_wherever_it_was_kept(tmp_path):
    first = first_run()
    second = run(skewed, first, steps=10)
    assert second.steps == list(range(21, 31)) and second.report.step_size == first.report.step_size
    assert second.report.reasons[:2] == first.report.reasons[:2] and list(second.draws()) == ["w", "s"]
    assert (flat(second)[:, 0] - flat(first)[:, -1]).abs().median() < 0.5

    first.save(tmp_path / "run")
    torch.save(first.state_dict(), file := io.BytesIO())
    restored = first_run(seed=1)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for kept in (Trace.load(tmp_path / "run"), pickle.loads(pickle.dumps(first)), restored):
        assert torch.equal(flat(run(skewed, kept, steps=10)), flat(second))


def test_going_on_under_the_same_seed_meets_new_noise():
    trace = run(half_square, torch.zeros(256, 1), warmup=100, steps=30)
    second = run(half_square, trace, steps=30)
    ends = [flat(t)[:, -1, 0] for t in (second, run(half_square, second, steps=30))]
    assert torch.stack(ends).corrcoef()[0, 1].abs() < 4 / 16


def test_a_run_saved_in_version_1_goes_on():
    trace = Trace.load(Path(__file__).parent / "run_v1")
    more = run(skewed, trace, steps=50)
    assert more.steps[0] == trace.steps[-1] + 1 and more.report.acceptance > 0.6


def test_a_warm_up_for_a_run_that_goes_on_is_said_to_have_no_use():
    trace = Trace.load(Path(__file__).parent / "run_v1")
    run(skewed, trace, warmup=0, steps=1)
    with pytest.warns(SamplerWarning, match="no use for warmup=1000 and whiten=False"):
        run(skewed, trace, warmup=1000, whiten=False, steps=1)


def test_what_cannot_go_on_is_refused(tmp_path):
    with pytest.raises(ValueError, match="another set"):
        run(skewed, first_run(), constraint={"s": constraints.Box(upper=0.0)})
    first_run(constraint={"s": Projected(SETS["s"])}, warmup=20).save(tmp_path / "own")
    with pytest.raises(ValueError, match="Pass the constraint"):
        run(skewed, Trace.load(tmp_path / "own"))
    with pytest.raises(ValueError, match="no tuned step"):
        run(half_square, pickle.loads((Path(__file__).parent / "trace_v1.pickle").read_bytes())[0])


def test_the_log_likelihood_is_that_of_each_draw_and_is_saved(tmp_path):
    trace = first_run(thin=3, log_likelihood=lambda p: {"a": p["w"] * p["s"], "b": p["s"]})
    trace.save(tmp_path / "run")
    terms, draws = Trace.load(tmp_path / "run").to_arviz().log_likelihood, trace.draws()
    torch.testing.assert_close(torch.tensor(terms["a"].values), draws["w"] * draws["s"].unsqueeze(-1))
    assert terms["b"].shape == (8, 6)


@pytest.mark.parametrize("kind", slow_except(["cuda", "mps"], "mps"))
@pytest.mark.parametrize(
    ("constraint", "whiten"),
    [
        pytest.param(None, None, marks=pytest.mark.slow),
        pytest.param(constraints.Box(0.0, 2.0), False, marks=pytest.mark.slow),
        (constraints.Box(-1.0), True),
    ],
)
def test_in_a_box_a_step_does_not_wait_for_the_device(kind, constraint, whiten):
    waits = []
    for steps in (2, 42):
        with simulated(kind) as simulation:
            init = torch.ones(4, 2, device=simulation.device)
            options = {"constraint": constraint, "whiten": whiten, "warmup": 20, "steps": steps}
            run(lambda x: half_square(x.cumsum(0)), init, **options)
        waits.append(len(simulation.waits))
    assert waits[1] == waits[0]


@pytest.mark.parametrize(
    "constraint", [constraints.Simplex(), constraints.L2Ball(1.0), constraints.L1Ball(1.0)]
)
@pytest.mark.parametrize("kind", slow_except(["cuda", "mps"], "mps"))
def test_other_sets_run_on_a_device_and_go_on_there(kind, constraint):
    with simulated(kind) as simulation:
        init = torch.ones(4, 3, device=simulation.device)
        trace = run(half_square, run(half_square, init, constraint=constraint, warmup=20, steps=2), steps=2)
    assert constraint.contains(trace.draws()["x"]).all()


def test_chains_that_cannot_fit_are_refused_before_any_call(monkeypatch):
    monkeypatch.setattr("torch_pnsgld._memory.free_memory", lambda held: 10**8)
    with pytest.raises(ValueError, match=r"64 chains of 20,000 entries.*fewer chains"):
        run(interrupted_at(1), torch.zeros(64, 20_000), steps=1)
    with pytest.raises(ValueError, match="log_likelihood=None"):
        run(half_square, torch.zeros(64, 1), log_likelihood=lambda x: x.expand(10**4))

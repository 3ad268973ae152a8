"""What goes into `sample`, what comes out, and what it refuses."""

import dataclasses
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import z_limit
from torch_pnsgld import Trace, constraints, skews

from .checks import Projected, assert_moments, flat, half_square, run

short = pytest.mark.filterwarnings("ignore:.*mixed")


def test_a_dict_keeps_its_names_shapes_and_dtypes_and_takes_a_set_for_each():
    def potential(position):
        assert (position["w"].shape, position["w"].dtype, position["b"].shape) == ((2, 1), torch.float32, ())
        return half_square(position["w"] - 3) + half_square(position["b"] / 2)

    init = {"w": torch.zeros(64, 2, 1), "b": np.zeros(64)}
    trace = run(potential, init, constraint={"b": constraints.Box(lower=0.0)}, thin=2)
    assert {name: x.shape for name, x in trace.draws().items()} == {"w": (64, 100, 2, 1), "b": (64, 100)}
    assert trace.steps[:2] == [2, 4]
    assert_moments(trace, [3, 3, 2 * stats.halfnorm.mean()], [1, 1, 2 * stats.halfnorm.std()])


def test_the_report_holds_what_was_measured(tmp_path):
    trace = run(half_square, np.zeros((64, 3)), steps=205, thin=2)
    trace.save(tmp_path / "draws")
    report, statistics, x = trace.report, Trace.load(tmp_path / "draws").to_arviz().sample_stats, flat(trace)
    assert report.acceptance == pytest.approx(0.8, abs=0.05)
    assert float(statistics["acceptance_rate"].mean()) == pytest.approx(report.acceptance, abs=0.005)
    assert (statistics["step_size"] == report.step_size).all() and not statistics["diverging"].any()
    slowest = max(float((f.mean(1).var(0) / f.var((0, 1))).max()) * 204 for f in (x, x.abs()))
    assert report.steps_per_sample == pytest.approx(slowest, rel=0.4)
    assert report.failed_steps == 0 and "bias" not in str(report) and "gain" not in str(report)


@pytest.mark.slow
def test_a_given_skew_turns_the_chains():
    skew = skews.Circulant(1.0)
    trace = run(half_square, torch.zeros(64, 3), skew=skew)
    moves = flat(trace).diff(dim=1)
    circulation = torch.linalg.cross(moves[:, :-1], moves[:, 1:]).sum(-1).mean(1)
    assert circulation.mean().abs() > z_limit(1) * circulation.std() / 8
    assert trace.report.skew == [skew]


@short
@pytest.mark.filterwarnings("ignore:.*slow loop")
@pytest.mark.parametrize(
    ("constraint", "room"),
    [
        (constraints.L2Ball(1.0), lambda x: 1 - x.double().norm()),
        (constraints.Box(0.1), lambda x: (x - 0.1).min()),
        (Projected(constraints.Box(0.0, 1.0)), lambda x: x.minimum(1 - x).min()),
    ],
    ids=["ball", "box", "a user's"],
)
def test_each_step_costs_one_call_off_the_walls_and_vmap_may_fail(constraint, room):
    seen = []

    def potential(x):
        seen.append(room(x).item())
        return half_square(x + 2)

    trace = run(
        potential, torch.tensor([[-5.0, -5], [0, 1], [1, 0]]), constraint=constraint, warmup=60, steps=30
    )
    assert abs(len(seen) - 3 * 90) <= 3 and min(seen) > 0  # tracing takes three calls
    assert "vmap failed" in str(trace.report)


@short
def test_a_seed_repeats_and_nothing_else_is_touched(capsys):
    weight, init = torch.ones(2, requires_grad=True), torch.zeros(4, 2, requires_grad=True)
    state = torch.get_rng_state()

    def draws(**options):
        options = {"constraint": constraints.L2Ball(1.0), "warmup": 40, "steps": 20, **options}
        return run(lambda x: half_square(weight * x), init, **options).draws()["x"]

    first = draws()
    with torch.inference_mode():
        assert torch.equal(first, draws())
    with torch.device("meta"):
        assert torch.equal(first, draws())
    assert not torch.equal(first, draws(seed=1))
    assert torch.equal(state, torch.get_rng_state())
    assert (weight.grad, init.grad, init.any()) == (None, None, False)
    assert not capsys.readouterr().err
    assert not torch.equal(draws(seed=None), draws(seed=None, progress=True))
    assert "60/60" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("chains", [1, 5])
@pytest.mark.parametrize(
    "constraint", [None, constraints.Simplex(), constraints.Box(0.0, [0.0, 1.0, 1.0])], ids=str
)
def test_the_shortest_run_says_that_it_is_too_short(chains, constraint):
    trace = run(half_square, torch.ones(chains, 3), constraint=constraint, warmup=0, steps=1)
    assert flat(trace).isfinite().all()
    assert "may not have mixed" in trace.report.warnings[0] and "unknown" in str(trace.report)


@pytest.mark.slow
def test_a_set_whose_tensors_are_not_buffers():
    class Plane(constraints.Constraint):
        across = torch.full((3, 3), 1 / 3)

        def project(self, x):
            return x - x @ self.across

    assert_moments(run(half_square, torch.ones(64, 3), constraint=Plane()), 0.0, math.sqrt(2 / 3))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"init": torch.zeros(3)}, ValueError, "leading axis of chains"),
        ({"init": torch.zeros(2, 3, dtype=torch.long)}, TypeError, "floating-point"),
        ({"init": torch.full((2, 3), math.nan)}, ValueError, "finite"),
        ({"init": {"a": torch.zeros(2), "b": torch.zeros(3)}}, ValueError, "share their leading axis"),
        ({"init": torch.zeros(10**4).expand(10**9, -1)}, ValueError, "GB.*fewer chains"),
        ({"init": np.broadcast_to(0.0, (10**9, 10**4))}, ValueError, "GB.*fewer chains"),
        ({"init": {}}, ValueError, "empty"),
        ({"potential": 3}, TypeError, "function"),
        ({"potential": lambda x: x}, ValueError, "scalar"),
        ({"potential": lambda x: half_square(x).item()}, ValueError, "no gradient"),
        ({"potential": lambda x: x.sum() * math.nan}, ValueError, "not finite at the start"),
        ({"potential": lambda x: x[7]}, IndexError, "7"),
        ({"constraint": constraints.Box([0.0] * 2)}, ValueError, "3 entries"),
        ({"constraint": constraints.Box(1.0, 1.0)}, ValueError, "single point"),
        ({"constraint": constraints.Box(1.0, 1 + 1e-9)}, ValueError, "float64"),
        (
            {"constraint": constraints.Intersection(constraints.Simplex(), constraints.Box(1.0))},
            ValueError,
            "empty",
        ),
        ({"constraint": "box"}, TypeError, "constraint"),
        ({"constraint": {"y": None}}, ValueError, "names 'y'"),
        ({"constraint": {"x": constraints.Box([0.0] * 2)}}, ValueError, "does not fit"),
        ({"skew": "best"}, ValueError, "skew"),
        ({"whiten": 1}, TypeError, "whiten"),
        ({"compile": "yes"}, TypeError, "compile"),
        ({"log_likelihood": 1}, TypeError, "log_likelihood"),
        ({"log_likelihood": lambda x: None}, TypeError, "tensor"),
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 3, "thin": 4}, ValueError, "thin"),
        ({"steps": 10**14}, ValueError, r"GB.*thin=\d+"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        run(**{"potential": half_square, "init": torch.zeros(2, 3), **change})


def test_a_trace_pickled_by_the_first_release_opens_whole():
    trace, draws, fields, printed = pickle.loads((Path(__file__).parent / "trace_v1.pickle").read_bytes())
    assert (
        torch.equal(trace.draws()["x"], draws)
        and len(trace.feasible("project")["x"]) == draws[..., 0].numel()
    )
    assert str(trace.report) == printed and trace.report.acceptance is None
    assert (
        fields.items()
        <= {f.name: repr(getattr(trace.report, f.name)) for f in dataclasses.fields(trace.report)}.items()
    )

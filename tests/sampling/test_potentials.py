"""Any potential is batched, none is frozen into a wrong graph, and its errors and its gradient are judged."""

import io
import random
import types
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, MultivariateNormal
from tqdm.auto import tqdm

from torch_pnsgld import constraints, sample
from torch_pnsgld._warnings import SamplerWarning
from torch_pnsgld.sampling._potential import Potential
from torch_pnsgld.sampling._side_effects import Snapshot

from .checks import flat, half_square, run

pytestmark = pytest.mark.filterwarnings("ignore:.*mixed")
SHORT = {"warmup": 100, "steps": 100}
DATA = torch.tensor([0.3, -1.0, 2.0], dtype=torch.float64)


def filled_in_place(x):
    path = torch.zeros(3, 2, dtype=x.dtype)
    path[0] = 1.0
    first = path[0].clone() * x[2]
    for day in (1, 2):
        path[day] = path[day - 1].clone() * x[:2] + first
    total = torch.ones((), dtype=x.dtype)
    total += path.square().sum()
    return total


def reused_constant(x):
    weight, total = torch.ones(3, dtype=x.dtype), 0
    for _ in range(3):
        total = total + (x + weight).square().sum()
        weight *= 2
    return total


def clipped_by_a_mask(x):
    y = 2 * x
    y[x > 0] = 1.0
    return half_square(y)


def asserting(x):
    assert x.abs().max() < 1e6
    return half_square(x) * int((DATA > 0).sum())


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


def catching(x):
    try:
        return torch.linalg.cholesky(x.diag()).sum()
    except torch.linalg.LinAlgError:
        return half_square(x)


def assert_as_one_by_one(function, x):
    potential = Potential(function, x)
    for points in (x[:1].expand_as(x), x, -x):
        leaves = [row.clone().requires_grad_() for row in points]
        values = [function(leaf) for leaf in leaves]
        expected = torch.stack(values).detach(), torch.stack(torch.autograd.grad(values, leaves))
        torch.testing.assert_close(potential(points), expected)
    return potential


@pytest.mark.parametrize(
    "function",
    [
        filled_in_place,
        reused_constant,
        asserting,
        lambda x: Cube.apply(x).sum(),
        lambda x: -MultivariateNormal(x, x.exp().diag() + 0.1).log_prob(DATA),
        lambda x: x[DATA > 0].sum() * x[0],
        clipped_by_a_mask,
        lambda x: (x.detach().unsqueeze_(0) * 0 + x).sum() + x.dot(x),
    ],
    ids=["in place", "reused constant", "assert", "Function", "MultivariateNormal", "mask", "put", "view"],
)
def test_what_vmap_refuses_is_batched_as_a_graph(function):
    assert assert_as_one_by_one(function, torch.randn(8, 3, dtype=torch.float64)).batched.is_plain_graph


@pytest.mark.parametrize(
    "function",
    [
        lambda x: half_square(x) if x[0] > 0 else x.sum(),
        lambda x: half_square(x) * (1 + (x.tolist()[0] > 0)),
        lambda x: half_square(x) * (1 + int(x.detach().numpy()[0] > 0)),
        lambda x: half_square(x) * x[0].item(),
        lambda x: half_square(x) + torch.tensor(list(x.detach())).sum(),
        lambda x: x[x > 0].sum() / (1 + len(x[x > 0])),
        catching,
    ],
    ids=["if", "tolist", "numpy", "item", "torch.tensor", "a mask", "except"],
)
def test_what_reads_values_is_not_frozen_and_says_why_it_is_slow(function):
    with pytest.warns(SamplerWarning, match=r"slow loop.*test_potentials.py:\d+.*torch.where") as said:
        assert_as_one_by_one(function, torch.randn(8, 3, dtype=torch.float64))
    assert sum(w.category is SamplerWarning for w in said) == 1


@pytest.mark.filterwarnings("ignore:.*slow loop")
@pytest.mark.parametrize(
    "join",
    [torch.tensor, torch.as_tensor, torch.Tensor, DATA.new_tensor, lambda flags: torch.tensor(data=[flags])],
    ids=["tensor", "as_tensor", "Tensor", "new_tensor", "nested"],
)
def test_a_value_in_a_literal_is_not_frozen_where_no_comparison_has_looked(join):
    def potential(x):
        return half_square(x) + 30 * join([x[0] > 2.5, x[1] > 2.5]).sum()

    x = torch.zeros(4, 2, dtype=torch.float64)
    evaluate = Potential(potential, x)
    evaluate(x)
    x[3, 1] = 3.0
    assert evaluate(x)[0].tolist() == [0, 0, 0, 34.5]


def leaked(flag):
    """Read a value by a route that the recording cannot see."""
    return "True" in repr(flag.detach()) and bool(flag)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*slow loop", "ignore:.*not finite")
def test_a_rare_value_that_leaks_by_an_unknown_route_is_found_and_all_draws_are_taken_anew():
    def potential(x):  # the cut holds 0.3% of the mass, in one entry of 20
        total = torch.zeros(())
        total += half_square(x)  # which vmap refuses
        return total + (torch.inf if leaked(x[7] < -2.75) else 0.0)

    trace = run(potential, torch.zeros(8, 20), warmup=60, steps=200)
    assert flat(trace)[..., 7].min() >= -2.75 and len(trace) == 200 and "frozen value" in str(trace.report)
    assert float(trace.to_arviz().sample_stats["acceptance_rate"].max()) <= 1


@pytest.mark.filterwarnings("ignore:.*slow loop")
def test_the_same_holds_for_the_log_likelihood():
    def terms(x):
        return x[0] + leaked(x[0] > 2.5)

    trace = run(half_square, torch.zeros(8, 1), log_likelihood=terms, **SHORT)
    x = trace.draws()["x"][..., 0]
    assert x.max() > 2.5
    torch.testing.assert_close(torch.tensor(trace.to_arviz().log_likelihood["y"].values), x + (x > 2.5))


class Schedule:
    calls = 0

    def advance(self):
        type(self).calls += 1


def test_a_counter_is_a_side_effect_wherever_it_is_kept():
    module, schedule, array, table = types.ModuleType("settings"), Schedule(), np.zeros(1), [0.5] * 30_000
    module.calls = 0
    counters = [
        lambda: schedule.advance(),
        lambda: setattr(Schedule, "calls", Schedule.calls + 1),
        lambda: setattr(module, "calls", module.calls + 1),
        lambda: array.__iadd__(1),
        lambda: [Schedule().advance() for _ in table[:1]],
    ]
    for count in [*counters, lambda: (module, schedule, array, table)]:
        potential = Potential(lambda x, count=count: (count(), half_square(x))[1], torch.zeros(2, 1))
        potential(potential.start)
        assert potential.batched.has_side_effects == (count in counters)


@pytest.mark.filterwarnings("ignore:.*slow loop", "ignore:.*biased")
@pytest.mark.parametrize(
    "potential",
    [
        lambda x: half_square(torch.nn.functional.dropout(x, 0.5)),
        lambda x: half_square(x - random.random()),
        lambda x: half_square(x - np.random.rand()) + 0 * x[0].item(),
    ],
    ids=["dropout", "Python's", "in a loop"],
)
def test_a_random_potential_is_named(potential):
    random.seed(0)
    np.random.seed(0)
    with pytest.warns(SamplerWarning, match="potential is random"):
        trace = run(potential, torch.zeros(4, 8), warmup=20, steps=1)
    assert "random" in trace.report.warnings[0] and "gradient" not in str(trace.report)


def test_compiling_leaves_the_distributions_checks_on(monkeypatch):
    def compile(function, **_):  # as torch's does, the first time
        torch.distributions.Distribution.set_default_validate_args(False)
        return function

    monkeypatch.setattr(torch, "compile", compile)
    run(half_square, torch.ones(2, 2), warmup=20, steps=1, compile=True)
    with pytest.raises(ValueError, match="support"):
        Exponential(1.0).log_prob(-DATA)


@pytest.mark.parametrize("function", [half_square, filled_in_place], ids=["vmap", "graph"])
def test_state_that_the_potential_changes_is_seen_at_once(function):
    warnings.filterwarnings("ignore", ".*slow loop")  # once the graph is dropped
    state = {"calls": 0}

    def potential(x):
        state["calls"] += 1
        return function(x) + (state["calls"] > 100)

    x = torch.randn(4, 3, dtype=torch.float64)
    evaluate = Potential(potential, x)
    first = evaluate(x)[0]
    for _ in range(12):
        evaluate(x)
    state["calls"] = 100
    torch.testing.assert_close(evaluate(x)[0], first + 1)


def test_a_block_of_a_graph_that_has_gone_stale_is_taken_again():
    center, draws = [0.0], []

    def log_likelihood(x):  # it runs between the blocks, and so changes the state from outside
        draws.append(None)
        center[0] = 1.0 * (len(draws) > 20)
        return x

    init = torch.zeros(64, 1)
    trace = run(lambda x: half_square(x - center[0]), init, log_likelihood=log_likelihood, **SHORT)
    x = flat(trace)
    assert "changed after step 50" in str(trace.report)
    assert x[:, :50].mean().abs() < 0.2 and (x[:, 60:].mean() - 1).abs() < 0.2


@pytest.mark.parametrize("error", [RuntimeError, AssertionError, ZeroDivisionError])
def test_an_error_at_a_proposal_is_a_rejection_that_is_reported(error):
    def potential(x):
        if x[0] > 1.5:
            raise error("too wild")
        return half_square(x)

    with pytest.warns(SamplerWarning, match=f"not finite.*{error.__name__}: too wild"):
        trace = run(potential, torch.zeros(32, 1), **SHORT)
    assert stats.kstest(flat(trace)[:, ::10].flatten(), stats.truncnorm(-9, 1.5).cdf).pvalue > 1e-3
    assert (
        trace.report.failed_steps > 0 and "error(s)" in str(trace.report) and "loop" not in str(trace.report)
    )
    with pytest.raises(error, match="too wild"):
        run(potential, torch.tensor([[0.0], [2.0]]))


def test_a_distribution_still_checks_its_support():
    with pytest.warns(SamplerWarning, match="not finite"):
        trace = run(lambda x: -Exponential(1.0).log_prob(x).sum(), torch.ones(16, 1), **SHORT)
    assert flat(trace).min() >= 0


@pytest.mark.parametrize(
    "allocate", [lambda: torch.empty(2**60, dtype=torch.uint8), lambda: bytearray(2**60)]
)
def test_a_lack_of_memory_is_raised(allocate):
    def potential(x):
        if x[0] > 1.5:
            allocate()
        return half_square(x)

    with pytest.raises((MemoryError, RuntimeError)):
        run(potential, torch.zeros(16, 1))


@pytest.mark.filterwarnings("ignore:.*biased")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gradient_that_misses_a_term_is_named(dtype):
    with pytest.warns(SamplerWarning, match="gradient disagrees with finite differences"):
        trace = run(
            lambda x: half_square(x) + half_square(x[0].detach()), torch.zeros(16, 20, dtype=dtype), **SHORT
        )
    assert "gradient" in trace.report.warnings[0]


def test_kinks_are_no_wrong_gradient():
    assert "gradient" not in str(run(lambda x: x.abs().sum(), torch.zeros(32, 100), **SHORT).report)


def test_with_no_compiler_it_says_so_once_and_gives_the_same_draws(monkeypatch):
    def missing(*args, **kwargs):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", lambda *args, **kwargs: missing)
    options = {"constraint": constraints.Box(0.0), "warmup": 30, "steps": 10}
    with pytest.warns(SamplerWarning, match=r"without compiling.*C\+\+") as said:
        trace = run(half_square, torch.ones(4, 2), compile=True, **options)
    assert sum("compil" in str(w.message) for w in said) == 1
    assert torch.equal(flat(trace), flat(run(half_square, torch.ones(4, 2), **options)))


def test_only_a_long_run_is_compiled_unasked(monkeypatch):
    def stop(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "compile", stop)
    with pytest.raises(KeyboardInterrupt):
        run(half_square, torch.ones(2, 2), steps=10**6, thin=10**5)
    run(half_square, torch.ones(2, 2), warmup=20, steps=5)


def test_a_librarys_own_state_is_no_side_effect_of_a_function_that_names_it():
    calls = []

    def function():
        return sample, calls

    state = Snapshot(function)
    with tqdm(total=1, file=io.StringIO()):  # tqdm lists its living bars, and `sample` refers to tqdm
        assert not state.has_changed()
    calls.append(1)
    assert state.has_changed()

"""Any potential is batched, none is frozen into a wrong graph, and its errors and its gradient are judged."""

import warnings

import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, MultivariateNormal

from torch_pnsgld import constraints
from torch_pnsgld._warnings import SamplerWarning
from torch_pnsgld.sampling._potential import Potential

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
    ],
    ids=["in place", "reused constant", "assert", "autograd.Function", "MultivariateNormal", "mask", "put"],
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

    x = flat(
        run(lambda x: half_square(x - center[0]), torch.zeros(64, 1), log_likelihood=log_likelihood, **SHORT)
    )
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

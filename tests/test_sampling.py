import math
import subprocess
import sys

import pytest
import torch
from scipy import stats

from tests.helpers import z_limit
from torch_pnsgld import constraints, diagnostics, sample, skews

unmixed = pytest.mark.filterwarnings("ignore:.*mixed")
STEP_BIAS = 0.04  # in standard deviations: about the tolerance that the warm-up aims for


def run(potential, init, **options):
    return sample(potential, init, **{"warmup": 500, "steps": 500, "seed": 0, "progress": False, **options})


def half_square(x):
    return x.square().sum() / 2


def gaussian(curvatures):
    axes = torch.linalg.qr(torch.randn(len(curvatures), len(curvatures), dtype=torch.float64))[0]
    root = axes * torch.tensor(curvatures, dtype=torch.float64).sqrt()
    return lambda x: half_square(x @ root.to(x)), (root @ root.T).inverse()


def assert_moments(trace, mean, sd):
    """Compare the inside draws' first two moments, with standard errors from the spread of the chains."""
    x = torch.cat(
        [part.flatten(2) if part.ndim > 2 else part.unsqueeze(2) for part in trace.draws().values()], 2
    )
    z = (x.double() - torch.as_tensor(mean)) / torch.as_tensor(sd)
    weights = trace.inside().double().unsqueeze(-1)
    errors = (torch.cat([z, (z.square() - 1) / 2], dim=-1) * weights).mean(1) / weights.mean()
    standard_errors = errors.std(0) / math.sqrt(len(errors))
    assert standard_errors.max() < 0.06
    assert not any("biased" in warning for warning in trace.report.warnings)
    assert (errors.mean(0).abs() < STEP_BIAS + z_limit(errors.shape[1]) * standard_errors).all(), errors.mean(
        0
    )


class Orthant(constraints.Constraint):
    def project(self, x):
        return x.clamp(min=0)


def test_a_users_set_from_identical_starts_outside_it(device):
    def potential(x):
        return (x.sqrt() ** 4).sum() / 2  # NaN outside

    trace = run(potential, -torch.ones(128, 2, device=device), constraint=Orthant())
    assert_moments(trace, stats.halfnorm.mean(), stats.halfnorm.std())
    assert not trace.report.warnings
    assert 0.2 < trace.outside_fraction < 0.75
    assert trace.feasible()["x"].min() >= 0


def test_the_skew_gains_on_a_ridge_against_a_wall():
    potential, covariance = gaussian([1, 4, 60, 300])
    wall = constraints.Halfspace([1.0] * 4, 0.0)
    exact = torch.randn(400_000, 4, dtype=torch.float64) @ torch.linalg.cholesky(covariance).T
    exact = exact[wall.contains(exact)]
    auto = run(potential, torch.zeros(256, 4), constraint=wall, steps=800)
    with pytest.warns(UserWarning, match="not mixed"):
        plain = run(potential, torch.zeros(256, 4), constraint=wall, steps=400, skew=None)
    assert_moments(auto, exact.mean(0), exact.std(0))
    assert not auto.report.warnings
    assert isinstance(auto.report.skew[0], skews.Paired)
    assert plain.report.skew == [None]
    fast, slow = (diagnostics.ess_between_chains(t.draws()["x"][:, :400]).min() for t in (auto, plain))
    assert fast > 3 * slow


def test_a_round_posterior_gets_the_same_run_with_or_without_auto():
    auto, plain = (run(half_square, torch.zeros(32, 3), skew=skew, steps=100) for skew in ("auto", None))
    assert torch.equal(auto.draws()["x"], plain.draws()["x"])
    assert "No skew helps" in str(auto.report)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_draw_meets_an_equality(dtype):
    potential, covariance = gaussian([1, 3, 30, 200, 500])
    a = torch.ones(1, 5, dtype=torch.float64)
    gain = covariance @ a.T / (a @ covariance @ a.T)
    trace = run(potential, torch.zeros(256, 5, dtype=dtype), constraint=constraints.Affine(a, [2.0]))
    assert trace.outside_fraction == 0
    assert trace.draws()["x"].dtype == dtype
    assert trace.report.skew[0] is not None
    assert_moments(trace, 2 * gain[:, 0], (covariance - gain @ a @ covariance).diagonal().sqrt())


@unmixed
def test_a_density_that_vanishes_on_the_walls_from_a_vertex():
    counts = torch.tensor([1.0, 2.0, 6.0])
    init = torch.tensor([5.0, 0.0, 0.0]).expand(512, 3)
    trace = run(lambda x: -((counts - 1) * x.log()).sum(), init, constraint=constraints.Simplex())
    law = stats.dirichlet(counts.tolist())
    assert_moments(trace, law.mean(), law.var() ** 0.5)


def test_scales_from_a_hundredth_to_a_thousand_far_from_the_mode():
    scales = torch.tensor([0.01, 1.0, 1000.0])
    trace = run(lambda x: half_square(x / scales), (500 * scales).expand(128, 3), constraint=Orthant())
    assert_moments(trace, stats.halfnorm.mean() * scales, stats.halfnorm.std() * scales)
    assert "whitened" in str(trace.report)


def test_a_flat_potential_is_scaled_by_its_walls():
    widths = torch.tensor([0.01, 1000.0])
    trace = run(lambda x: 0.0, torch.zeros(32, 2), constraint=constraints.Box(0.0, widths))
    assert_moments(trace, widths / 2, widths / math.sqrt(12))


@unmixed
def test_the_walls_of_a_thin_slanted_triangle():
    corners = torch.tensor([[1.0, 1.0], [-30.0, 30.0]], dtype=torch.float64)
    walls = torch.tensor([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]], dtype=torch.float64) @ corners.inverse().T
    trace = run(
        lambda x: 0 * x.sum(),
        torch.zeros(128, 2),
        constraint=constraints.Polytope(walls, [0, 0, 1]),
        steps=300,
    )
    weights = (
        torch.tensor([[2.0, -1.0], [-1.0, 2.0]], dtype=torch.float64) / 36
    )  # Dirichlet(1, 1, 1)'s covariance
    assert_moments(trace, corners.sum(0) / 3, (corners.T @ weights @ corners).diagonal().sqrt())


@unmixed
def test_many_active_walls_reflect():
    trace = run(half_square, torch.zeros(128, 60), constraint=Orthant(), steps=600, thin=5)
    assert trace.outside_fraction == 0
    assert_moments(trace, stats.halfnorm.mean(), stats.halfnorm.std())


@unmixed
def test_curvature_that_varies():
    def funnel(x):
        return x[0] ** 2 / 2 + x[0] + half_square(x[1:]) * (-x[0]).exp()

    assert_moments(run(funnel, torch.zeros(1024, 3)), 0.0, [1.0, math.exp(0.25), math.exp(0.25)])


def test_a_dict_keeps_its_names_shapes_and_dtypes():
    def potential(position):
        assert (position["w"].shape, position["w"].dtype, position["b"].shape) == ((2, 1), torch.float32, ())
        return half_square(position["w"] - 3) + half_square(position["b"] / 2)

    init = {"w": torch.zeros(64, 2, 1), "b": torch.zeros(64, dtype=torch.float64)}
    trace = run(potential, init, constraint=constraints.Box(lower=[-math.inf, -math.inf, 0.0]), thin=2)
    assert {name: x.shape for name, x in trace.draws().items()} == {"w": (64, 250, 2, 1), "b": (64, 250)}
    assert trace.steps[:2] == [2, 4]
    assert_moments(trace, [3, 3, 2 * stats.halfnorm.mean()], [1, 1, 2 * stats.halfnorm.std()])


def test_one_chain_in_one_dimension():
    x = run(lambda x: half_square((x - 7) / 30), torch.zeros(1, 1), steps=2000).draws()["x"].flatten()
    assert stats.kstest(x[::5], stats.norm(7, 30).cdf).pvalue > 1e-4


@pytest.mark.parametrize("skew", [skews.Circulant(1.0), skews.TanhCross(2.0)], ids=str)
def test_a_given_skew_is_used(skew):
    trace = run(lambda x: half_square(x - 1), torch.zeros(128, 3), skew=skew)
    assert type(trace.report.skew[0]) is type(skew)
    assert_moments(trace, 1.0, 1.0)
    x = trace.draws()["x"] - 1
    circulation = torch.linalg.cross(x[:, :-1], x[:, 1:]).sum(-1).mean(1)
    assert circulation.mean().abs() > z_limit(1) * circulation.std() / math.sqrt(128)


@unmixed
def test_each_step_costs_one_call_inside_the_set_and_vmap_may_fail():
    ball, seen = constraints.L2Ball(1.0), []

    def potential(x):
        seen.append(x.norm().item())
        return half_square(x - 2)

    trace = run(potential, torch.full((3, 2), 5.0), constraint=ball, warmup=100, steps=50)
    assert len(seen) == 3 * 150
    assert max(seen) <= 1 + 1e-6
    assert "vmap failed" in str(trace.report)


@unmixed
def test_a_seed_repeats_and_nothing_else_is_touched(capsys):
    weight, init = torch.ones(2, requires_grad=True), torch.zeros(4, 2, requires_grad=True)
    state = torch.get_rng_state()

    def draws(**options):
        options = {"constraint": constraints.L2Ball(1.0), "warmup": 40, "steps": 20, **options}
        return run(lambda x: half_square(weight * x), init, **options).draws()["x"]

    first = draws()
    with torch.inference_mode():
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
    assert trace.draws()["x"].isfinite().all()
    assert "may not have mixed" in trace.report.warnings[0]


@pytest.mark.filterwarnings("ignore:.*biased")
@pytest.mark.parametrize(
    "potential",
    [lambda x: half_square(x.abs() - 20), lambda x: x[0] ** 2, lambda x: x.sum(), lambda x: -half_square(x)],
    ids=["two modes", "flat", "linear", "concave"],
)
def test_it_warns_when_it_cannot_mix(potential):
    with pytest.warns(UserWarning, match="not mixed"):
        run(potential, 20 * torch.randn(16, 2), warmup=400, steps=200)


@unmixed
def test_it_warns_of_a_forgotten_constraint():
    with pytest.warns(UserWarning, match="not finite at"):
        trace = run(lambda x: half_square(x.sqrt() ** 2), torch.ones(16, 2), warmup=200, steps=200)
    assert trace.draws()["x"].min() >= 0


def test_a_set_whose_tensors_are_not_buffers():
    class Plane(constraints.Constraint):
        across = torch.full((3, 3), 1 / 3)

        def project(self, x):
            return x - x @ self.across

    trace = run(half_square, torch.ones(64, 3), constraint=Plane(), steps=200)
    assert trace.outside_fraction == 0
    assert_moments(trace, 0.0, math.sqrt(2 / 3))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"init": torch.zeros(3)}, ValueError, "leading axis of chains"),
        ({"init": torch.zeros(2, 3, dtype=torch.long)}, TypeError, "floating-point"),
        ({"init": torch.full((2, 3), math.nan)}, ValueError, "finite"),
        ({"init": {"a": torch.zeros(2), "b": torch.zeros(3)}}, ValueError, "share their leading axis"),
        ({"init": {}}, ValueError, "empty"),
        ({"potential": 3}, TypeError, "function"),
        ({"potential": lambda x: x}, ValueError, "scalar"),
        ({"potential": lambda x: half_square(x).item()}, ValueError, "no gradient"),
        ({"potential": lambda x: x.sum() * math.nan}, ValueError, "not finite at the start"),
        ({"potential": lambda x: x[7]}, IndexError, "7"),
        ({"constraint": constraints.Box([0.0] * 2)}, ValueError, "3 entries"),
        ({"constraint": constraints.Box(1.0, 1.0)}, ValueError, "single point"),
        ({"constraint": "box"}, TypeError, "constraint"),
        ({"skew": "best"}, ValueError, "skew"),
        ({"skew": skews.TanhCross(1.0), "constraint": constraints.Simplex()}, ValueError, "varies with x"),
        ({"skew": skews.Block(1.0), "whiten": True}, ValueError, "whiten"),
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 3, "thin": 4}, ValueError, "thin"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        run(**{"potential": half_square, "init": torch.zeros(2, 3), **change})


def test_it_needs_no_extra():
    code = """
import sys
sys.modules.update(dict.fromkeys(["numpy", "scipy", "numba", "arviz", "safetensors"]))
import torch, torch_pnsgld
trace = torch_pnsgld.sample(lambda x: x @ x, torch.zeros(4096, 2), warmup=20, steps=5, progress=False)
assert len(trace) == 5
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)

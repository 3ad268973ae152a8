"""Bad starts, bad scales, and the warnings for what cannot be sampled."""

import math

import pytest
import torch
from scipy import stats

from torch_pnsgld import constraints, diagnostics
from torch_pnsgld.sampling import Target
from torch_pnsgld.sampling._potential import Potential
from torch_pnsgld.sampling._start import place_starts

from .checks import Projected, assert_moments, flat, half_square, run

ORTHANT = constraints.Box(lower=0.0)


@pytest.mark.slow
def test_a_users_set_from_identical_starts_outside_it(device):
    init = -torch.ones(64, 2, device=device)
    trace = run(lambda x: half_square(x.log().exp()), init, constraint=Projected(ORTHANT))
    assert_moments(trace, stats.halfnorm.mean(), stats.halfnorm.std())
    assert trace.outside_fraction == 0


@pytest.mark.slow
def test_uniform_weights_from_a_vertex():
    trace = run(lambda x: 0.0, torch.eye(20)[:1].expand(64, 20), constraint=constraints.Simplex())
    assert_moments(trace, 1 / 20, math.sqrt(19 / (400 * 21)))


@pytest.mark.slow
@pytest.mark.parametrize("whiten", [None, False])
def test_scales_that_are_off_by_ten_thousand(whiten):
    scales = torch.tensor([1e-4, 1.0, 1e4])
    trace = run(
        lambda x: (x / scales).sum(), torch.ones(64, 3), constraint=ORTHANT, warmup=500, whiten=whiten
    )
    assert_moments(trace, scales, scales)


@pytest.mark.slow
def test_a_narrow_entry_beside_a_large_one_moves():
    mean, sd = torch.tensor([[2455010.0, 0.006], [0.5, 0.001]], dtype=torch.float64)
    box = constraints.Box(mean - 8 * sd, mean + 8 * sd)
    for constraint in (box, Projected(box)):
        trace = run(
            lambda x: half_square((x - mean) / sd), (mean - 5 * sd).expand(64, 2), constraint=constraint
        )
        assert_moments(trace, mean, sd)


def test_a_thin_slanted_triangle_is_learned_from_its_walls():
    corners = torch.tensor([[1.0, 1.0], [-300.0, 300.0]], dtype=torch.float64)
    walls = torch.tensor([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]], dtype=torch.float64) @ corners.inverse().T
    trace = run(lambda x: 0 * x.sum(), torch.zeros(64, 2), constraint=constraints.Polytope(walls, [0, 0, 1]))
    weights = torch.tensor([[2.0, -1.0], [-1.0, 2.0]], dtype=torch.float64) / 36  # of Dirichlet(1, 1, 1)
    assert_moments(trace, corners.sum(0) / 3, (corners.T @ weights @ corners).diagonal().sqrt())


@pytest.mark.slow
def test_a_condition_number_of_a_hundred_million_costs_nothing():
    root = torch.linalg.qr(torch.randn(6, 6, dtype=torch.float64))[0] * torch.logspace(-2, 2, 6)
    trace = run(lambda x: half_square(x @ root), torch.ones(128, 6, dtype=torch.float64), warmup=500)
    assert_moments(trace, 0.0, (root @ root.T).inverse().diagonal().sqrt())
    assert diagnostics.ess_between_chains(flat(trace)).min() > 0.2 * 128 * 200


@pytest.mark.slow
def test_many_dimensions_get_a_diagonal_metric():
    trace = run(half_square, torch.ones(8, 500), constraint=ORTHANT, steps=600, thin=20)
    assert "diagonal" in str(trace.report) and not trace.report.warnings
    assert stats.kstest(flat(trace)[:, -1].flatten(), stats.halfnorm.cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*mixed")
def test_few_chains_in_thousands_of_dimensions_settle_in_a_short_warm_up():
    x = flat(run(half_square, torch.ones(4, 3000), constraint=ORTHANT, warmup=400, steps=20, thin=20))
    assert stats.kstest(x.flatten(), stats.halfnorm.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_one_chain_in_one_dimension():
    x = flat(run(lambda x: half_square((x - 7) / 30), torch.zeros(1, 1), steps=1000)).flatten()
    assert stats.kstest(x[::5], stats.norm(7, 30).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_a_jump_that_the_gradient_cannot_see():
    trace = run(
        lambda x: 0 * x.sum() + (x[0] > 0.5) * math.log(3),
        torch.zeros(64, 1),
        constraint=constraints.Box(0, 1),
    )
    assert_moments(trace, 3 / 8, math.sqrt(5 / 24 - 9 / 64))


@pytest.mark.filterwarnings("ignore:.*biased|.*not finite")
@pytest.mark.parametrize(
    "potential",
    [
        lambda x: half_square(x.abs() - 20),
        pytest.param(lambda x: x[0] ** 2, marks=pytest.mark.slow),
        pytest.param(lambda x: x.sum(), marks=pytest.mark.slow),
        pytest.param(lambda x: -half_square(x), marks=pytest.mark.slow),
    ],
    ids=["two modes", "flat", "linear", "concave"],
)
def test_it_warns_when_it_cannot_mix(potential):
    with pytest.warns(UserWarning, match=r"not mixed.*x\[[01]\]"):
        run(potential, 20 * torch.randn(16, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not mixed")
def test_a_funnel_gets_advice_that_works():
    def centered(x):
        return x[0] ** 2 / 18 + 2 * x[0] + half_square(x[1:]) * (-x[0]).exp()

    with pytest.warns(UserWarning, match="got stuck.*non-centred"):
        run(centered, torch.zeros(64, 5), steps=400)
    assert_moments(
        run(lambda x: x[0] ** 2 / 18 + half_square(x[1:]), torch.zeros(64, 5)), 0.0, [3.0, 1, 1, 1, 1]
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_non_centred_model_is_not_told_to_non_centre():
    y = 3 * torch.randn(10)

    def non_centered(x):
        return half_square(x) + half_square((y - x[0].exp() * x[1:]) * 20)

    warnings = run(non_centered, torch.zeros(16, 11), warmup=100, steps=100).report.warnings
    assert warnings and "non-centred" not in "".join(warnings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")  # the worst R-hat of 420, on a short run
def test_stiff_directions_among_many_get_a_low_rank():
    axes, stiffness = torch.linalg.qr(torch.randn(420, 3))[0], torch.tensor([10.0, 100.0, 300.0])
    trace = run(lambda x: half_square(x) + half_square(x @ axes * stiffness), torch.ones(32, 420), warmup=200)
    assert "low rank" in str(trace.report) and trace.report.steps_per_sample < 25
    along = flat(trace).float() @ axes * (1 + stiffness**2).sqrt()
    assert stats.kstest(along[:, ::20].flatten(), stats.norm.cdf).pvalue > 1e-3


def test_starts_that_coincide_are_scattered_but_not_out_of_a_narrow_mode():
    def starts(potential):
        x = torch.ones(32, 3, dtype=torch.float64)
        target = Target(Potential(potential, x), constraints.geometry_of(ORTHANT, x[0]), ORTHANT.project)
        return place_starts(target, x, torch.Generator().manual_seed(0))[0]

    assert starts(half_square).std(0).min() > 0.1
    assert 0 < (starts(lambda x: half_square((x - 1) * 1e3)) - 1).abs().max() < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e13, 1e20, 1e300])
def test_a_huge_bound_is_as_none(far):
    sides = constraints.Box(torch.tensor([0.0] * 6 + [-far], dtype=torch.float64), far)
    region = constraints.Intersection(sides, constraints.Halfspace([1.0] * 6 + [0.0], 1.0))
    trace = run(lambda x: x[6].abs(), torch.zeros(128, 7, dtype=torch.float64), constraint=region, warmup=200)
    assert_moments(trace, [1 / 7] * 6 + [0], [math.sqrt(6 / 392)] * 6 + [math.sqrt(2)])


def test_it_warns_of_a_forgotten_constraint():
    with pytest.warns(UserWarning, match="not finite at"):
        trace = run(lambda x: half_square(x.sqrt() ** 2), torch.ones(64, 1))
    assert flat(trace).min() >= 0
    assert trace.report.failed_steps == trace.to_arviz().sample_stats["failed_steps"].sum() > 0


@pytest.mark.filterwarnings("ignore:.*(not mixed|stuck)")
@pytest.mark.parametrize(
    ("potential", "start", "constraint"),
    [
        (lambda x: half_square(x) + 1e7, 0.0, None),
        (lambda x: half_square((x - 1000) * 1e4), 1000.0, None),
        (lambda x: 0.9 * (1 - x).log().sum(), 0.5, constraints.Box(0.0, 1.0)),
    ],
    ids=["a large potential", "a narrow entry", "mass on a wall"],
)
def test_it_warns_of_rounding(potential, start, constraint):
    with pytest.warns(UserWarning, match="rounding.*float64"):
        run(potential, torch.full((16, 1), start), constraint=constraint, warmup=200, steps=100)

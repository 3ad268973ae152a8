"""`FisherPNSGLD` against dense matrices and exact posteriors."""

import copy
import math

import pytest
import torch
from torch import nn

from tests.helpers import slow_except, z_limit
from tests.step.regressions import Regression, corner_of_a_simplex
from torch_pnsgld import FisherPNSGLD, constraints, skews
from torch_pnsgld.step.dynamics.fisher import _sampling
from torch_pnsgld.step.walls import _mirror


def moment_errors(problem, draws):
    """Yield each direction's error and its standard error: of the mean in sd, and of the variance over 1."""
    assert draws.isfinite().all()
    z = problem.standardized(draws)
    exact = problem.standardized(problem.exact)
    weights = problem.is_inside(draws).float()
    for power, target in ((1, 0), (2, 1)):
        by_chain = ((z**power - target) * weights[..., None]).mean(1) / weights.mean()
        variance = by_chain.var(0) / len(z) + (exact**power).var(0) / len(exact)
        yield by_chain.mean(0), variance.sqrt()


def assert_spread(problem, draws):
    """In each direction, the draws are exact but for the method's stated 5% of an sd, and chance."""
    for (error, standard_error), bias in zip(moment_errors(problem, draws), (0.05, 0.1), strict=True):
        excess = (error.abs() - bias) / standard_error
        assert excess.max() < z_limit(20 * len(error)), (error, excess)


FRAMES = {"max_side": 2, "rank": 4}  # for 6 weights
SHORT = {"steps": 400, "fit_fraction": 0.1, "kept": 0.55}  # for a run that starts at the posterior's mean
both_metrics = pytest.mark.parametrize("metric", [{}, FRAMES], ids=["eigenbasis", "frame"])


@both_metrics
@pytest.mark.parametrize("batches", slow_except(["independent", "shuffled", "full"], "independent"))
def test_a_regression_has_its_exact_spread(batches, metric):
    problem = Regression()
    assert_spread(problem, problem.sample(batches, **metric))


@pytest.mark.parametrize("counted", [-1.0, 3.0])
@pytest.mark.slow
def test_that_comparison_notices_a_wrong_temperature(counted, monkeypatch):
    monkeypatch.setattr(_sampling, "COUNTED_SHARE", counted)
    with pytest.raises(AssertionError):
        test_a_regression_has_its_exact_spread("independent", FRAMES)


@pytest.mark.parametrize("metric", [{}, {**FRAMES, "rank": 10}], ids=["eigenbasis", "frame"])
@pytest.mark.slow
def test_more_weights_than_data(metric):
    problem = Regression(size=10, d=16)
    assert_spread(problem, problem.sample(batch=5, steps=1200, chains=150, **metric))


@both_metrics
@pytest.mark.parametrize("batches", ["independent", "full"])
@pytest.mark.slow
def test_with_no_prior_a_weight_that_starts_right_has_its_spread(batches, metric):
    problem = Regression(size=2000)
    draws = problem.sample(batches, problem.mean, 150, batch=200, lr=1e-3, prior_sd=None, **SHORT, **metric)
    assert_spread(problem, draws)


WALLS = {
    "map": {},
    "penalty": {"wall": "penalty"},
    "reflect": {"wall": "reflect"},
    "reflect, skew": {"wall": "reflect", "skew": skews.TanhCross(1.0)},
    "penalty, skew": {"wall": "penalty", "skew": skews.Circulant(1.0)},
}
# Each set meets each wall, and each wall meets both metrics.
CONSTRAINED = [
    (kind, wall, "frame" if (row + column) % 2 else "eigenbasis")
    for row, kind in enumerate(("ball", "box", "simplex"))
    for column, wall in enumerate(WALLS)
]


@pytest.mark.parametrize(
    ("kind", "wall", "metric"), slow_except(CONSTRAINED, ("ball", "reflect, skew", "frame"))
)
def test_a_constrained_regression_matches_rejection_sampling(kind, wall, metric):
    problem = Regression(kind=kind)
    options = {**WALLS[wall], **(FRAMES if metric == "frame" else {})}
    if wall != "map":  # a map is slower to leave the wall on which the fit ends
        options |= {"start": problem.exact.mean(0), **SHORT}
    draws = problem.sample(chains=200, **options)
    assert problem.is_inside(draws).double().mean() > (0.5 if "penalty" in wall else 0.9999)
    assert_spread(problem, draws)


@pytest.fixture(scope="module")
def corner():
    torch.manual_seed(0)
    return corner_of_a_simplex()


@pytest.mark.slow
def test_the_map_is_as_exact_in_a_corner_of_many_walls_as_elsewhere(corner):
    assert_spread(corner, corner.sample(chains=100, steps=800))


@pytest.mark.slow
def test_reflection_in_that_corner_is_no_more_biased_than_it_is_known_to_be(corner):
    """One plane stands for all the walls that a step crosses, which is not exact.

    Over the directions, both moments have a root mean square error of about 0.2. Chance adds 0.01 to that.
    """
    draws = corner.sample(wall="reflect", chains=100, steps=800)
    for error, standard_error in moment_errors(corner, draws):
        assert (error.square() - standard_error.square()).mean() < 0.3**2


def variance_on_a_flat_simplex(steps):
    """Return the draws' variance over a flat Dirichlet's, and its standard error."""
    chains = 100
    x = torch.distributions.Dirichlet(torch.ones(30)).sample((chains,)).requires_grad_()
    options = {"constraint": constraints.Simplex(), "wall": "reflect", "chains": chains, "seed": 0}
    sampler = FisherPNSGLD(
        [x], num_data=1, total_steps=4, fit_fraction=0, prior_sd=10.0, rank=0, max_side=0, **options
    )
    x.grad = torch.zeros_like(x)
    for _ in range(steps):
        sampler.step()
    ratios = (x.detach() - 1 / 30).square().mean(1) / (29 / (30**2 * 31))
    return ratios.mean().item(), ratios.std().item() / chains**0.5


@pytest.mark.slow
def test_a_step_that_crosses_too_many_walls_shrinks_until_the_reflections_follow(monkeypatch):
    """The prior asks for steps that are far longer than the set."""
    ratio, standard_error = variance_on_a_flat_simplex(200)
    tolerance = 0.1 + z_limit(1) * standard_error
    monkeypatch.setattr(_mirror, "_TARGET_RATE", 1.0)  # every step may then be left over
    unshrunk, _ = variance_on_a_flat_simplex(40)
    assert abs(ratio - 1) < tolerance < abs(unshrunk - 1)


@pytest.mark.parametrize("wall", ["penalty", "reflect", None])
@pytest.mark.slow
def test_a_large_box_gives_half_normals(wall):
    x = torch.rand(20_000, requires_grad=True)
    options = {"constraint": constraints.Box(lower=0.0), "wall": wall, "fit_fraction": 0.1, "seed": 0}
    sampler = FisherPNSGLD([x], num_data=1, total_steps=500, prior_sd=0.5, **options)
    for _ in range(500):
        x.grad = torch.zeros_like(x)
        sampler.step()
    inside = x.detach()[x >= 0] / 0.5
    assert len(inside) >= (16_000 if wall == "penalty" else 20_000)
    assert abs(inside.mean() - (2 / math.pi) ** 0.5) < z_limit(2) * inside.std() / len(inside) ** 0.5


@pytest.mark.parametrize("wall", ["penalty", "reflect", None])
@pytest.mark.parametrize(
    "make",
    [
        lambda: constraints.L2Ball(2.0),
        lambda: constraints.L1Ball(20.0),
        lambda: constraints.SpectralBall(1.0, (20, 30)),
        lambda: constraints.Rows(constraints.L2Ball(0.5), 30),
        lambda: constraints.Rows(constraints.Simplex(), 30),
    ],
    ids=["ball", "l1", "spectral", "rows", "stochastic"],
)
@pytest.mark.slow
def test_a_layer_with_dead_inputs_is_held_in_its_set_and_fits(make, wall):
    constraint = make()
    layer = nn.Linear(30, 20, bias=False)
    x = torch.randn(2000, 30)
    x[:, 20:] = 0
    truth = copy.deepcopy(constraint).float().project(torch.randn(600)).view(20, 30)
    y = x @ truth.T + 0.1 * torch.randn(2000, 20)
    sampler = FisherPNSGLD(
        layer.parameters(), 0.03, num_data=2000, total_steps=240, constraint=constraint, wall=wall
    )
    for rows in torch.randint(2000, (240, 100)):
        sampler.zero_grad()
        ((layer(x[rows]) - y[rows]).square().sum(1).mean() / 0.02).backward()
        sampler.step()
    weights = layer.weight.detach().flatten()
    assert constraint.distance(weights) < (0.03 if wall == "penalty" else 1e-5) * weights.norm()
    assert (layer(x) - y).square().mean() < 1.2 * 0.01  # the noise's variance


def coordinates(state, side, length):
    """Return the dense matrix that takes one side to the metric's coordinates."""
    if f"{side}_basis" in state:
        return state[f"{side}_basis"][0].T.contiguous()
    vectors = state[f"{side}_frame"] if side == "row" else state[f"{side}_frame"].T
    return torch.cat([torch.eye(length) - vectors @ vectors.T, vectors.T])


def whole(state, key):
    """Return m or v with its heads, flat."""
    rows = [[key, f"{key}_column_head"], [f"{key}_row_head", f"{key}_corner"]]
    blocks = ([state[name] for name in row if name in state] for row in rows)
    return torch.cat([torch.cat(row, 1) for row in blocks if row]).flatten()


@pytest.mark.parametrize(("shape", "max_side"), [((3, 4), 4), ((3, 4), 3), ((4, 3), 3), ((3, 4), 2)])
def test_steps_follow_the_formula_in_dense_kronecker_coordinates(shape, max_side):
    x = (torch.randn(shape, dtype=torch.float64) / 20).requires_grad_()
    options = {"fit_fraction": 0.5, "prior_sd": 2.0, "temperature": 0.7, "max_side": max_side, "rank": 2}
    sampler = FisherPNSGLD([x], 0.01, num_data=50, total_steps=60, **options)
    sampler._moving()[0].draw_noise = lambda out, *_: out.copy_(noise.view_as(out))
    for step in range(60):
        before = copy.deepcopy(sampler.state[x])
        start = x.detach().flatten().clone()
        mean = whole(before, "gradient_mean")
        x.grad, noise = torch.randn_like(x), torch.randn_like(mean)
        sampler.step()
        frame = torch.kron(coordinates(before, "row", shape[0]), coordinates(before, "column", shape[1]))
        torch.testing.assert_close(frame.T @ frame, torch.eye(12).double())
        if step not in (12, 50):  # at full size in the fit, and after it
            continue
        assert (frame.abs() > 1e-3).double().mean() > 0.7
        g = frame @ (x.grad.flatten() + start / (50 * 4))
        v = whole(before, "gradient_square").lerp(g**2, 1 / 12 if step == 12 else 5 / 120)
        if step == 12:
            move = 0.01 * before["lr_gain"] / v.sqrt() * (0.9 * mean + 0.1 * g)
        else:
            c = 0.4 * 0.7 / 50
            metric = c / (v + (c / (0.12 * 2)) ** 2)
            force = g + (2 * 0.7 / (50 * metric) - v / 2).sqrt() * noise
            move = metric * (0.9 * mean / metric.sqrt() + 0.1 * force)
        torch.testing.assert_close(x.detach().flatten(), start - frame.T @ move)


def test_a_skew_turns_the_drift_as_the_papers_does():
    x = torch.zeros(20_000, 2, requires_grad=True)
    options = {"prior_sd": 1e3, "fit_fraction": 0, "rank": 0, "max_side": 0, "chains": 20_000, "seed": 0}
    sampler = FisherPNSGLD([x], num_data=1, total_steps=4, skew=skews.Block(0.5), **options)
    for step in range(150):
        x.grad = torch.tensor([1.0, (-1.0) ** step]).expand(20_000, 2)  # a constant force, and an even metric
        sampler.step()
        if step == 49:
            start = x.detach().clone()
    drift = (x.detach() - start).mean(0)
    sideways = 0.9 * math.sin(0.05) / (1 - 0.9 * math.cos(0.05))  # it tends to J's 0.5 with the friction
    error = (x.detach() - start).std() / 20_000**0.5 / drift[0].abs()
    assert (drift / -drift[0]).tolist() == pytest.approx([-1, sideways], abs=z_limit(1) * error.item())

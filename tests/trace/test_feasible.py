import pytest
import torch
from scipy import stats

from tests.draws import trace_of
from tests.helpers import z_limit
from tests.trace import truncated
from torch_pnsgld import PNSGLD, Trace, constraints


def test_methods_act_across_groups():
    a, b, c = (torch.zeros(50, size, requires_grad=True) for size in (2, 3, 1))
    groups = [
        {"params": [("a", a)], "constraint": constraints.Box(0.0, 0.7)},
        {"params": [("b", b)], "constraint": constraints.L2Ball(1.0)},
        {"params": [("c", c)]},
    ]
    sampler = PNSGLD(groups, 0.05, num_data=1, chains=50, fused=False)
    trace = Trace(sampler)
    for _ in range(20):
        a.grad, b.grad, c.grad = (x.detach().clone() for x in (a, b, c))
        sampler.step()
    a, b, c = (x.flatten(0, 1) for x in trace.draws().values())
    length = b.norm(dim=-1, keepdim=True)
    kept = ((a >= 0) & (a <= 0.7)).all(-1) & (length[:, 0] <= 1)
    assert 0.1 < kept.double().mean() < 0.9
    assert trace.outside_fraction == pytest.approx(1 - kept.double().mean())
    expected = {
        "drop": (a[kept], b[kept], c[kept]),
        "project": (a.clamp(0, 0.7), b / length.clamp(min=1), c),
        "reflect": (
            torch.where(a > 0.7, 1.4 - a, a.abs()).clamp(0, 0.7),
            b / length * length.minimum(2 - length),
            c,
        ),
    }
    for method, values in expected.items():
        torch.testing.assert_close(trace.feasible(method), dict(zip("abc", values, strict=True)))


@pytest.mark.parametrize(
    ("constraint", "method"),
    [
        (constraints.Box(lower=0.0), "reflect"),
        (constraints.Simplex(), "project"),
        (constraints.Affine(torch.ones(1, 60), [1.0]), "project"),
        (constraints.L2Ball(3.0), "project"),
    ],
)
def test_drop_names_the_method_that_fits(constraint, method):
    trace = trace_of({"x": torch.randn(2, 10, 60)}, constraint)
    with pytest.raises(ValueError, match=f"None of the 20 draws.*Use '{method}'"):
        trace.feasible()
    assert constraint.contains(trace.feasible(method)["x"]).all()


def test_drop_warns_when_few_are_left():
    trace = trace_of({"x": torch.arange(40.0).view(2, 20)}, constraints.Box(upper=1.5))
    with pytest.warns(UserWarning, match="Only 2 of the 40.*'reflect'"):
        assert trace.feasible()["x"].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("problem", [truncated.box(3), truncated.halfspace(3), truncated.ball(3, 1.5, 1.5)])
def test_dropping_recovers_a_truncated_gaussian(problem):
    trace = truncated.penalized(problem, 0.03, 2000, 15, noise="averaged", fused=False)
    bias, spread = truncated.error(problem, trace.draws()["x"], trace.inside())
    assert bias < z_limit(3) * spread < 0.02
    assert truncated.error(problem, truncated.moved(trace, "project"))[0] > 0.05


def test_reflecting_serves_a_box_with_many_walls():
    problem = truncated.box(1000)
    trace = truncated.penalized(problem, 0.01, 32, 3, delta=0.01, fused=False)
    bias, spread = truncated.error(problem, truncated.moved(trace, "reflect"))
    assert trace.outside_fraction == 1 and bias < 0.02 and spread < 0.004
    near_wall = {m: (trace.feasible(m)["x"] < 0.02).double().mean() for m in ("reflect", "project")}
    exact = stats.truncnorm(0, 2).cdf(0.02)
    assert near_wall["reflect"] == pytest.approx(exact, rel=0.05) and near_wall["project"] > 2 * exact


class Nonnegative(constraints.Constraint):
    def project(self, x):
        return x.clamp(min=0)


@pytest.mark.parametrize(
    "constraint",
    [
        Nonnegative(),
        constraints.Rows(Nonnegative(), 2),
        constraints.Product((None, 1), (Nonnegative(), 1)),
        constraints.Intersection(Nonnegative(), constraints.L2Ball(1e4)),
        constraints.Intersection(constraints.Halfspace([0.0, -1.0], 0.0), constraints.L2Ball(1e4)),
    ],
)
@pytest.mark.parametrize("wall", [0.0, 1e-3])
def test_a_large_entry_does_not_excuse_a_small_one_that_is_outside(constraint, wall):
    x = torch.randn(2, 200, 2) * torch.tensor([1.0, 1e-3]) + torch.tensor([1e3, 0.0])
    if wall:
        constraint = constraints.Intersection(constraint, constraints.Halfspace([0.0, 1.0], wall))
    expected = (x[..., 1] >= 0) & (x[..., 1] <= (wall or 1))
    assert torch.equal(trace_of({"x": x}, constraint).inside(), expected)


def test_a_projection_that_rounds_points_inside_loses_none_of_them():
    class Spectral(constraints.Constraint):
        def project(self, x):
            left, values, right = torch.linalg.svd(x.unflatten(-1, (2, 2)))
            return (left * values.clamp(max=2).unsqueeze(-2) @ right).flatten(-2)

    x = torch.randn(2, 500, 4)
    expected = torch.linalg.matrix_norm(x.double().unflatten(-1, (2, 2)), 2) <= 2
    assert torch.equal(trace_of({"x": x}, Spectral()).inside(), expected)


@pytest.mark.parametrize(
    ("problem", "options", "method"),
    [
        (truncated.box(3), {"noise": "averaged"}, "drop"),
        (truncated.box(3), {"delta": 0.05}, "reflect"),
        (truncated.box(3), {"delta": 0.05, "noise": "averaged"}, "drop"),
        (truncated.box(200), {"delta": 0.05}, "reflect"),
        (truncated.box(200), {"wall": "reflect"}, "drop"),
        (truncated.ball(1000, 25.0, 10.0), {"eta": 0.01}, "project"),
        (truncated.box(3)._replace(constraint=constraints.Affine(torch.ones(1, 3), [1.0])), {}, "project"),
    ],
)
def test_auto_picks_the_method_that_the_manual_recommends(problem, options, method):
    trace = truncated.penalized(problem, chains=20, time=3, fused=False, **{"eta": 0.05, **options})
    torch.testing.assert_close(trace.feasible("auto"), trace.feasible(method))
    summaries = [trace.summary("x[0]", feasible=name, show=False) for name in ("auto", method)]
    assert summaries[0].columns["mean"] == summaries[1].columns["mean"]


@pytest.mark.parametrize(("center", "method"), [(0.0, "reflect"), (-15.0, "project")])
def test_auto_says_when_every_method_is_biased(center, method):
    problem = truncated.box(50)._replace(center=torch.full([50], center))
    trace = truncated.penalized(problem, 0.05, 10, 3, fused=False)
    with pytest.warns(UserWarning, match=f"uses '{method}'.*wall='reflect'"):
        torch.testing.assert_close(trace.feasible("auto"), trace.feasible(method))
        assert trace.to_arviz(feasible="auto").posterior["x"].min() >= 0


def test_auto_treats_each_group_in_its_own_way():
    a, b = (torch.zeros(50, 2, requires_grad=True) for _ in "ab")
    groups = [
        {"params": [("a", a)], "constraint": constraints.Box(0.0)},
        {"params": [("b", b)], "constraint": constraints.Affine(torch.ones(1, 2), [1.0])},
    ]
    sampler = PNSGLD(groups, 0.05, num_data=1, chains=50, fused=False)
    trace = Trace(sampler)
    for _ in range(20):
        a.grad, b.grad = a.detach().clone(), b.detach().clone()
        sampler.step()
    a, b = (x.flatten(0, 1) for x in trace.draws().values())
    kept = (a >= 0).all(-1)
    expected = {"a": a[kept], "b": (b - b.mean(-1, keepdim=True) + 0.5)[kept]}
    torch.testing.assert_close(trace.feasible("auto"), expected)

"""On every set and every path, the draws match independent ones, and not those of a potential 5% off."""

import shutil
from dataclasses import replace
from typing import Any, NamedTuple

import pytest
import torch
from torch.distributions import Beta, Dirichlet, Gamma

from tests.helpers import slow_except, z_limit
from torch_pnsgld import constraints as c
from torch_pnsgld import skews
from torch_pnsgld.sampling import _barrier, _compiling, _graph, _run, _warmup

from .checks import Projected, run

pytestmark = pytest.mark.filterwarnings("ignore:.*not mixed")  # the runs are short
pauses = pytest.mark.filterwarnings("ignore:With so few draws")  # before the pause there is one
ONES, SYMMETRY, REFERENCES = [[1.0, 1, 1, 1]], [[0.0, 1, -1, 0]], 200_000
ROOT = torch.tensor([[1.5, 1, 0, 0], [0, 1, 0.8, 0], [0, 0, 2, -1], [0.5, 0, 0, 1.2]], dtype=torch.float64)
MEAN = torch.tensor([0.6, 0.2, 0.3, 0.7], dtype=torch.float64)
FACES = torch.tensor([[1.0, 1, 0, 0], [-1, 0, 1, 0], [0, -1, -1, 1], [0, 0, 0, -1]], dtype=torch.float64)


class Case(NamedTuple):
    """A Gaussian on the x that `holds`, with `equality` x = `level`. The report must mention `path`."""

    constraint: Any
    holds: Any = lambda x: x[:, 0].isfinite()
    equality: Any = None
    level: float = 0.0
    options: Any = None
    path: str = ""

    def potential(self, x):
        return ((x - MEAN) @ ROOT).square().sum(-1) / 2

    def reference(self):
        covariance = (ROOT @ ROOT.T).inverse()
        x = MEAN + torch.randn(REFERENCES, 4, dtype=torch.float64) @ ROOT.inverse()
        if self.equality is not None:
            a = torch.tensor(self.equality, dtype=torch.float64)
            x = x - (x @ a.T - self.level) @ (a @ covariance @ a.T).inverse() @ a @ covariance
        return x[self.holds(x)]


class Law(NamedTuple):
    """A law whose density vanishes or diverges on the walls, so that they are mapped away."""

    constraint: Any
    law: Any
    options: Any = None
    path: str = "4 of 4 entries are replaced"

    def potential(self, x):
        return -self.law.log_prob(x).reshape(*x.shape[:-1], -1).sum(-1)

    def reference(self):
        return self.law.sample((REFERENCES,))


class Heavy(NamedTuple):
    """Cauchy entries. They have no moments, so their arctangents are compared."""

    constraint: Any = None
    options: Any = None
    path: str = "4 of 4 entries are replaced"

    def potential(self, x):
        return x.square().log1p().sum(-1)

    def reference(self):
        return torch.empty(REFERENCES, 4, dtype=torch.float64).cauchy_()


def singular_values(x):
    return torch.linalg.svdvals(x.view(-1, 2, 2))


def semidefinite(x):
    return (x[:, 0] > 0) & (x[:, 0] * x[:, 3] > x[:, 1] ** 2)


def in_polytope(x):
    return (x @ FACES.T <= 1).all(-1)


def norm_below(limit, order=2):
    return lambda x: x.norm(order, dim=-1) <= limit


DIAGONAL, DENSE = {"options": {"whiten": False}, "path": "diagonal"}, {"path": "dense"}
SHAPES = torch.tensor([0.7, 2.0, 3.0, 9.0], dtype=torch.float64)
PATHS = {
    "diagonal": Case(None, **DIAGONAL),
    "dense": Case(None, **DENSE),
    "equality, diagonal": Case(c.Affine(ONES, [1.0]), equality=ONES, level=1, **DIAGONAL),
    "equality, dense": Case(c.Affine(ONES, [1.0]), equality=ONES, level=1, **DENSE),
    "box, diagonal": Case(c.Box(-1.0, 2.0), lambda x: ((x - 0.5).abs() <= 1.5).all(-1), **DIAGONAL),
    "box, dense": Case(c.Box(upper=2.0), lambda x: (x <= 2).all(-1), **DENSE),
    "polytope, diagonal": Case(c.Polytope(FACES, 1.0), in_polytope, **DIAGONAL),
    "polytope, dense": Case(c.Polytope(FACES, 1.0), in_polytope, **DENSE),
    "ball": Case(c.L2Ball(2.5), norm_below(2.5)),
    "semidefinite": Case(c.PositiveSemidefinite(2), semidefinite, SYMMETRY),
    "a user's": Case(Projected(c.Halfspace(ONES[0], 2.0)), lambda x: x.sum(-1) <= 2),
    "constant skew": Case(c.Polytope(FACES, 1.0), in_polytope, options={"skew": skews.Circulant(1.0)}),
    "varying skew": Case(
        c.Affine(ONES, [1.0]), equality=ONES, level=1, options={"skew": skews.TanhCross(1.0), "whiten": False}
    ),
    "half-lines": Law(c.Box(lower=0.0), Gamma(SHAPES, 2.0, validate_args=False)),
    "intervals": Law(c.Box(0.0, 1.0), Beta(SHAPES, SHAPES.flip(0), validate_args=False)),
    "heavy tails": Heavy(),
    "mapped simplex": Law(c.Simplex(), Dirichlet(SHAPES, validate_args=False)),
}
SETS = {
    "ellipsoid": Case(c.Ellipsoid(FACES.T @ FACES / 4), lambda x: (x @ FACES.T).norm(dim=-1) <= 2),
    "l1": Case(c.L1Ball(2.5), norm_below(2.5, 1)),
    "simplex": Case(c.Simplex(2.0), lambda x: x.amin(-1) >= 0, ONES, 2),
    "monotone": Case(c.Monotone(), lambda x: x.diff().amin(-1) >= 0),
    "spectral": Case(c.SpectralBall(1.5, (2, 2)), lambda x: singular_values(x)[:, 0] <= 1.5),
    "nuclear": Case(c.NuclearBall(2.5, (2, 2)), lambda x: singular_values(x).sum(-1) <= 2.5),
    "sublevel": Case(c.Sublevel(lambda x: x.pow(4).sum(-1), 1.5**4), norm_below(1.5, 4)),
    "rows": Case(c.Rows(c.L2Ball(1.2), 2), lambda x: x.view(-1, 2, 2).norm(dim=-1).amax(-1) <= 1.2),
    "product": Case(
        c.Product((c.Halfspace([1.0, 1.0], 0.5), 2), (None, 1), (c.Box(upper=1.0), 1)),
        lambda x: (x[:, :2].sum(-1) <= 0.5) & (x[:, 3] <= 1),
    ),
    "intersection": Case(
        c.Intersection(c.L2Ball(1.8), c.Box(lower=-0.2), c.Polytope([ONES[0], [-1.0] * 4], [2.0, -2.0])),
        lambda x: norm_below(1.8)(x) & (x.amin(-1) >= -0.2),
        ONES,
        2,
    ),
    "a user's, flat": Case(Projected(c.Simplex(2.0)), lambda x: x.amin(-1) >= 0, ONES, 2),
}


def worst_errors(case, chains, steps, *, dtype=torch.float64, wrap=lambda f: f, pause=None, **more):
    """Return the worst error of the means of x, x^2 and the potential, as a share of what chance allows.

    The second is the error from the law of 1.05 times the potential, by reweighting the independent draws.
    """
    options, potential = {"constraint": case.constraint, **(case.options or {}), **more}, wrap(case.potential)
    trace = run(potential, torch.zeros(chains, 4, dtype=dtype), warmup=120, steps=pause or steps, **options)
    if pause:
        trace = run(potential, trace, steps=steps, **{**options, "whiten": None})
    assert case.path in str(trace.report)
    x, exact = trace.draws()["x"].double(), case.reference()
    assert case.constraint is None or case.constraint.contains(x[:, -1]).all()
    seen = torch.atan if isinstance(case, Heavy) else torch.clone
    ours, theirs = (
        torch.cat([seen(t), (seen(t) - seen(exact).mean(0)).square(), case.potential(t).unsqueeze(-1)], -1)
        for t in (x, exact)
    )
    ours = ours.mean(1)
    standard_errors = (ours.var(0) / len(ours) + theirs.var(0) / len(theirs)).sqrt()
    means = (theirs.mean(0), (-0.05 * theirs[:, -1]).softmax(0) @ theirs)
    return [float(((ours.mean(0) - mean) / standard_errors).abs().max()) / z_limit(9) for mean in means]


def assert_exact(case, **options):
    error, error_of_another_law = worst_errors(case, 1024, 120, **options)
    assert error < 1 < error_of_another_law


@pytest.mark.parametrize("name", slow_except(PATHS, "box, dense", "half-lines"))
def test_each_path_is_exact_and_the_check_sees_five_percent(name):
    assert_exact(PATHS[name])


@pytest.mark.slow
@pauses
@pytest.mark.parametrize("name", ["box, diagonal", "box, dense", "intervals"])
def test_float32_chains_that_go_on_from_a_trace(name):
    assert_exact(PATHS[name], dtype=torch.float32, pause=1)


@pytest.mark.slow
@pauses
@pytest.mark.parametrize("name", ["dense", "box, dense", "polytope, dense"])
def test_a_low_rank(name, monkeypatch):
    monkeypatch.setattr(_warmup, "SETTINGS", _warmup.SETTINGS._replace(largest_dense=0))
    assert_exact(PATHS[name]._replace(path="low rank"), pause=1)


@pytest.mark.slow
def test_a_polytope_that_starts_from_its_barrier(monkeypatch):
    monkeypatch.setattr(_barrier, "_LARGE", 0)
    repeated = c.Polytope(torch.cat([FACES, 2 * FACES, FACES]), [3.0] * 4 + [2.0] * 4 + [1.5] * 4)
    assert_exact(Case(repeated, in_polytope, **DENSE))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(not finite|slow loop)")
def test_chains_whose_guards_fail():
    def guarded(potential):
        def branching(x):
            assert x[0] < 3.3
            return potential(x) if x[1] < 4 else potential(x.clone())

        return branching

    assert_exact(Case(None, lambda x: x[:, 0] < 3.3), wrap=guarded)


@pytest.mark.parametrize("name", slow_except(["box, diagonal", "box, dense"], "box, diagonal"))
def test_speculation_changes_no_draw_even_where_a_flight_needs_more_bounces(name, monkeypatch):
    def short_of_bounces(*args):
        tuned = _warmup.warm_up(*args)
        return tuned._replace(transition=replace(tuned.transition, usual_bounces=2))

    monkeypatch.setattr(_compiling.torch, "compile", lambda module, **_: module)
    monkeypatch.setattr("torch_pnsgld.sampling._sample.warm_up", short_of_bounces)
    case, init = PATHS[name], torch.zeros(4, 4, dtype=torch.float64)
    options = {"constraint": case.constraint, "warmup": 100, **(case.options or {})}
    speculative, checked = (run(case.potential, init, compile=flag, **options) for flag in (True, False))
    assert "whole step" in str(speculative.report)
    torch.testing.assert_close(speculative.draws(), checked.draws(), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.skipif(not any(map(shutil.which, ["g++", "clang++"])), reason="no C++ compiler")
def test_a_compiled_step(monkeypatch):
    speculate = _run.Run._speculative_block
    blocks = []

    def noted(run, last):
        blocks.append(speculate(run, last))
        return blocks[-1]

    monkeypatch.setattr(_run.Run, "_speculative_block", noted)
    assert_exact(PATHS["box, dense"]._replace(path="whole step"), compile=True)
    assert any(blocks)  # or else every draw came from the steps that are not compiled


def test_code_that_is_compiled_once_serves_a_potential_with_other_data(monkeypatch):
    functions, compile = [], torch.compile

    def without_inductor(function, **options):
        functions.append(function)
        return compile(function, backend="eager", **options)

    monkeypatch.setattr(torch, "compile", without_inductor)
    x = torch.randn(5, 2)
    for center in torch.randn(2, 2):
        module, _ = _graph.record(lambda x, center=center: [(x - center).square()], x)
        torch.testing.assert_close(_compiling.compiled(module, x)(x)[0], (x - center).square())
    assert functions[0] is functions[1]


@pytest.mark.parametrize("name", slow_except(SETS, "ellipsoid", "simplex"))
def test_each_other_set_is_exact(name):
    assert worst_errors(SETS[name], 256, 60)[0] < 1

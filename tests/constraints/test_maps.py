"""What a set offers besides its projection, against autograd and dense matrices."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_pnsgld import constraints as c

D = 6
MAPPED = {
    "lower": lambda: c.Box(lower=0.1),
    "upper": lambda: c.Box(upper=-0.2),
    "two-sided": lambda: c.Box([-0.3, 0, -math.inf, 0.1, -1, 0], [0.2, math.inf, math.inf, 0.2, 1, 0.5]),
    "ball": lambda: c.L2Ball(0.6),
    "off-centre ball": lambda: c.L2Ball(0.6, torch.linspace(0, 0.3, D)),
    "l1": lambda: c.L1Ball(1.0, 0.1),
    "simplex": lambda: c.Simplex(2.0),
    "monotone": c.Monotone,
    "rows": lambda: c.Rows(c.L2Ball(0.4), 2),
    "stochastic": lambda: c.Rows(c.Simplex(), 3),
    "product": lambda: c.Product((c.Monotone(), 2), (None, 1), (c.Rows(c.Box(0.0, 0.3), 1), 3)),
}
every_map = pytest.mark.parametrize("name", MAPPED)
SCALES = torch.tensor([[0.1], [0.15], [0.2]], dtype=torch.float64)


def free_points():
    return 0.25 * torch.randn(3, D, dtype=torch.float64)


@every_map
def test_the_inverse_undoes_the_map(name):
    smooth = MAPPED[name]().smooth_map(SCALES)
    x = smooth.forward(free_points())
    torch.testing.assert_close(smooth.forward(smooth.inverse(x)), x)


@every_map
def test_the_log_jacobian_is_that_of_the_dense_derivative(name):
    """Across a simplex's equality the derivative is 0, which leaves the product of the other values."""
    smooth = MAPPED[name]().smooth_map(SCALES[0])
    z = free_points()
    values = torch.stack(
        [torch.linalg.svdvals(torch.autograd.functional.jacobian(smooth.forward, point)) for point in z]
    )
    flat = {"simplex": 1, "stochastic": 2}.get(name, 0)
    difference = values[:, : D - flat].log().sum(1) - smooth.log_jacobian(z)
    torch.testing.assert_close(difference, difference[:1].expand(3), atol=1e-4, rtol=0)


@every_map
def test_the_closed_form_of_the_gradient_is_autograds(name):
    smooth = MAPPED[name]().smooth_map(SCALES)
    arguments = (smooth.forward(free_points()), torch.randn(3, D, dtype=torch.float64), 3 * SCALES)
    expected = c.SmoothMap.pull_back(smooth, *arguments)
    torch.testing.assert_close(smooth.pull_back(*arguments), expected, atol=1e-4, rtol=1e-4)


@every_map
@given(st.integers(-6, 3), st.integers(-7, 2), st.integers(0, 99))
def test_any_point_maps_inside_and_any_wall_maps_back(name, size, scale, seed):
    constraint = MAPPED[name]().float()
    smooth = constraint.smooth_map(torch.full((4, 1), 10.0**scale))
    z = 10.0**size * torch.randn(4, D, generator=torch.Generator().manual_seed(seed))
    assert constraint.contains(smooth.forward(z)).all()
    back, gradient = smooth.pull_back(constraint.project(z), z, torch.ones(4, 1))
    assert back.isfinite().all() and gradient.isfinite().all()


@pytest.mark.parametrize("constraint", [c.Box(-50.0, 50.0), c.L2Ball(50.0, 1.0), c.Rows(c.L2Ball(50.0), 2)])
def test_far_from_the_wall_the_map_changes_no_bit(constraint):
    x = torch.randn(3, D)
    smooth = constraint.float().smooth_map(SCALES.float())
    assert torch.equal(smooth.forward(smooth.inverse(x)), x)


def test_an_entry_with_equal_bounds_stays():
    smooth = c.Box([1.0, 0.0], [1.0, 0.0]).float().smooth_map(torch.tensor([0.1]))
    z, gradient = smooth.pull_back(torch.tensor([1.0, 0.0]), torch.ones(2), torch.ones(1))
    assert smooth.forward(z + 0.3).tolist() == [1, 0]
    assert gradient.abs().max() < 1e-9


@pytest.mark.parametrize(
    ("constraint", "dimension"),
    [
        (c.Rows(c.Simplex(), 3), 4),
        (c.Product((c.PositiveSemidefinite(2), 4), (c.Box([0.0, 1.0], 1.0), 2)), 4),
        (c.SpectralBall(1.0, (2, 3)), 6),
    ],
)
def test_the_tangent_space_holds_the_differences_of_the_sets_points(constraint, dimension):
    differences = constraint.project(torch.randn(20, D, dtype=torch.float64)).diff(dim=0)
    torch.testing.assert_close(constraint.project_tangent(differences), differences)
    projector = constraint.project_tangent(torch.eye(D, dtype=torch.float64))
    torch.testing.assert_close(projector.T @ projector, projector)
    assert projector.trace().item() == pytest.approx(dimension)


def billiard(x, step, velocity, next_wall):
    """Follow one path a bounce at a time. Return its end, the velocity there and the number of bounces."""
    for bounces in itertools.count():
        time, normal = next_wall(x, step)
        if time >= 1:
            return x + step, velocity, bounces
        x = x + time * step
        step = (1 - time) * (step - 2 * (step @ normal) * normal)
        velocity = velocity - 2 * (velocity @ normal) * normal


def next_wall_of_the_ball(x, step):
    """That of |x - 0.1| <= 2."""
    centered = x - 0.1
    time = np.roots([step @ step, 2 * centered @ step, centered @ centered - 4]).max()
    return time, (centered + time * step) / 2


def next_wall_of_the_box(x, step):
    """That of -1 <= x <= 2."""
    times = (torch.where(step > 0, 2, -1) - x) / step
    return times.min(), torch.eye(D, dtype=x.dtype)[times.argmin()]


@pytest.mark.parametrize(
    ("constraint", "next_wall"),
    [(c.L2Ball(2.0, 0.1), next_wall_of_the_ball), (c.Box(-1.0, 2.0), next_wall_of_the_box)],
    ids=["ball", "box"],
)
def test_a_mirrored_step_is_a_billiards_path(constraint, next_wall):
    starts, steps = torch.randn(2, 100, D, dtype=torch.float64)
    starts = 0.2 * starts
    steps = steps * torch.logspace(-1, 1, 100).unsqueeze(-1)
    velocities = 3 * steps
    paths = [billiard(*row, next_wall) for row in zip(starts, steps, velocities, strict=True)]
    ends, turned, bounces = zip(*paths, strict=True)
    assert {0, 1, 2, 3} <= set(bounces)
    mirrored = constraint.mirror_step(starts, starts + steps, velocities)
    torch.testing.assert_close(mirrored, (torch.stack(ends), torch.stack(turned)))

    # A velocity across the path keeps its length. After one bounce or none, it is the billiard's too.
    velocities = torch.randn_like(steps)
    _, found = constraint.mirror_step(starts, starts + steps, velocities)
    torch.testing.assert_close(found.norm(dim=-1), velocities.norm(dim=-1))
    for start, step, velocity, after in zip(starts, steps, velocities, found, strict=True):
        _, expected, count = billiard(start, step, velocity, next_wall)
        if count <= 1:
            torch.testing.assert_close(after, expected)


def test_a_subclass_with_another_projection_offers_nothing_of_its_parents():
    class Shifted(c.Simplex):
        def project(self, x):
            return super().project(x - 1) + 1

    class Named(c.Box):
        label = "the same set"

    assert Shifted().smooth_map(SCALES) is None
    assert Shifted().project_tangent(free_points()) is None
    assert c.Rows(Shifted(), 3).smooth_map(SCALES) is None
    assert Named(0.0).closed_form().lower == 0


@pytest.mark.parametrize("shape", [(64, 90), (90, 64)])
@pytest.mark.parametrize("top", [0.01, 0.5, 0.999, 1 + 1e-6, 1.001, 1.5, 30.0])
def test_a_large_spectral_ball_clips_singular_values_with_no_svd_when_near(shape, top, monkeypatch):
    ball = c.SpectralBall(2.0, shape)
    left, values, right = torch.linalg.svd(torch.randn(2, *shape, dtype=torch.float64), full_matrices=False)
    values *= 2 * top / values.max()
    x = (left * values.unsqueeze(1) @ right).flatten(1).float()
    if top not in (1 + 1e-6, 30.0):
        monkeypatch.delattr(torch.linalg, "svd")
    if top < 1:
        monkeypatch.delattr(torch.linalg, "eigh")
        assert torch.equal(ball.project(x), x)
    nearest = ball.project(x)
    expected = (left * values.clamp(max=2).unsqueeze(1) @ right).flatten(1).float()
    torch.testing.assert_close(nearest, expected, atol=2e-5, rtol=0)
    assert ball.contains(nearest).all()
    assert torch.equal(ball.project(nearest), nearest)

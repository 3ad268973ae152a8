"""The sampler on each family of sets, against exact draws from N(mean, I) restricted to the set.

A reference draws from the Gaussian on the set's affine hull and rejects with a test written here. One chain
gives one draw, so both samples are independent and their standard errors are exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch

from tests.helpers import slow_except, z_limit
from torch_pnsgld import PNSGLD, Trace, skews
from torch_pnsgld import constraints as c

CHAINS, STEPS, LR = 2500, 150, 0.004


class Family(NamedTuple):
    constraint: c.Constraint
    d: int
    holds: Callable
    onto_hull: Callable | None = None


def sums_to(total, width):
    def onto_hull(x):
        rows = x.unflatten(-1, (-1, width))
        return (rows - rows.mean(-1, keepdim=True) + total / width).flatten(1)

    return onto_hull


def singular_values(x):
    """Of 2 x 2 matrices, the larger first."""
    a, b, p, q = x.unbind(-1)
    even, odd = torch.hypot(a + q, b - p) / 2, torch.hypot(a - q, b + p) / 2
    return torch.stack([even + odd, (even - odd).abs()], -1)


FORM = torch.tensor([[2.0, 0.8], [0.8, 1.0]])
FACES, LIMITS = torch.tensor([[1.0, 2.0], [-1.0, 0.3], [0.2, -1.0]]), torch.tensor([1.5, 0.5, 0.5])
FAMILIES = {
    "l1": Family(c.L1Ball(1.5), 3, lambda x: x.abs().sum(-1) <= 1.5),
    "sublevel": Family(
        c.Sublevel(lambda x: x.square().square().sum(-1), 1), 2, lambda x: x.pow(4).sum(-1) <= 1
    ),
    "halfspace": Family(c.Halfspace([1, 2], -0.5), 2, lambda x: x[:, 0] + 2 * x[:, 1] <= -0.5),
    "polytope": Family(c.Polytope(FACES, LIMITS), 2, lambda x: (x @ FACES.T <= LIMITS).all(-1)),
    "ellipsoid": Family(c.Ellipsoid(FORM), 2, lambda x: (x @ FORM * x).sum(-1) <= 1),
    "monotone": Family(c.Monotone(), 3, lambda x: (x.diff() >= 0).all(-1)),
    "spectral": Family(c.SpectralBall(1.5, (2, 2)), 4, lambda x: singular_values(x)[:, 0] <= 1.5),
    "nuclear": Family(c.NuclearBall(2, (2, 2)), 4, lambda x: singular_values(x).sum(-1) <= 2),
    "product": Family(
        c.Product((c.L2Ball(1), 2), (None, 1), (c.Box(0), 1)),
        4,
        lambda x: (x[:, :2].norm(dim=-1) <= 1) & (x[:, 3] >= 0),
    ),
    "intersection": Family(
        c.Intersection(c.L2Ball(1.5), c.Box(0)), 2, lambda x: (x.norm(dim=-1) <= 1.5) & (x >= 0).all(-1)
    ),
    "affine": Family(c.Affine([1, 1, 1], 1), 3, lambda x: x[:, 0].isfinite(), sums_to(1, 3)),
    "simplex": Family(c.Simplex(2), 3, lambda x: (x >= 0).all(-1), sums_to(2, 3)),
    "rows": Family(c.Rows(c.Simplex(1.5), 2), 4, lambda x: (x >= 0).all(-1), sums_to(1.5, 2)),
    "semidefinite": Family(
        c.PositiveSemidefinite(2),
        4,
        lambda x: (x[:, 0] >= 0) & (x[:, 0] * x[:, 3] >= x[:, 1] ** 2),
        lambda x: (x + x[:, [0, 2, 1, 3]]) / 2,
    ),
}


def features(x):
    return torch.cat([x, x.square(), x * x.roll(1, -1)], -1)


def largest_z(family, method=None):
    """Start at exact draws, so that any drift in the moments is the sampler's bias."""
    mean = torch.linspace(0.8, -0.4, family.d)
    proposals = mean + torch.randn(150_000, family.d)
    if family.onto_hull:
        proposals = family.onto_hull(proposals)
    exact = proposals[family.holds(proposals)]
    x, exact = exact[:CHAINS].clone().requires_grad_(), exact[CHAINS:]
    # An equality leaves no draw inside, so those runs mirror at the wall and are read with "reflect".
    options = {"delta": LR} if family.onto_hull else {"skew": skews.Tridiagonal(0.5)}
    sampler = PNSGLD(
        [x], LR, num_data=1, constraint=family.constraint, chains=CHAINS, seed=0, fused=False, **options
    )
    trace = Trace(sampler, burn_in=STEPS - 1)
    for _ in range(STEPS):
        x.grad = x.detach() - mean
        sampler.step()
    draws = trace.feasible(method or ("reflect" if family.onto_hull else "drop"))["0"]
    found, wanted = features(draws), features(exact)
    error = (found.var(0) / len(found) + wanted.var(0) / len(wanted)).sqrt()
    return ((found.mean(0) - wanted.mean(0)) / error).abs().max()


LIMIT = z_limit(sum(3 * family.d for family in FAMILIES.values()))


@pytest.mark.parametrize("name", slow_except(FAMILIES, "l1", "halfspace", "product", "affine", "simplex"))
def test_draws_match_rejection_sampling(name):
    assert largest_z(FAMILIES[name]) < LIMIT


def test_the_comparison_sees_the_bias_of_projecting():
    assert largest_z(FAMILIES["l1"], "project") > LIMIT


def test_the_comparison_sees_a_feasible_point_that_is_not_the_nearest():
    class Renormalised(c.Constraint):
        def project(self, x):
            return 2 * x.clamp(min=1e-9) / x.clamp(min=1e-9).sum(-1, keepdim=True)

    assert largest_z(FAMILIES["simplex"]._replace(constraint=Renormalised())) > LIMIT

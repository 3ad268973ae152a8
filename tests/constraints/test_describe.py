"""The stored form of a set."""

import json
from pathlib import Path

import pytest
import torch

from torch_pnsgld import constraints as c
from torch_pnsgld.constraints._describe import describe, rebuild


def every_kind():
    linear = c.Intersection(c.Halfspace([1, 2], 1), c.Polytope([[1, 0], [0, 1]], 0.5), c.Box(-1.0))
    return c.Product(
        (linear, 2),
        (None, 1),
        (c.Rows(c.Simplex(2.0), 2), 4),
        (c.Affine([1, 1], 3), 2),
        (c.Ellipsoid([[2, 1], [1, 2]], [1, 0]), 2),
        (c.L1Ball(0.5), 2),
        (c.L2Ball(0.5, 1.0), 2),
        (c.Monotone(), 3),
        (c.SpectralBall(1.0, (2, 3)), 6),
        (c.NuclearBall(1.0, (3, 2)), 6),
        (c.PositiveSemidefinite(2), 4),
    )


def test_format_1_still_opens():
    stored = json.loads(Path(__file__).with_name("description_v1.json").read_text())
    tensors = {key: torch.tensor(value, dtype=torch.float64) for key, value in stored["tensors"].items()}
    x = 3 * torch.randn(4, 34, dtype=torch.float64)
    assert torch.equal(rebuild(stored["description"], tensors).project(x), every_kind().project(x))


def test_a_users_subclass_is_not_mistaken_for_the_builtin():
    namesake = type("Simplex", (c.Simplex,), {})
    assert rebuild(*describe(c.Product((c.Rows(namesake(), 2), 4)))) is None


@pytest.mark.parametrize("change", [{"format_version": 2}, {"kind": "Cone"}])
def test_a_newer_description_asks_for_an_upgrade(change):
    description, tensors = describe(c.Simplex())
    with pytest.raises(ValueError, match="Upgrade"):
        rebuild({**description, **change}, tensors)

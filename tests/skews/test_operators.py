import math
import warnings

import numpy as np
import pytest
import torch

from tests import dense
from torch_pnsgld import skews

PATTERNS = [skews.Block, skews.Tridiagonal, skews.Circulant, skews.TanhCross, skews.RadialCross]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_products_match_the_dense_matrix_and_pass_the_check(pattern):
    skew = pattern(-1.7)
    for d in range(1, 15):
        x, v = torch.randn(2, 2, 3, d, dtype=torch.float64)
        matrices, bounds = zip(*(dense.skew_matrix(skew, row) for row in x.view(6, d).numpy()), strict=True)
        expected = np.einsum("nij,nj->ni", np.stack(matrices), v.view(6, d))
        np.testing.assert_allclose(skew(x, v).view(6, d), expected, atol=1e-12)
        assert skew.norm_bound(d) == bounds[0]
        skews.check(skew, d)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_products_are_differentiable(pattern):
    assert torch.autograd.gradcheck(
        pattern(1.0), torch.randn(2, 7, dtype=torch.float64).requires_grad_().unbind()
    )


def users_skew(product, bound=100.0):
    return type(
        "Mine", (skews.Skew,), {"forward": lambda _, x, v: product(x, v), "norm_bound": lambda *_: bound}
    )()


def turn(v):
    return torch.stack([v[..., 1], -v[..., 0]], dim=-1)


@pytest.mark.parametrize(
    ("skew", "fault"),
    [
        (users_skew(lambda x, v: v.flip(-1)), "not skew-symmetric"),
        (users_skew(lambda x, v: turn(v), bound=0.9), "exceeds norm_bound"),
        (users_skew(lambda x, v: x[..., :1].tanh() * turn(v)), "divergence"),
        (users_skew(lambda x, v: turn(v**3)), "linear in v"),
        (users_skew(lambda x, v: turn(v) / v.norm()), "each row"),
        (users_skew(lambda x, v: turn(v) / x.norm(dim=-1, keepdim=True)), "not finite"),
        (users_skew(lambda x, v: v[..., :1]), "shape"),
    ],
)
def test_check_names_the_fault(skew, fault):
    with pytest.raises(ValueError, match=fault):
        skews.check(skew, 2)


def test_check_accepts_a_users_valid_operator():
    assert skews.check(users_skew(lambda x, v: turn(v), bound=1.0), 2) is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: skews.Block(math.nan), "gamma must be finite"),
        (lambda: skews.Circulant("1"), "gamma must be a real number"),
        (lambda: skews.TanhCross(1.0, scale=0.0), "scale must be finite and > 0"),
        (lambda: skews.Dense(torch.eye(2)), "skew-symmetric"),
        (lambda: skews.Dense(torch.zeros(2, 3)), "square"),
        (lambda: skews.Dense([[0, math.inf], [-math.inf, 0]]), "finite"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_large_dense_matrix_warns_before_its_norm_is_sought(monkeypatch):
    monkeypatch.setattr("torch_pnsgld.skews._dense._LARGEST_QUICK_D", 2)
    monkeypatch.delattr(torch.linalg, "matrix_norm")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert skews.Dense(torch.zeros(3, 3)).norm_bound(3) == 0
        with pytest.raises(UserWarning, match=r"3 x 3.*skews\.Paired"):
            skews.Dense(torch.ones(3, 3).triu() - torch.ones(3, 3).tril())

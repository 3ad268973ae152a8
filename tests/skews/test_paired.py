import io

import numpy as np
import pytest
import torch

from torch_pnsgld import PNSGLD, skews, theory
from torch_pnsgld.skews import Paired


def matrix_of(skew, d):
    identity = torch.eye(d, dtype=torch.float64)
    return skew(identity, identity).T


def rotated(curvatures):
    basis = torch.linalg.qr(torch.randn(len(curvatures), len(curvatures), dtype=torch.float64))[0]
    return basis * torch.tensor(curvatures, dtype=torch.float64) @ basis.T


@pytest.mark.parametrize(("k", "d"), [(1, 2), (3, 7), (5, 4)])
def test_any_vectors_give_the_formula_and_its_exact_norm(k, d, device):
    slow, fast, a = torch.randn(k, d).double(), torch.randn(k, d).double(), torch.randn(k).double()
    expected = sum(a[i] * (torch.outer(slow[i], fast[i]) - torch.outer(fast[i], slow[i])) for i in range(k))
    skew, v = Paired(slow, fast, a).to(device), torch.randn(2, 3, d, device=device)
    torch.testing.assert_close(skew(v, v).cpu(), (v.cpu().double() @ expected.T).float())
    assert skew.norm_bound(d) == pytest.approx(np.linalg.norm(expected, 2))
    skews.check(skew, d)


def test_from_hessian_gives_each_pair_its_mean_rate():
    hessian = rotated([1, 3, 10, 50, 400])
    drift = hessian + matrix_of(Paired.from_hessian(hessian), 5) @ hessian
    rates = torch.linalg.eigvals(drift).real.sort().values
    assert rates.tolist() == pytest.approx([10, 26.5, 26.5, 200.5, 200.5], rel=1e-5)
    assert Paired.from_hessian(hessian, 0.5).norm_bound(5) == pytest.approx(399 / 80)


@pytest.mark.parametrize("curvatures", [[1] * 9 + [1000], [1, 2, 3, 500, 501], [1, 4001], [2] * 3, [7]])
def test_equal_rates_reach_the_mean_curvature(curvatures):
    hessian, d = rotated(curvatures), len(curvatures)
    skew = Paired.equal_rates(hessian)
    rates = torch.linalg.eigvals(hessian + matrix_of(skew, d) @ hessian).real
    assert rates.tolist() == pytest.approx([np.mean(curvatures)] * d, rel=1e-6)
    skews.check(skew, d)


def test_pairing_cannot_serve_many_slow_directions_with_one_stiff_one():
    hessian = rotated([1] * 9 + [1000])
    assert theory.spectral_rate(hessian, matrix_of(Paired.from_hessian(hessian), 10)) == pytest.approx(1)


@pytest.mark.parametrize("d", [1, 5])
def test_a_checkpoint_rebuilds_it_in_a_sampler_without_a_skew(d):
    def run(x, sampler):
        for _ in range(3):
            x.grad = x.detach().clone()
            sampler.step()

    x = torch.ones(d, requires_grad=True)
    sampler = PNSGLD([x], 0.01, num_data=1, skew=Paired.from_hessian(rotated(range(1, d + 1))))
    run(x, sampler)
    torch.save(sampler.state_dict(), file := io.BytesIO())
    y = x.detach().clone().requires_grad_()
    fresh = PNSGLD([y], 1.0, num_data=1)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    run(x, sampler)
    run(y, fresh)
    assert torch.equal(x, y)
    assert fresh.param_groups[0]["skew"].norm_bound(d) == sampler.param_groups[0]["skew"].norm_bound(d)


def test_the_norm_bound_reads_no_tensor():
    skew = Paired([1.0, 0.0], [0.0, 1.0], -3.0).to("meta")
    assert skew.norm_bound(2) == pytest.approx(3.0)
    assert skew(*torch.empty(2, 4, 2, device="meta")).shape == (4, 2)


def test_bad_input():
    with pytest.raises(ValueError, match=r"\[k, d\]"):
        Paired(torch.ones(2, 3), torch.ones(2, 3), [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="x has 4 entries"):
        PNSGLD([torch.zeros(4, requires_grad=True)], 0.1, num_data=1, skew=Paired([1, 0], [0, 1], 1))
    with pytest.raises(ValueError, match="positive definite"):
        Paired.from_hessian([[0.0, 0.0], [0.0, 1.0]])

"""What `FisherPNSGLD` adapts, against closed forms: the graft's gain, a new eigenbasis, the local prior."""

import pytest
import torch

from torch_pnsgld import FisherPNSGLD
from torch_pnsgld.step.dynamics.fisher import _schedule


@pytest.mark.parametrize("metric", [{}, {"max_side": 0, "rank": 2}], ids=["eigenbasis", "frame"])
@pytest.mark.parametrize("lr", [1e-3, 2e-2], ids=["whole", "capped"])
def test_the_graft_gives_a_gradient_of_rank_one_adams_fall_of_the_loss(metric, lr):
    """Adam lowers the loss by lr sum |G|. One entry in the metric holds G, and would lower it by lr |G|."""
    gradient = torch.outer(torch.randn(9), torch.randn(7)).double()
    x = torch.ones_like(gradient, requires_grad=True)
    sampler = FisherPNSGLD([x], lr, num_data=100, total_steps=10_000, **metric)
    for _ in range(20):
        x.data.fill_(1)
        x.grad = gradient.clone()
        sampler.step()
    concentration = (gradient.abs().sum() / gradient.norm()).item()
    cap = 0.05 / lr  # of the weights' root mean square
    assert (concentration > cap) == (lr == 2e-2)
    assert sampler.state[x]["lr_gain"].item() == pytest.approx(min(concentration, cap), rel=1e-3)


def test_a_new_eigenbasis_keeps_the_momentum_and_carries_v_over_as_a_variance(monkeypatch):
    def run():
        torch.manual_seed(0)
        x = torch.zeros(4, 3, dtype=torch.float64, requires_grad=True)
        sampler = FisherPNSGLD([x], num_data=9, total_steps=100)
        for _ in range(10):
            x.grad = torch.randn_like(x)
            sampler.step()
        state = sampler.state[x]
        basis = torch.kron(state["row_basis"][0], state["column_basis"][0])
        return basis, state["gradient_mean"].flatten(), state["gradient_square"].flatten()

    basis, m, v = run()
    monkeypatch.setattr(_schedule, "_EARLY_REFRESHES", (0, 3))
    old_basis, old_m, old_v = run()
    rotation = basis.T @ old_basis
    assert (rotation.abs() - torch.eye(12)).abs().max() > 0.1
    torch.testing.assert_close(m, rotation @ old_m)
    torch.testing.assert_close(v, (rotation @ old_v.diag() @ rotation.T).diagonal())


def test_a_local_prior_is_centred_on_the_fit_and_as_wide_as_the_fit_has_moved_a_large_tensor():
    """With 100 examples, the data are taken to determine a tensor of up to 40 entries."""
    starts = [torch.randn(41), torch.randn(40)]
    params = [start.clone().requires_grad_() for start in starts]
    sampler = FisherPNSGLD(params, 0.01, num_data=100, total_steps=20, fit_fraction=0.5)
    for _ in range(11):
        fits = [param.detach().clone() for param in params]
        for param in params:
            param.grad = torch.randn_like(param) + 1
        sampler.step()
    large, small = (sampler.state[param] for param in params)
    torch.testing.assert_close([large["prior_mean"], small["prior_mean"]], fits)
    assert large["prior_sd"].item() == pytest.approx((fits[0] - starts[0]).square().mean().sqrt().item())
    assert small["prior_sd"].item() == 1

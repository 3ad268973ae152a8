"""The frames of long sides: what they learn, and the posteriors that need them."""

import pytest
import torch

from tests.helpers import z_limit
from tests.step.regressions import Regression
from tests.step.test_fisher_exactness import coordinates, whole
from torch_pnsgld import FisherPNSGLD, constraints
from torch_pnsgld.step.dynamics.fisher import _schedule, _sides


def spiked(length):
    """Return a root of a covariance with two large eigenvalues, and their eigenvectors."""
    vectors = torch.linalg.qr(torch.randn(length, 2)).Q if length > 1 else torch.zeros(1, 2)
    return torch.eye(length) + vectors * torch.tensor([30.0, 10.0]) @ vectors.T, vectors


@pytest.mark.parametrize(
    ("shape", "chains"),
    [((300, 8), None), ((80, 10, 3, 3), None), ((200,), None), ((1, 200), None), ((70, 90), 2)],
    ids=["embedding", "convolution", "vector", "head", "chains"],
)
def test_a_frame_finds_the_leading_eigenvectors_of_each_chain(shape, chains):
    x = torch.zeros((chains, *shape) if chains else shape, requires_grad=True)
    lengths = {"row": shape[0], "column": torch.Size(shape[1:]).numel()}
    truths = [{side: spiked(length) for side, length in lengths.items()} for _ in range(chains or 1)]
    sampler = FisherPNSGLD([x], num_data=100, total_steps=1000, rank=6, chains=chains)
    for _ in range(140):
        gradients = [each["row"][0] @ torch.randn(*lengths.values()) @ each["column"][0] for each in truths]
        x.grad = torch.stack(gradients).view_as(x)
        sampler.step()
    for side in (side for side, length in lengths.items() if length > 64):
        frames = sampler.state[x][f"{side}_frame"]
        frames = frames.view(len(truths), -1, 6) if side == "row" else frames.view(len(truths), 6, -1).mT
        for frame, truth in zip(frames, truths, strict=True):
            # Each is one of the frame's own vectors. A random one would have a cosine of about 0.1.
            assert (truth[side][1].T @ frame).abs().amax(1).min() > 0.9


def test_a_refresh_keeps_the_momentum_and_the_total_of_v(monkeypatch):
    def run():
        torch.manual_seed(0)
        x = torch.zeros(9, 7, dtype=torch.float64, requires_grad=True)
        sampler = FisherPNSGLD([x], num_data=9, total_steps=100, max_side=2, rank=3)
        for _ in range(10):
            x.grad = torch.randn_like(x)
            sampler.step()
        state = sampler.state[x]
        frame = torch.kron(coordinates(state, "row", 9), coordinates(state, "column", 7))
        return frame, frame.T @ whole(state, "gradient_mean"), whole(state, "gradient_square").sum()

    frame, mean, total = run()
    monkeypatch.setattr(_schedule, "_EARLY_REFRESHES", (0, 3))
    stale_frame, expected_mean, expected_total = run()
    assert (frame - stale_frame).abs().max() > 0.1
    torch.testing.assert_close(mean, expected_mean)
    assert 1 <= total / expected_total < 1.5  # what enters the head is not taken from the body


def test_rows_with_no_gradient_stay_out_of_a_frame():
    x = torch.zeros(400, 40, requires_grad=True)
    sampler = FisherPNSGLD([x], num_data=100, total_steps=1000)
    for _ in range(20):
        x.grad = torch.cat([torch.zeros(100, 40), torch.randn(300, 40)])
        sampler.step()
    assert sampler.state[x]["row_frame"][:100].abs().max() < 1e-3


@pytest.mark.parametrize(("lr", "follows_adam"), [(1e-4, True), (1e-1, False)])
def test_a_fine_tuning_fits_along_the_axes_while_its_frames_learn(lr, follows_adam):
    root, vectors = spiked(100)

    def fitted(**options):
        torch.manual_seed(0)
        x = torch.randn(100, 80, dtype=torch.float64, requires_grad=True)
        sampler = FisherPNSGLD([x], lr, num_data=100, total_steps=60, **options)
        for step in range(43):
            x.grad = (root @ torch.randn(100, 80)).double()
            fit = x.detach().clone() if step == 42 else None
            sampler.step()
        return fit, sampler.state[x]

    fit, state = fitted()
    assert torch.allclose(fit, fitted(rank=0)[0], rtol=0, atol=1e-9) == follows_adam
    assert state["frames_act"] == 1
    assert (vectors.T @ state["row_frame"].float()).abs().amax(1).min() > 0.9


def sd_of_independent_entries(start, curvature, steps, chains=1):
    """Return the late draws' sd over the exact one, where the gradient has no minibatch noise."""
    x = (start * torch.randn(chains, 2000)).requires_grad_()
    options = {"total_steps": steps, "fit_fraction": 0.3, "prior_sd": 1.0, "chains": chains, "seed": 0}
    sampler = FisherPNSGLD([x], 0.05, num_data=100, **options)
    for _ in range(steps):
        x.grad = curvature * x.detach()
        sampler.step()
    return x.detach().square().mean().sqrt().item() * (1 + 100 * curvature) ** 0.5


@pytest.mark.slow
def test_a_long_vector_with_far_to_go_arrives(monkeypatch):
    tolerance = 0.05 + z_limit(1) / 4000**0.5
    assert sd_of_independent_entries(1.0, 1.0, 500) == pytest.approx(1, abs=tolerance)
    monkeypatch.setattr(_sides.Frame, "_next_v_shares", lambda self, *_: self.v_shares)
    assert sd_of_independent_entries(1.0, 1.0, 500) > 1 + tolerance


@pytest.mark.slow
def test_a_frame_does_not_follow_the_chain_that_it_steps():
    assert sd_of_independent_entries(1.0, 0.0, 1000, chains=3) == pytest.approx(
        1, abs=z_limit(1) / 12_000**0.5
    )


def error_bars_of_a_wide_head(**options):
    """Return each chain's over the exact ones, on 384 correlated features whose sds fall as 1 / k."""
    problem = Regression(size=2000, d=384, scales=1 / torch.arange(1, 385), exact_draws=1)
    draws = problem.sample(chains=2, batch=100, steps=3000, kept=0.7, lr=0.01, **options)
    inputs = problem.features(500).double()
    exact = (inputs @ problem.covariance * inputs).sum(1).sqrt()
    return ((draws @ inputs.T).std(1) / exact).mean(1)


@pytest.mark.slow
def test_one_chain_has_the_error_bars_of_a_wide_head():
    assert (error_bars_of_a_wide_head() - 1).abs().max() < 0.1
    assert (error_bars_of_a_wide_head(rank=0) - 1).abs().max() > 0.1


@pytest.mark.parametrize("has_set", [True, False])
def test_a_steady_gradient_lengthens_no_sampling_step_beside_a_mirror(has_set):
    def step_with(share):
        x = torch.zeros(100, requires_grad=True)
        options = {"fit_fraction": 0, "prior_sd": 1.0, "wall": "reflect", "seed": 0}
        constraint = constraints.L2Ball(50.0) if has_set else None
        sampler = FisherPNSGLD([x], num_data=1000, total_steps=4, constraint=constraint, **options)
        x.grad = torch.ones(100)
        sampler.step()
        sampler.state[x]["row_square_share"] = torch.full((1, 32, 1), share)
        sampler.step()
        return x.detach()

    assert torch.equal(step_with(0.01), step_with(1.0)) == has_set


def test_a_frame_stays_orthonormal_where_the_gradients_span_little():
    x = torch.zeros(8, requires_grad=True)
    sampler = FisherPNSGLD([x], num_data=9, total_steps=1000, max_side=0)
    for _ in range(100):
        x.grad = torch.tensor([0.0, 1, -1, 0, 0, 0, 0, 0]) * torch.randn(())
        sampler.step()
        frame = sampler.state[x]["row_frame"]
        torch.testing.assert_close(frame.T @ frame, torch.eye(8), atol=1e-3, rtol=0)


def test_a_frozen_tensor_loads_with_the_metric_of_other_options():
    params = [torch.zeros(80, 3, requires_grad=True) for _ in range(2)]
    sampler = FisherPNSGLD(params, num_data=9, total_steps=9)
    params[0].requires_grad_(False)
    sampler.param_groups[0]["rank"] = 4
    sampler.load_state_dict(sampler.state_dict())
    params[0].requires_grad_(True).grad = torch.ones(80, 3)
    sampler.step()
    assert sampler.state[params[0]]["row_frame"].shape == (80, 4)


def test_a_huge_vectors_frame_is_no_larger_than_a_few_copies_of_it():
    x = torch.empty(10**8, device="meta", requires_grad=True)
    state = FisherPNSGLD([x], num_data=9, total_steps=9).state[x]
    assert "row_frame" in state
    assert sum(tensor.numel() for tensor in state.values()) < 6.1 * x.numel()

"""The public calls on a simulated device: as a second one, as torch's default, and with no float64."""

import pytest
import torch

from tests.simulated import simulated
from torch_pnsgld import PNSGLD, Ensemble, Moments, Trace, constraints, diagnostics, sample, theory, tune

pytestmark = pytest.mark.filterwarnings("ignore:With so few draws")  # the runs are far too short


@pytest.fixture(params=[("cuda", False), ("cuda", True), ("mps", True)], ids=["cuda", "default", "mps"])
def device(request):
    kind, is_default = request.param
    with simulated(kind, is_default=is_default) as simulation:
        yield simulation.device


def regression(device):
    model = Ensemble(lambda: torch.nn.Linear(2, 1), 2).to(device)
    inputs = torch.randn(5, 2, device=device)
    sampler = PNSGLD(
        model.parameters(), 0.01, num_data=5, chains=2, constraint=constraints.L2Ball(3.0), seed=0
    )

    def closure():
        sampler.zero_grad()
        model(inputs).square().mean().backward()

    return model, inputs, sampler, closure


def test_a_trace_and_its_answers(device, tmp_path):
    model, inputs, sampler, closure = regression(device)
    trace = Trace(sampler, model, directory=tmp_path / "run")
    moments = Moments(sampler, model)
    for _ in range(8):
        sampler.step(closure)
    for name, draws in trace.draws().items():
        torch.testing.assert_close(moments.mean[name].cpu(), draws.cpu().mean((0, 1)))
    assert trace.predict(inputs)[0].isfinite().all() and trace.summary(show=False) is not None


@pytest.mark.slow
def test_tune(device):
    _, _, sampler, closure = regression(device)
    tune(sampler, closure, 60)
    assert sampler.param_groups[0]["lr"] not in (0, 0.01)


def test_sample(device):
    start = torch.ones(4, 2, device=device)
    box = constraints.Box(0.0, 2.0)
    trace = sample(lambda x: x @ x / 2, start, constraint=box, warmup=20, steps=5, seed=0, progress=False)
    (draws,) = trace.draws().values()
    assert draws.shape == (4, 5, 2) and box.contains(draws).all()


def test_diagnostics_and_theory(device):
    draws = torch.randn(2, 40, device="cpu")
    assert 0.9 < diagnostics.rhat(draws.to(device)) < 1.2
    assert theory.stationary_covariance([[1.0, 0], [0, 9]], None, 1e-4)[0, 0] == pytest.approx(1, abs=1e-3)

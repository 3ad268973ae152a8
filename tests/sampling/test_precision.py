"""`sample` takes float32 products in float32, whatever torch is set to, and puts the settings back."""

import pytest
import torch
from torch.nn.functional import conv1d

from tests.conftest import needs_cuda
from torch_pnsgld.sampling import _precision
from torch_pnsgld.sampling._precision import full_precision

from .checks import assert_moments, half_square, run

backends = torch.backends
SWITCHES = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul)
WAYS = {
    "default": lambda: None,
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "matmul": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "general": lambda: setattr(backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def _default_precision():
    yield
    backends.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = "none"


def settings():
    found = [switch.fp32_precision for switch in SWITCHES]
    for read in (lambda: backends.cuda.matmul.allow_tf32, lambda: backends.cudnn.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    return found


@pytest.mark.parametrize("way", WAYS)
def test_the_potential_meets_no_tf32_and_the_settings_come_back_after_an_error(way, monkeypatch):
    def potential(x):
        assert settings() == ["ieee"] * 4 + [False] * 2
        raise KeyError

    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    WAYS[way]()
    before = settings()
    with pytest.raises(KeyError):
        run(potential, torch.zeros(2, 2))
    assert settings() == before


@needs_cuda
@pytest.mark.parametrize("way", ["allow_tf32", "general"])
def test_products_and_convolutions_are_good_to_float32(way):
    a, b = torch.randn(2, 256, 256, device="cuda")
    signal, kernel = torch.randn(64, 64, 256, device="cuda"), torch.randn(64, 64, 3, device="cuda")

    def errors():
        cases = ((torch.mm, a, b), (conv1d, signal, kernel))
        return [float((f(x, y) - f(x.double(), y.double())).abs().max()) for f, x, y in cases]

    WAYS[way]()
    with full_precision():
        assert max(errors()) < 1e-3
    if torch.cuda.get_device_capability()[0] >= 8:
        assert errors()[0] > 3e-3


@needs_cuda
@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_posterior_finer_than_tf32_is_exact(compile):
    """The weights are near 1, where TF32's grid is 1e-3 wide, and their sd is 2.2e-4."""
    features, noise = torch.randn(2048, 16, dtype=torch.float64), 0.01
    y = features.sum(1) + noise * torch.randn(2048, dtype=torch.float64)
    covariance = noise**2 * torch.linalg.inv(features.T @ features)
    mean = covariance @ features.T @ y / noise**2
    features, y = features.float().cuda(), y.float().cuda()
    WAYS["allow_tf32"]()
    init = torch.ones(64, 16, device="cuda")
    trace = run(lambda w: half_square((features @ w - y) / noise), init, compile=compile)
    assert_moments(trace, mean, covariance.diag().sqrt())


def test_a_torch_with_only_the_older_switches(monkeypatch):
    settings = ["high"]
    monkeypatch.setattr(torch.backends, "mkldnn", object())
    monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: settings[-1])
    monkeypatch.setattr(torch, "set_float32_matmul_precision", settings.append)
    with _precision.full_precision():
        assert settings[-1] == "highest"
    assert settings[-1] == "high"

"""Where the GPU kernel cannot serve, it gives way to the reference step or says why."""

import importlib

import pytest
import torch

from tests.helpers import flatten, odd_tensors
from tests.step.interpreter import DEVICE, interpreted_only, probe, quick, simulated_gpu  # noqa: F401
from tests.step.triton_cases import CASES, build, walk
from torch_pnsgld import skews
from torch_pnsgld.constraints import L1Ball
from torch_pnsgld.step.kernels import _choice as _backends
from torch_pnsgld.step.kernels._triton import _backend, _chunks, _launch, _probe


@interpreted_only
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gpu_group_that_the_kernel_cannot_step_still_gets_the_cpus_noise(dtype, monkeypatch):
    def run(device):
        x = torch.zeros(1100, dtype=dtype, device=device, requires_grad=True)
        return walk(build([x], None, constraint=L1Ball(50.0)), 2).iterates()[0].cpu()

    expected = run("cpu")
    with simulated_gpu(monkeypatch):
        torch.testing.assert_close(run("cuda"), expected, rtol=0, atol=1e-6)


def trial(name, **changes):
    d, chains, options = CASES[name]
    (rule,) = build(odd_tensors(d, chains, device=DEVICE), chains=chains, **options(d))._moving()
    passes = importlib.import_module(f"{_backend.__package__}._{rule.kernel}")
    return _probe.Trial(type(rule), passes, rule.backends[0].variant._replace(**changes))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("feasible ball", {"has_masters": True}),
        ("mirror", {}),
        pytest.param("adaptive ball", {}, marks=pytest.mark.slow),
        pytest.param("adaptive box", {}, marks=pytest.mark.slow),
    ],
)
def test_the_probe_passes_a_sound_kernel_and_leaves_the_global_generator_alone(name, changes):
    probed = trial(name, **changes)
    before = torch.get_rng_state()
    assert probe(torch.device(DEVICE), probed) is None
    assert torch.equal(torch.get_rng_state(), before)


@interpreted_only
@pytest.mark.parametrize("fault", ["no compiler", "wrong noise", "wrong halo"])
def test_a_kernel_that_fails_its_probe_gives_way_with_one_warning(fault, monkeypatch):
    def run(fused):
        x = torch.ones(5, device="cuda", requires_grad=True)
        return flatten(
            walk(build([x], fused, skew=skews.Circulant(1.0), temperature=0.0), 1).iterates()
        ).cpu()

    def fail(*_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(_probe, "fault", probe)
    monkeypatch.setattr(_backends, "_warned_of", set())
    if fault == "no compiler":
        monkeypatch.setattr(_launch, "run", fail)
    elif fault == "wrong noise":
        monkeypatch.setattr(_launch, "philox_key", lambda stream: 0)
    else:
        monkeypatch.setattr(_backend, "chunk_table", lambda *args, wraps: _chunks.chunk_table(*args, False))
    reason = {"no compiler": "C compiler", "wrong noise": "noise differs", "wrong halo": "x differs"}[fault]
    with simulated_gpu(monkeypatch, is_default=True):
        with pytest.warns(UserWarning, match=f"reference step.*{reason}") as caught:
            results = [run(None), run(None)]
        assert len(caught) == 1 and torch.equal(results[0], run(False))
        with pytest.raises(RuntimeError, match=f"fused=True.*{reason}"):
            run(True)


def test_fused_triton_says_why_it_cannot(monkeypatch):
    x = torch.zeros(3, device=DEVICE)
    with pytest.raises(ValueError, match=r"fused='triton'.*torch.float64.*fused=None"):
        build([x.double().requires_grad_()])
    with pytest.raises(ValueError, match=r"fused='triton'.*L1Ball"):
        build([x.requires_grad_()], constraint=L1Ball(1.0))
    with pytest.raises(TypeError, match=r"fused must be one of.*'triton'.*got 'Triton'"):
        build([x], "Triton")
    monkeypatch.setattr(_launch, "is_interpreted", lambda: False)
    with pytest.raises(ValueError, match="set TRITON_INTERPRET=1"):
        build([torch.zeros(3, requires_grad=True)])


def test_an_old_triton_is_named(monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    monkeypatch.setattr(_backends, "_backend_module", _backends._backend_module.__wrapped__)
    with pytest.raises(RuntimeError, match=r"needs Triton 3\.4 or later.*torch 2\.8.*this is 3\.2\.0"):
        build([torch.zeros(3, device=DEVICE, requires_grad=True)])

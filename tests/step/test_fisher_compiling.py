"""Compiling `FisherPNSGLD`'s formulas."""

import pytest
import torch

from tests.optimizer.cases import assert_identical
from tests.step.fisher_layers import layers, operations_of, run
from torch_pnsgld import FisherPNSGLD, SamplerWarning
from torch_pnsgld.step.dynamics.fisher import _fusion


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_pnsgld.SamplerWarning")
def test_a_compiled_run_takes_the_same_steps_and_does_not_compile_again(device):
    def build(compile):
        params = [torch.full(shape, 0.1, device=device, requires_grad=True) for shape in ((9, 7), (9, 7))]
        options = {"max_side": 4, "rank": 2, "seed": 0, "compile": compile}
        return FisherPNSGLD(params, 0.01, num_data=50, total_steps=8, fit_fraction=0.5, **options)

    compiled = run(build(True), 5)
    with torch.compiler.set_stance("fail_on_recompile"):
        run(compiled, 3)
    eager = run(build(False), 8)
    torch.testing.assert_close(compiled.iterates(), eager.iterates(), atol=1e-4, rtol=0)
    assert any("rsqrt" in name for name in operations_of(eager))
    with torch.profiler.profile() as profile:
        compiled.step()
    assert not any("rsqrt" in event.name and "aten" in event.name for event in profile.events())


def test_without_a_compiler_it_warns_once_and_takes_the_same_steps(monkeypatch):
    def broken(formula):
        torch.distributions.Distribution.set_default_validate_args(False)  # as torch.compile does
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(_fusion, "_compiled", broken)
    with pytest.warns(SamplerWarning, match=r"no C\+\+ compiler.*compile=False") as caught:
        sampler = run(layers(2, compile=True), 20)
    assert len(caught) == 1
    assert torch.distributions.Distribution._validate_args
    assert_identical(sampler.iterates(), run(layers(2, compile=False), 20).iterates())


@pytest.mark.parametrize(("total_steps", "compiles"), [(100, False), (10**6, True)])
def test_unasked_it_compiles_only_a_long_run_of_a_large_model(total_steps, compiles, monkeypatch):
    seen = []
    monkeypatch.setattr(
        _fusion.Compiler, "compile", lambda self, formula, c, first, *_: seen.append(first.shape)
    )
    params = [torch.zeros(shape, requires_grad=True) for shape in ((400, 400), (400,))]
    run(FisherPNSGLD(params, num_data=9, total_steps=total_steps, rank=0), 1)
    assert set(seen) == ({(1, 400, 400)} if compiles else set())

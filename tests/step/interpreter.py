"""Running the Triton kernels in a test: on a GPU if there is one, else under the interpreter."""

import contextlib
import dataclasses

import pytest
import torch

pytest.importorskip("triton", minversion="3.8")  # the interpreters of 3.4 and 3.6 fail on its masks

import triton.language as tl
from triton.runtime import interpreter

from tests.simulated import is_on_device, simulated
from torch_pnsgld.step.kernels._triton import _launch, _probe

DEVICE = "cpu" if _launch.is_interpreted() else "cuda"
interpreted_only = pytest.mark.skipif(DEVICE != "cpu", reason="it needs Triton's interpreter")
probe = _probe.fault.__wrapped__


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Skip the probe, which has tests of its own, and the interpreter's set-up at each inner call."""
    monkeypatch.setattr(_probe, "fault", lambda *_: None)
    # The interpreter works out whether each integer operation overflows, and then ignores the result.
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))
    call = interpreter.InterpretedFunction.__call__

    def quick_call(self, *args, **kwargs):
        needs_set_up = self.fn.__module__.startswith("triton.") and tl.core.is_builtin(tl.core.full)
        return call(self, *args, **kwargs) if needs_set_up else self.rewrite()(*args, **kwargs)

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", quick_call)


@pytest.fixture
def launches(monkeypatch):
    """The arguments of each launch."""
    found = []
    run = _launch.run
    monkeypatch.setattr(_launch, "run", lambda *args: (found.append(args), run(*args)))
    return found


def reverse_blocks(monkeypatch):
    """Run each launch's blocks from the last to the first."""
    builder = interpreter.interpreter_builder

    def set_grid_idx(x, y, z):
        builder.grid_idx = (builder.grid_dim[0] - 1 - x, y, z)

    monkeypatch.setattr(builder, "set_grid_idx", set_grid_idx)


@contextlib.contextmanager
def simulated_gpu(monkeypatch, **options):
    """A simulated CUDA device whose kernels the interpreter runs."""
    run = _launch.run

    def run_on_device(kernel, blocks, device, *arguments):
        tensors = [t for t in torch.utils._pytree.tree_leaves(arguments) if isinstance(t, torch.Tensor)]
        assert device.type == "cuda" and all(map(is_on_device, tensors))
        with torch._C.DisableTorchFunction():
            run(kernel, blocks, torch.device("cpu"), *arguments)

    monkeypatch.setattr(_launch, "unreachable", lambda device: None)
    monkeypatch.setattr(_launch, "run", run_on_device)
    with simulated(**options) as simulation:
        yield simulation

import gc
import os
import sys

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The suite runs one worker per core; tests of threading set their own count.
torch.set_num_threads(1)

HAS_CUDA = torch.cuda.is_available()
DEVICES = ["cpu", "cuda"] if HAS_CUDA else ["cpu"]

# Triton reads this when it is first imported. With no GPU, its interpreter runs the kernels.
if not HAS_CUDA:
    os.environ["TRITON_INTERPRET"] = "1"

needs_cuda = pytest.mark.skipif(not HAS_CUDA, reason="no CUDA device")


def pytest_report_header():
    return f"devices: {', '.join(DEVICES)}"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector off what is imported: it would search it again at each Trainer's run."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_itemcollected(item):
    parameters = getattr(item, "callspec", None)
    has_cuda_device = parameters is not None and parameters.params.get("device") == "cuda"
    runs_the_gpu_kernel = item.path.name in ("test_triton.py", "test_triton_fallback.py")
    if has_cuda_device or runs_the_gpu_kernel or needs_cuda.mark in item.own_markers:
        item.add_marker(pytest.mark.cuda)


@pytest.fixture(autouse=True)
def _reset_torch():
    # torch.manual_seed formats a traceback for each kind of accelerator that is absent.
    seed = torch.manual_seed if HAS_CUDA else torch.default_generator.manual_seed
    seed(0)
    torch.distributions.Distribution.set_default_validate_args(True)  # torch.compile turns it off for good


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    # pyplot warns at its twenty-first open figure, whichever test makes it.
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param

import gc
import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The suite runs one worker per core; tests of threading set their own count.
torch.set_num_threads(1)

# Triton reads this when it is first imported. With no GPU, its interpreter runs the kernels.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def pytest_collection_finish():
    # The Trainers collect garbage at each run, which would otherwise search all that has been imported.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _reset_torch():
    torch.manual_seed(0)
    torch.distributions.Distribution.set_default_validate_args(True)  # torch.compile turns it off for good


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return request.param

"""Small tools that the tests of the sampler share."""

import contextlib
import math

import pytest
import torch
from scipy import stats

both_paths = pytest.mark.parametrize("fused", [False, None], ids=["reference", "fused"])
# The same for a costly test, of which the quick set keeps the default path.
both_paths_reference_slow = pytest.mark.parametrize(
    "fused", [pytest.param(False, id="reference", marks=pytest.mark.slow), pytest.param(None, id="fused")]
)
# For tests that put thousands of random entries into a set made for a few.
ignore_a_small_set = pytest.mark.filterwarnings(
    "ignore:The constraint of group .* erases", "ignore:The noise is too long for the constraint"
)
# For tests of what is done with draws, wherever those lie.
ignore_draws_outside = pytest.mark.filterwarnings("ignore:.* of the draws are outside the constraint")


def slow_except(values, *quick):
    """Return the values as a test's parameters, all marked as slow but those in `quick`."""
    assert all(value in values for value in quick)
    return [value if value in quick else _slow(value) for value in values]


def _slow(value):
    arguments = value if isinstance(value, tuple) else (value,)
    return pytest.param(*arguments, marks=pytest.mark.slow)


def odd_tensors(d, chains=None, dtype=torch.float32, device="cpu"):
    """Return random leaf tensors with d entries a chain: a scalar, an empty one, and strided ones."""
    lead = () if chains is None else (chains,)
    shapes = []
    for shape in [(), (0, 3), (2, 3, 2, 2), (5, 7), (3,), (7, 11, 3, 3), (41, 43)]:
        if sum(map(math.prod, shapes)) + math.prod(shape) <= d:
            shapes.append(shape)
    shapes.append((d - sum(map(math.prod, shapes)),))
    tensors = []
    for shape in shapes:
        tensor = torch.randn(lead + shape, dtype=dtype).to(device)
        if len(shape) >= 2:  # channels last, or transposed
            tensor = tensor.movedim(len(lead) + len(shape) // 4, -1).contiguous()
            tensor = tensor.movedim(-1, len(lead) + len(shape) // 4)
        tensors.append(tensor.requires_grad_())
    return tensors


def flatten(tensors, chains=None):
    rows = chains or 1
    return torch.cat([t.detach().reshape(rows, t.numel() // rows) for t in tensors], dim=1)


def set_random_gradients(tensors):
    for tensor in tensors:
        tensor.grad = torch.empty_like(tensor).copy_(torch.randn(tensor.shape))


def z_limit(comparisons):
    """Standard errors within which all of the comparisons fall with probability 1 - 1e-4."""
    return stats.norm.isf(1e-4 / (2 * comparisons))


@contextlib.contextmanager
def torch_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)

"""What can be shown about the CUDA path without a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.conftest import needs_cuda
from torch_pnsgld import PNSGLD, constraints, skews

PARTS = {
    "plain": lambda d: {},
    "box": lambda d: {"constraint": constraints.Box(-torch.ones(d), 1.0), "skew": skews.Block(1.0)},
    "ball": lambda d: {"constraint": constraints.L2Ball(1.0), "skew": skews.Circulant(1.0), "momentum": 0.5},
    "shifted": lambda d: {"constraint": constraints.L2Ball(1.0, torch.ones(d)), "skew": skews.TanhCross(1.0)},
    "l1": lambda d: {
        "constraint": constraints.L1Ball(1.0),
        "skew": skews.RadialCross(1.0),
        "noise": "averaged",
    },
    "feasible": lambda d: {
        "constraint": constraints.L2Ball(1.0),
        "skew": skews.Tridiagonal(1.0),
        "keep_feasible": True,
    },
    "dense": lambda d: {"skew": skews.Dense(torch.zeros(d, d)), "weight_decay": 0.1},
}
cases = pytest.mark.parametrize("parts", PARTS)
layouts = pytest.mark.parametrize(
    ("chains", "dtype"),
    [(None, torch.float32), (4, torch.float32), (None, torch.bfloat16), (4, torch.float16)],
)


class Operations(TorchDispatchMode):
    """Records each operation that is not a view, and the devices of its results."""

    def __init__(self):
        super().__init__()
        self.names, self.devices = [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:
            self.names.append(function.name())
        self.devices |= {leaf.device.type for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        return result


def ready_sampler(parts, count, chains, dtype, device):
    params = [torch.zeros(4, 3, 2, dtype=dtype, device=device, requires_grad=True) for _ in range(count)]
    for param in params:
        param.grad = torch.ones_like(param)
    options = PARTS[parts](24 * count // (chains or 1))
    return PNSGLD(params, lr=0.1, num_data=10, chains=chains, fused=False, check_finite=False, **options)


def operations_of_a_step(sampler):
    with Operations() as operations:
        sampler.step()
    assert sampler.step_count == 1
    return operations


@cases
@layouts
def test_a_step_reads_nothing_back_and_stays_on_its_device(parts, chains, dtype):
    # A meta tensor has no values, so any read raises.
    assert operations_of_a_step(ready_sampler(parts, 3, chains, dtype, "meta")).devices == {"meta"}


@cases
@layouts
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_the_number_of_operations_does_not_grow_with_the_tensors(parts, chains, dtype, device):
    few, many = (operations_of_a_step(ready_sampler(parts, n, chains, dtype, device)) for n in (2, 20))
    assert few.names == many.names


@cases
def test_the_default_device_is_never_used(parts):
    sampler = ready_sampler(parts, 2, None, torch.float32, "cpu")
    with torch.device("meta"):
        assert operations_of_a_step(sampler).devices == {"cpu"}


@needs_cuda
@cases
@layouts
def test_a_cuda_step_never_synchronises(parts, chains, dtype):
    sampler = ready_sampler(parts, 3, chains, dtype, "cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        assert operations_of_a_step(sampler).devices == {"cuda"}
    finally:
        torch.cuda.set_sync_debug_mode("default")

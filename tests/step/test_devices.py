"""What can be shown about the CUDA path without a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.conftest import needs_cuda
from tests.helpers import slow_except
from tests.optimizer import cases as contract
from tests.simulated import simulated
from torch_pnsgld import PNSGLD, DivergenceError, constraints, skews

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
        self.names = []
        self.devices = set()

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
@pytest.mark.parametrize("device", slow_except(["cpu", "meta"], "cpu"))
def test_the_number_of_operations_does_not_grow_with_the_tensors(parts, chains, dtype, device):
    few, many = (operations_of_a_step(ready_sampler(parts, n, chains, dtype, device)) for n in (2, 20))
    assert few.names == many.names


@cases
def test_the_default_device_is_never_used(parts):
    sampler = ready_sampler(parts, 2, None, torch.float32, "cpu")
    with torch.device("meta"):
        assert operations_of_a_step(sampler).devices == {"cpu"}


def test_the_simulated_device_keeps_cudas_rules():
    with simulated() as gpu:
        here = torch.ones(2)
        there = torch.ones(2, device="cuda")
        assert (there * here[0]).device == gpu.device and not gpu.waits
        assert (
            there.sum().item() == 2 and there.cpu().is_cpu and here.to(there).is_cuda and len(gpu.waits) == 3
        )
        for mistake in (
            lambda: here + there,
            lambda: here[there.long()],
            lambda: here[0].add_(there[0]),
            lambda: there.normal_(generator=torch.Generator()),
            lambda: torch._foreach_copy_([there, there.half()], [there, there]),
            lambda: there.numpy(),
        ):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()
    with simulated("mps", is_default=True), pytest.raises(TypeError, match="float64"):
        torch.ones(2).double()


@pytest.mark.parametrize("case", contract.CASES)
@pytest.mark.parametrize(
    ("kind", "is_default"),
    slow_except([("cuda", False), ("cuda", True), ("mps", True)], ("mps", True)),
)
def test_a_run_and_its_checkpoint_on_another_device_match_the_cpus(case, kind, is_default):
    def run(device):
        model = contract.network().to(device) if device == "cpu" else start.to(device)
        sampler = build(model.parameters(), temperature=0.0, **options[device])
        for x, y in batches:
            sampler.zero_grad()
            torch.nn.functional.mse_loss(model(x.to(device)), y.to(device)).backward()
            sampler.step()
            sampler.load_state_dict(sampler.state_dict())
        sampler.param_groups[0]["temperature"] = 1.0
        still = sampler.iterates()[0].cpu()
        sampler.step()
        assert not torch.equal(sampler.iterates()[0].cpu(), still)
        return still

    build = contract.builder("plain", False)
    options = {name: contract.CASES[case]() for name in ("cpu", kind)}
    start = contract.network()
    batches = [contract.batch(step, torch.zeros(())) for step in range(3)]
    expected = run("cpu")
    with simulated(kind, is_default=is_default):
        torch.testing.assert_close(run(kind), expected)


@pytest.mark.parametrize("case", ["plain", "momentum", "adaptive"])
def test_the_reference_step_waits_once_for_all_groups_and_still_names_a_divergence(case):
    with simulated() as gpu:
        params = [torch.ones(5, device="cuda", requires_grad=True) for _ in range(3)]
        sampler = contract.builder(case, False)([{"params": [param]} for param in params])
        for param in params:
            param.grad = torch.ones_like(param)
        gpu.waits.clear()
        sampler.step()
        assert len(gpu.waits) == 1, gpu.waits
        params[1].grad[2], before = torch.inf, sampler.iterates()
        with pytest.raises(DivergenceError, match="gradient of tensor 0 of group 1"):
            sampler.step()
        assert all(map(torch.equal, sampler.iterates(), before))


@pytest.mark.parametrize("chains", [None, 3])
@pytest.mark.parametrize("second", [torch.float32, torch.bfloat16])
def test_mixed_dtypes_and_a_transposed_projection_are_copied_as_cuda_needs(chains, second):
    class Centered(constraints.Constraint):
        def project(self, x):
            return (x - x.mean(-1, keepdim=True)).mT.contiguous().mT

    with simulated():
        params = [torch.randn(3, 4, device="cuda").to(t).requires_grad_() for t in (torch.float32, second)]
        sampler = PNSGLD(params, 0.1, num_data=1, chains=chains, constraint=Centered(), keep_feasible=True)
        for param in params:
            param.grad = torch.ones_like(param)
        sampler.step()
        assert sum(p.float().reshape(chains or 1, -1).sum(1) for p in params).abs().max() < 0.05


def test_skews_are_built_and_checked_whatever_the_default_device():
    hessian = [[1.0, 0, 0], [0, 2, 0], [0, 0, 9]]
    with simulated("mps", is_default=True):
        dense = skews.Dense(torch.eye(3).roll(1, 0) - torch.eye(3).roll(-1, 0))
        for skew in (
            dense,
            skews.TanhCross(1.0),
            skews.Paired.from_hessian(hessian),
            skews.Paired.equal_rates(hessian),
        ):
            skews.check(skew, 3)
            assert skew(torch.ones(3), torch.ones(3)).device.type == "mps"


@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype")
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

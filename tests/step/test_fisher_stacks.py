"""How `FisherPNSGLD` steps like tensors together: its operations and its memory."""

import copy
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import slow_except
from tests.optimizer.cases import assert_identical, snapshot
from tests.simulated import simulated
from tests.step.fisher_layers import SETS, every_set, layers, operations_of, params_of, run, set_gradients
from torch_pnsgld import DivergenceError, FisherPNSGLD
from torch_pnsgld.step.dynamics.fisher import _fusion, _planning


@every_set
@pytest.mark.parametrize("steps", slow_except([3, 7], 7))  # a refresh in the fit, and a step after it
def test_the_operations_do_not_grow_with_the_depth(kind, steps):
    with simulated():
        samplers = (run(layers(depth, kind, "cuda", total_steps=8), steps) for depth in (2, 12))
        shallow, deep = map(operations_of, samplers)
    assert len(shallow) == len(deep)


def gpt2(depth=12, width=768):
    """Return the shapes of GPT-2 small, whose head shares the embedding."""
    norm = [(width,), (width,)]
    attention = [(width, 3 * width), (3 * width,), (width, width), (width,)]
    perceptron = [(width, 4 * width), (4 * width,), (4 * width, width), (width,)]
    return [(50_257, width), (1024, width), *(norm + attention + norm + perceptron) * depth, *norm]


@pytest.mark.parametrize("fit_fraction", [1, 0])
def test_gpt2_takes_under_600_operations_and_four_times_its_memory(fit_fraction):
    params = [torch.empty(shape, device="meta", requires_grad=True) for shape in gpt2()]
    options = {"fit_fraction": fit_fraction, "prior_sd": 0.005, "prior_mean": "initial"}
    sampler = FisherPNSGLD(params, num_data=1e6, total_steps=100, **options)
    for param in params:
        param.grad = torch.empty_like(param)
    sampler.param_groups[0].update(step=4, sampler_step=4, has_sampled=not fit_fraction)
    sampler.step()
    assert len(operations_of(sampler)) < 600
    state = sum(tensor.numel() for entry in sampler.state.values() for tensor in entry.values())
    assert state < 4 * sum(param.numel() for param in params)
    assert all("row_frame" in entry for entry in sampler.state.values())


@every_set
@pytest.mark.parametrize("chains", slow_except([None, 2], 2))
def test_groups_that_step_together_move_as_they_do_apart(kind, chains, monkeypatch):
    def iterates():
        sampler = layers(3, kind, dtype=torch.float64, chains=chains)
        for dynamics in sampler._moving():
            dynamics.draw_noise = constant_noise
        return run(sampler, 20).iterates()

    def constant_noise(out, *_):  # a stack has one stream, so the real noise depends on its members
        out.fill_(0.5)

    together = iterates()
    monkeypatch.setattr(_planning, "_LARGEST_CPU_STACK", 1)
    torch.testing.assert_close(together, iterates())


def test_a_group_that_sits_out_some_steps_is_left_alone_and_resumes_exactly():
    def uneven(sampler, steps):
        for step in steps:
            set_gradients(sampler, seed=step)
            idle = sampler.param_groups[step % 4]["params"] if step % 4 < 2 else []
            for param in idle:
                param.grad = None
            before = copy.deepcopy([(param, sampler.state[param]) for param in idle])
            sampler.step()
            assert_identical([(param, sampler.state[param]) for param in idle], before)
        return sampler

    sampler = uneven(layers(3), range(7))
    twin = pickle.loads(pickle.dumps(sampler))
    assert_identical(snapshot(uneven(twin, range(7, 20))), snapshot(uneven(sampler, range(7, 20))))


def test_groups_that_part_ways_keep_their_state():
    def build(temperatures):
        sampler = layers(2, dtype=torch.float64)
        for group, temperature in zip(sampler.param_groups, temperatures, strict=True):
            group["temperature"] = temperature
        return run(sampler, 17)

    # After the fit, a group with no noise steps apart from one with noise.
    parted = build([0.0, 1.0])
    together = build([0.0, 0.0])
    states = (sampler.state[params_of(sampler)[0]] for sampler in (parted, together))
    torch.testing.assert_close(*states)


def test_a_group_keeps_its_own_check():
    sampler = run(layers(2), 2)
    sampler.param_groups[0]["check_finite"] = False
    params_of(sampler)[-1].grad[0] = torch.nan
    with pytest.raises(DivergenceError, match="of group 1"):
        sampler.step()


def test_the_default_dtype_is_never_used():
    expected = run(layers(1, "mirrored ball"), 20)
    sampler = layers(1, "mirrored ball")
    for step in range(20):
        set_gradients(sampler, seed=step)
        torch.set_default_dtype(torch.float64)
        try:
            sampler.step()
        finally:
            torch.set_default_dtype(torch.float32)
    assert_identical(sampler.iterates(), expected.iterates())


def test_a_pickle_holds_a_stack_once():
    params = [torch.zeros(100, 100, requires_grad=True) for _ in range(10)]
    sampler = run(FisherPNSGLD(params, num_data=9, total_steps=9, rank=2), 1)
    assert len(pickle.dumps(sampler)) < 6 * sum(param.nbytes for param in params)


def test_tiles_give_the_same_step(monkeypatch):
    whole = run(layers(2, "mirrored ball", dtype=torch.float64), 20), run(layers(2, dtype=torch.float64), 20)
    monkeypatch.setattr(_fusion, "_TILE", 15)
    tiled = run(layers(2, "mirrored ball", dtype=torch.float64), 20), run(layers(2, dtype=torch.float64), 20)
    torch.testing.assert_close(*([sampler.iterates() for sampler in each] for each in (tiled, whole)))


class Allocations(TorchDispatchMode):
    """Counts the operations that return new memory, and lets one of them run out of it."""

    def __init__(self, failing=None):
        super().__init__()
        self.sizes = []
        self.failing = failing

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.is_view or function._schema.is_mutable:
            return function(*args, **(kwargs or {}))
        if len(self.sizes) == self.failing:
            raise torch.OutOfMemoryError("out of memory")
        result = function(*args, **(kwargs or {}))
        self.sizes.append(sum(leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)))
        return result


@pytest.mark.parametrize("steps", [2, 3, 5], ids=["fit", "refresh", "end of the fit"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_whichever_allocation_fails_the_step_changes_nothing(steps, dtype):
    sampler = run(layers(2, dtype=dtype, total_steps=8), steps)
    twin = run(layers(2, dtype=dtype, total_steps=8), steps)
    before = copy.deepcopy((params_of(sampler), sampler.state_dict()))
    with Allocations() as allocations:
        twin.step()
    for failing in range(
        len(allocations.sizes) - 12, len(allocations.sizes)
    ):  # earlier ones come before these
        with pytest.raises(torch.OutOfMemoryError), Allocations(failing):
            sampler.step()
        assert_identical((params_of(sampler), sampler.state_dict()), before)
    sampler.step()
    assert_identical(snapshot(sampler), snapshot(twin))


class Peak(TorchDispatchMode):
    """The most entries that are alive at once, among those allocated within it."""

    def __init__(self):
        super().__init__()
        self.alive = []
        self.entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not (function.is_view or function._schema.is_mutable):
            reference = torch.multiprocessing.reductions.StorageWeakRef(result.untyped_storage())
            self.alive = [each for each in self.alive if not each[0].expired()] + [
                (reference, result.numel())
            ]
            self.entries = max(self.entries, sum(size for _, size in self.alive))
        return result


@pytest.mark.parametrize("kind", [kind for kind in SETS if kind != "none"])
def test_the_walls_need_no_more_memory_than_the_step_has_set_aside(kind):
    params = [(torch.randn(shape) / 70).requires_grad_() for shape in ((70, 70), (70,))]
    sampler = FisherPNSGLD(
        params, num_data=9, total_steps=5, check_finite=False, prior_sd=1.0, **SETS[kind](0)
    )
    run(sampler, 5)
    with Peak() as whole_step:
        sampler.step()
    commit = sampler._propose()
    with Peak() as writing:
        commit()
    assert 4900 < writing.entries < sampler._moving()[0].cohort.reserve <= whole_step.entries

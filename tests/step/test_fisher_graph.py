"""`FisherPNSGLD`'s step as a device sees it: its operations, its memory, and compiling and capturing it."""

import contextlib
import copy
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks.gpu.shapes import gpt2
from tests.conftest import HAS_CUDA, needs_cuda
from tests.helpers import slow_except
from tests.optimizer.cases import assert_identical, snapshot
from tests.simulated import Graph, simulated
from tests.step.test_devices import Operations
from torch_pnsgld import PNSGLD, DivergenceError, FisherPNSGLD, SamplerWarning, Trace, constraints, skews
from torch_pnsgld.step import Stream
from torch_pnsgld.step._noise import philox_key, philox_normals
from torch_pnsgld.step.dynamics.fisher import _dynamics, _fusion, _planning, _recording
from torch_pnsgld.step.kernels._triton import _launch
from torch_pnsgld.step.kernels._triton._probe import add_exact_noise

SETS = {
    "none": lambda layer: {},
    "box": lambda layer: {"constraint": constraints.Box(-0.2 - layer / 50, 0.3)},
    "penalized box": lambda layer: {"constraint": constraints.Box(-0.2 - layer / 50, 0.3), "wall": "penalty"},
    "mirrored box": lambda layer: {"constraint": constraints.Box(-0.2 - layer / 50), "wall": "reflect"},
    "ball": lambda layer: {"constraint": constraints.L2Ball(1 + layer / 5, 0.01 * layer)},
    "mirrored ball": lambda layer: {
        "constraint": constraints.L2Ball(1 + layer / 5),
        "wall": "reflect",
        "skew": skews.Circulant(1.0),
    },
}
every_set = pytest.mark.parametrize("kind", SETS)


def layers(depth, kind="none", device="cpu", dtype=torch.float32, chains=None, **options):
    """Return a sampler with a group for each layer's weight and bias. One side of a weight has a frame."""
    generator = torch.Generator().manual_seed(0)
    groups = []
    for layer in range(depth):
        rows = 60 if kind == "mirrored box" else 6  # a small box is rotated, and a large one is not
        shapes = [(chains, *shape) if chains else shape for shape in ((rows, 4), (rows,))]
        values = [torch.randn(shape, generator=generator, dtype=dtype) / 4 for shape in shapes]
        params = [value.to(device).requires_grad_() for value in values]
        groups.append({"params": params, "lr": 0.01 * (1 + layer), **SETS[kind](layer)})
    defaults = {"num_data": 50, "total_steps": 20, "max_side": 4, "rank": 2, "seed": 0}
    return FisherPNSGLD(groups, chains=chains, **{**defaults, **options})


def params_of(sampler):
    return [param for group in sampler.param_groups for param in group["params"]]


def set_gradients(sampler, seed=None):
    """They pull outward, so that the walls act. With no seed they are a function of x."""
    generator = torch.Generator().manual_seed(seed or 0)
    for param in params_of(sampler):
        param.grad = -param.detach()
        if seed is not None:
            param.grad += torch.randn(param.shape, generator=generator).to(param)


def run(sampler, steps):
    for _ in range(steps):
        set_gradients(sampler, seed=sampler.step_count)
        sampler.step()
    return sampler


def operations_of(sampler):
    with Operations() as operations:
        sampler.step()
    return operations.names


@every_set
@pytest.mark.parametrize("steps", slow_except([3, 7], 7))  # a refresh in the fit, and a step after it
def test_the_operations_do_not_grow_with_the_depth(kind, steps):
    with simulated():
        samplers = (run(layers(depth, kind, "cuda", total_steps=8), steps) for depth in (2, 12))
        shallow, deep = map(operations_of, samplers)
    assert len(shallow) == len(deep)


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
        self.sizes, self.failing = [], failing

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
        self.alive, self.entries = [], 0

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


class Arguments(TorchDispatchMode):
    """Records each operation with all that a graph would hold fixed."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        fixed = {key: value for key, value in kwargs.items() if key != "generator"}
        self.calls.append((function, tree_map_only(torch.Tensor, torch.Tensor.size, (args, fixed))))
        return function(*args, **kwargs)


@pytest.mark.parametrize("kind", ["none", "mirrored ball"])
@pytest.mark.parametrize("fit_fraction", [1, 0])
def test_between_refreshes_every_step_is_the_same_graph(kind, fit_fraction):
    with simulated():
        sampler = run(layers(2, kind, "cuda", fit_fraction=fit_fraction, prior_sd=1.0, check_finite=False), 4)
        graphs = []
        for _ in range(3):
            with Arguments() as graph:
                sampler.step()
            graphs.append(graph.calls)
    assert graphs[0] == graphs[1] == graphs[2]


def test_every_source_of_counted_noise_gives_the_kernels_stream():
    stream, step = Stream(3, 1, 0, 2), 2**32 + 7
    expected = torch.zeros(1001)
    add_exact_noise(expected, 1.0, stream, step)
    torch.testing.assert_close(
        philox_normals(1001, philox_key(stream), torch.tensor(step)), expected, atol=1e-4, rtol=0
    )
    device = "cuda" if torch.cuda.is_available() else "cpu"
    drawn = torch.full((1001,), torch.nan, device=device)
    _launch.draw_noise(drawn, stream, 0, torch.tensor(step, device=device))  # it must ignore the host's count
    torch.testing.assert_close(drawn.cpu(), expected, atol=1e-4, rtol=0)


CAPTURABLE = {"total_steps": 100, "fit_fraction": 0.04, "check_finite": False, "prior_sd": 1.0}


def pull_and_step(sampler):
    for param in params_of(sampler):
        torch.neg(param.detach(), out=param.grad)
    sampler.step()


def assert_replays_are_steps(kind, capture):
    """The steps are those of the ramp, so the coefficients must change on the device as well as the noise."""
    sampler = run(layers(2, kind, "cuda", **CAPTURABLE), 10)
    expected = layers(2, kind, **CAPTURABLE)
    for param, other in zip(params_of(expected), params_of(sampler), strict=True):
        param.data.copy_(other.detach().cpu())
    expected.load_state_dict(tree_map_only(torch.Tensor, torch.Tensor.cpu, sampler.state_dict()))
    set_gradients(expected)
    graph = capture(lambda: pull_and_step(sampler))
    assert sampler.step_count == 10
    for _ in range(6):
        graph.replay()
        pull_and_step(expected)
    assert sampler.state_dict()["param_groups"][1]["step"] == sampler.step_count == 16
    torch.testing.assert_close([x.cpu() for x in sampler.iterates()], expected.iterates(), atol=1e-4, rtol=0)
    return sampler, graph


def simulated_capture(function):
    with Graph().capture() as graph:
        function()
    return graph


@pytest.mark.parametrize("kind", slow_except(["none", "mirrored box", "mirrored ball"], "none"))
def test_replays_of_a_graph_take_the_cpus_steps(kind):
    with simulated():
        assert_replays_are_steps(kind, simulated_capture)


@needs_cuda
@every_set
def test_replays_of_a_real_cuda_graph_take_the_cpus_steps(kind):
    def capture(function):
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            function()
        return graph

    assert_replays_are_steps(kind, capture)


def steps_with_changes(sampler):
    """Run across the end of the fit, while the gradients move in memory, and a script changes things."""
    for step in range(50):
        set_gradients(sampler, step)
        first = sampler.param_groups[0]
        if step == 12:
            first["params"][0].data = first["params"][0].data.clone()
        elif step == 15:
            first["weight_decay"] = 0.5
        elif step == 33:
            first["params"][1].grad = None
        elif step == 43:
            sampler.set_num_data(51)
        sampler.step()
    return [x.cpu() for x in sampler.iterates()]


@pytest.mark.cuda
@pytest.mark.parametrize("kind", slow_except(SETS, "none"))
def test_the_samplers_own_graphs_take_the_ordinary_steps_bit_for_bit(kind, monkeypatch):
    real_capture = _recording.capture
    replays = []

    def capture(part, device):
        replay = real_capture(part, device) if HAS_CUDA else simulated_capture(part).replay
        return lambda: replays.append(replay())

    def counted_noise(out, stream, step, counter):
        out.view(-1).copy_(philox_normals(out.numel(), philox_key(stream), counter))

    monkeypatch.setattr(_recording, "capture", capture)
    monkeypatch.setattr(_fusion.Compiler, "wants", lambda *_: False)
    if not HAS_CUDA:
        monkeypatch.setattr(_dynamics.Fisher, "draw_noise", staticmethod(counted_noise))
    with contextlib.nullcontext() if HAS_CUDA else simulated():
        expected = steps_with_changes(layers(2, kind, "cuda", total_steps=40))
        assert not replays
        assert_identical(steps_with_changes(layers(2, kind, "cuda", total_steps=40, compile=True)), expected)
    assert len(replays) > 2 * 30


@needs_cuda
def test_a_replayed_step_refuses_a_nan_and_a_failed_capture_costs_one_warning(monkeypatch):
    monkeypatch.setattr(_fusion.Compiler, "wants", lambda *_: False)
    sampler = run(layers(2, "none", "cuda", compile=True), 7)
    before = snapshot(sampler)
    params_of(sampler)[-1].grad[0] = torch.nan
    with pytest.raises(DivergenceError):
        sampler.step()
    assert_identical(snapshot(sampler), before)

    def broken(part, device):
        raise torch.OutOfMemoryError("no room")

    expected = run(layers(2, "none", "cuda"), 20).iterates()
    monkeypatch.setattr(_recording, "capture", broken)
    with pytest.warns(SamplerWarning, match="no room.*compile=False") as caught:
        assert_identical(run(layers(2, "none", "cuda", compile=True), 20).iterates(), expected)
    assert len(caught) == 1


@pytest.mark.parametrize("change", ["a group rests", "a load"])
def test_ordinary_steps_between_replays_give_draws_and_a_stale_graph_is_named(change):
    with simulated():
        sampler = run(layers(2, "none", "cuda", **CAPTURABLE), 5)
        trace = Trace(sampler, thin=1)
        graph = simulated_capture(sampler.step)
        for _ in range(2):
            graph.replay()
            graph.replay()
            sampler.step()
        assert trace.steps == [8, 11]
        if change == "a load":
            sampler.load_state_dict(sampler.state_dict())
        else:
            for param in sampler.param_groups[1]["params"]:
                param.grad = None
        sampler.step()
        graph.replay()
        with pytest.raises(RuntimeError, match="Capture it again"):
            sampler.step()


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (2, {}, "end the fit.*step 5"),
        (4, {}, "first steps of a phase"),
        (6, {"check_finite": True}, "check_finite=False"),
        (6, {"constraint": constraints.L1Ball(9.0)}, "L1Ball"),
    ],
)
def test_a_capture_that_cannot_work_is_refused(steps, options, message):
    with simulated():
        sampler = run(layers(1, "none", "cuda", **{**CAPTURABLE, **copy.deepcopy(options)}), steps)
        with pytest.raises(RuntimeError, match=f"cannot be captured.*{message}"):
            simulated_capture(sampler.step)
        assert sampler.step_count == steps


def test_a_capture_is_refused_after_a_change_and_by_the_other_samplers():
    with simulated():
        sampler = run(layers(1, "none", "cuda", **CAPTURABLE), 6)
        sampler.param_groups[0]["temperature"] = 0.5
        with pytest.raises(RuntimeError, match="ordinary step"):
            simulated_capture(sampler.step)
        for fused in (None, False):
            with pytest.raises(RuntimeError, match="same noise"):
                simulated_capture(PNSGLD(params_of(sampler), 0.1, num_data=1, fused=fused).step)


@needs_cuda
@every_set
@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype")
def test_a_cuda_step_between_refreshes_never_synchronises(kind):
    sampler = run(layers(2, kind, "cuda", **CAPTURABLE), 6)
    torch.cuda.set_sync_debug_mode("error")
    try:
        sampler.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert sampler.step_count == 7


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
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(_fusion, "_compiled", broken)
    with pytest.warns(SamplerWarning, match=r"no C\+\+ compiler.*compile=False") as caught:
        sampler = run(layers(2, compile=True), 20)
    assert len(caught) == 1
    assert_identical(sampler.iterates(), run(layers(2, compile=False), 20).iterates())


@pytest.mark.parametrize(("total_steps", "compiles"), [(100, False), (10**6, True)])
def test_unasked_it_compiles_only_a_long_run_of_a_large_model(total_steps, compiles, monkeypatch):
    seen = []
    monkeypatch.setattr(
        _fusion.Compiler, "rehearse", lambda self, formula, c, first, *_: seen.append(first.shape)
    )
    params = [torch.zeros(shape, requires_grad=True) for shape in ((400, 400), (400,))]
    run(FisherPNSGLD(params, num_data=9, total_steps=total_steps, rank=0), 1)
    assert set(seen) == ({(1, 400, 400)} if compiles else set())

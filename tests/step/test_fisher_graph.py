"""`FisherPNSGLD`'s step as one fixed graph: capturing and replaying it."""

import contextlib
import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from tests.conftest import HAS_CUDA, needs_cuda
from tests.helpers import slow_except
from tests.optimizer.cases import assert_identical, snapshot
from tests.simulated import Graph, simulated
from tests.step.fisher_layers import SETS, every_set, layers, params_of, run, set_gradients
from torch_pnsgld import PNSGLD, DivergenceError, SamplerWarning, Trace, constraints
from torch_pnsgld.step import Stream
from torch_pnsgld.step._noise import philox_key, philox_normals
from torch_pnsgld.step.dynamics.fisher import _dynamics, _fusion, _own_graphs
from torch_pnsgld.step.kernels._triton import _launch
from torch_pnsgld.step.kernels._triton._probe import add_exact_noise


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
    stream = Stream(3, 1, 0, 2)
    step = 2**32 + 7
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
    real_capture = _own_graphs.capture
    replays = []

    def capture(part, device):
        replay = real_capture(part, device) if HAS_CUDA else simulated_capture(part).replay
        return lambda: replays.append(replay())

    def counted_noise(out, stream, step, counter):
        out.view(-1).copy_(philox_normals(out.numel(), philox_key(stream), counter))

    monkeypatch.setattr(_own_graphs, "capture", capture)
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
    monkeypatch.setattr(_own_graphs, "capture", broken)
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

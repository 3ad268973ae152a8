"""Slices, and draws as modules. The oracle is a deep copy of the model, made at each draw."""

import copy
import functools
import pickle
import sys
import threading
import types

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from torch_pnsgld import Ensemble, Trace

from .runs import Run, assert_same, flat, recorded
from .test_models import X, each, sampled
from .test_predict import made_feasible
from .test_predict import sampled as with_batch_norm

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside the constraint|independent)")


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_slice_holds_those_draws_for_good(tmp_path, on_disk):
    run = Run()
    trace = recorded(19, tmp_path / "a" if on_disk else None, run, max_draws=None if on_disk else 8)
    part = trace[1::3]
    expected = flat(trace)[:, 1::3]
    if not on_disk:
        key = part._source.keys[0]
        assert part._source.read(key).iterates[0] is trace._source.read(key).iterates[0]
    run.until(30)  # in memory, this forgets every other draw
    part.save(tmp_path / "b")
    for same in (part, part[:], pickle.loads(pickle.dumps(part)), Trace.load(tmp_path / "b")):
        assert same.steps == [7, 13, 19] and torch.equal(flat(same), expected)
    assert_same(part[-1:], part[2:])
    with pytest.raises(ValueError, match="no draws"):
        part[9:].predict(X)
    with pytest.raises(TypeError, match=r"trace.member\(i\)"):
        trace[0]
    with pytest.raises(ValueError, match="positive"):
        trace[::-1]


@pytest.mark.parametrize("method", [None, "drop", "reflect"])
@pytest.mark.parametrize("chains", [None, 3])
def test_each_way_gives_the_model_at_each_draw(chains, method, device):
    trace, _, copies = with_batch_norm(chains, device=device)
    x = torch.randn(4, 2)
    expected = each(list(made_feasible(copies, method)), lambda m: m(x)).to(device)
    x = x.to(device)
    torch.testing.assert_close(trace.as_module(feasible=method).train()(x), expected)
    torch.testing.assert_close(trace.map(lambda member: member(x), feasible=method), expected)
    for index in (0, len(expected) // 2, -1):
        torch.testing.assert_close(trace.member(index, feasible=method)(x), expected[index])
    with pytest.raises(IndexError, match=f"0 to {len(expected) - 1}"):
        trace.member(len(expected), feasible=method)


@pytest.mark.parametrize("chains", [None, 2])
def test_a_member_is_its_own_but_for_the_frozen_weights(chains):
    def make():
        return nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.BatchNorm1d(4), nn.Linear(4, 1))

    model = Ensemble(make, chains) if chains else make()
    trace, _ = sampled(model)
    state = copy.deepcopy(model.state_dict())
    before = trace.predictions(X)
    member = trace.member(-1)
    assert member[0].weight.untyped_storage().data_ptr() == state_storage(model, "0.weight")
    member.train()(X).sum().backward()
    torch.optim.SGD(member.parameters(), 1.0).step()
    member.double()
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)
    assert torch.equal(trace.predictions(X), before)
    assert len({id(m[0].weight) for m in trace.as_module().members}) == (chains or 1)


def state_storage(model, name):
    return model.state_dict()[name].untyped_storage().data_ptr()


def test_map_stacks_what_it_can():
    trace, copies = sampled(nn.Linear(3, 1))
    weights = each(copies, lambda m: m.weight[0])
    x = torch.ones(3, requires_grad=True)
    torch.testing.assert_close(trace.map(lambda m: torch.autograd.grad(m(x), x)[0]), weights)
    torch.testing.assert_close(trace.map(lambda m: m.weight[0, 0].item()), weights[:, 0])
    found = trace.map(lambda m: {"w": m.weight[0], "n": 3})
    torch.testing.assert_close(found, {"w": weights, "n": torch.full([5], 3)})
    assert trace.map(lambda m: "text") == ["text"] * 5
    lengths = iter(range(5))
    assert [len(ids) for ids in trace.map(lambda m: torch.ones(next(lengths)))] == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_the_module_has_gradients_and_its_export_runs_without_the_library(tmp_path, monkeypatch):
    trace, _, copies = with_batch_norm(None)
    module = trace[-3:].as_module()
    x = torch.randn(4, 2, requires_grad=True)
    ours = module(x).sum()
    theirs = sum(member(x).sum() for member in copies[-3:])
    torch.testing.assert_close(*(torch.autograd.grad(total, x) for total in (ours, theirs)))
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(module, (x.detach(),), dynamic_shapes=shapes, strict=False)
    torch.export.save(program, tmp_path / "model.pt2")
    x = torch.randn(7, 2)
    modules = [name for name in sys.modules if name.startswith("torch_pnsgld")]
    with monkeypatch.context() as patch:
        for name in modules:
            patch.setitem(sys.modules, name, None)  # importing it then raises
        loaded = torch.export.load(tmp_path / "model.pt2")
        outputs = loaded.module()(x)
    torch.testing.assert_close(outputs, trace[-3:].predictions(x))
    assert {node.target.namespace for node in loaded.graph.nodes if hasattr(node.target, "namespace")} == {
        "aten"
    }
    assert torch.equal(pickle.loads(pickle.dumps(module))(x), module(x))


@pytest.mark.parametrize("chains", [None, 2])
def test_another_thread_never_sees_the_model_change(chains):
    """The transform waits in the middle of a prediction, while this thread looks and predicts."""
    model = Ensemble(lambda: nn.Linear(3, 1), chains) if chains else nn.Linear(3, 1)
    (trace, copies), own = sampled(model), model.weight
    has_begun = threading.Event()
    may_end = threading.Event()
    results = []

    def waiting(output):
        has_begun.set()
        may_end.wait(60)
        return output

    thread = threading.Thread(target=lambda: results.append(trace.predictions(X, transform=waiting)))
    thread.start()
    has_begun.wait(60)
    is_untouched = model.weight is own and model.training
    results.append(trace.predictions(X))
    may_end.set()
    thread.join()
    assert is_untouched
    torch.testing.assert_close(results, [each(copies, lambda member: member(X))] * 2)


class Roundabout(nn.Module):
    """It reaches its own layer in ways that a copy of its tables would not follow."""

    def __init__(self, way):
        super().__init__()
        self.layer = nn.Linear(3, 1)
        self.lock = threading.Lock()
        helper = types.SimpleNamespace(layer=self.layer)
        self.call = {
            "closure": lambda x: self.layer(x),
            "method": self.layer.forward,
            "partial": functools.partial(nn.Linear.forward, self.layer),
            "object": lambda x: helper.layer(x),
        }[way]

    def forward(self, x):
        return self.call(x)


@pytest.mark.parametrize("way", ["closure", "method", "partial", "object"])
def test_a_model_that_refers_to_itself(way):
    trace, copies = sampled(nn.ModuleDict({"layer": nn.Linear(3, 1)}))
    expected = each(copies, lambda member: member.layer(X))
    model = Roundabout(way)
    torch.testing.assert_close(trace.predictions(X, model=model), expected)
    torch.testing.assert_close(trace.as_module(model=model)(X), expected)
    torch.testing.assert_close(trace.member(1, model=model)(X), expected[1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_scripted_model():
    trace, copies = sampled(nn.Sequential(nn.Linear(3, 2), nn.Dropout()))
    model = torch.jit.script(copy.deepcopy(copies[0]))
    expected = each(copies, lambda m: m.eval()(X))
    torch.testing.assert_close(trace.predictions(X, model=model), expected)
    torch.testing.assert_close(trace.as_module(model=model)(X), expected)
    assert model.training


def test_a_transform_that_calls_a_global_model_gets_the_draw_in_eval_mode():
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout())
    (trace, copies), state = sampled(model), copy.deepcopy(model.state_dict())
    again = eval("lambda output: model(output)", {"model": model})
    expected = each(copies, lambda member: member.eval()(member(X)))
    torch.testing.assert_close(trace.predictions(X, transform=again), expected)
    likelihood = eval("lambda output: Normal(model(output), 1.0)", {"model": model, "Normal": Normal})
    torch.testing.assert_close(trace.predictive(X, likelihood).mean, expected.mean(0))
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)


def test_a_wrapper_around_the_sampled_model():
    model = nn.Linear(3, 3)
    trace, copies = sampled(model)
    expected = each(copies, lambda member: member(member(X).relu()))
    torch.testing.assert_close(trace.predictions(X, model=nn.Sequential(model, nn.ReLU(), model)), expected)
    with pytest.raises(ValueError, match=r"prefixes \['0.', '1.'\]"):
        trace.predict(X, model=nn.Sequential(model, nn.Linear(3, 3)))

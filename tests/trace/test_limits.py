"""What would not fit in memory is refused first, and nothing is held twice."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader

from tests.draws import trace_of
from torch_pnsgld import PNSGLD, Ensemble, Trace, _memory, constraints

from .test_moments import walk

X = torch.ones(100, 10)
MODEL = nn.Linear(10, 10, bias=False)


def normal(output):
    return Normal(output, 1.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda trace: trace.predictions(X, model=MODEL),
        lambda trace: trace.predictions(DataLoader(X, batch_size=1), model=MODEL),
        lambda trace: trace.predictive(DataLoader(X, batch_size=1), normal, model=MODEL),
        lambda trace: trace.predictive(iter(X.split(1)), normal, model=MODEL),
        lambda trace: trace.predictions(X[:5], transform=lambda y: (y, y + 1), model=MODEL),
        lambda trace: trace.load_state_dict(trace.state_dict()),
        lambda trace: trace[:1].predictive(X, normal, model=MODEL).sample([100]),
        lambda trace: trace.map(lambda member: member(X), model=MODEL),
        lambda trace: trace.as_module(model=MODEL),
        lambda trace: trace.draws(),
        lambda trace: trace.feasible("project"),
        lambda trace: trace.summary(max_entries=None),
        lambda trace: Ensemble(lambda: MODEL, 200),
    ],
)
def test_what_does_not_fit_is_refused_with_a_remedy(call, monkeypatch):
    monkeypatch.setattr(_memory, "_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(_memory, "free_memory", lambda _: 50_000)
    trace = trace_of({"weight": torch.randn(2, 100, 10, 10)})
    with pytest.raises(ValueError, match=r"would take .* GB are free\. \w+"):
        call(trace)
    trace.predict(X, model=MODEL)


def test_a_generators_batches_are_refused_before_they_fill_the_memory(monkeypatch):
    monkeypatch.setattr(_memory, "_UNCHECKED_BYTES", 10_000)  # each batch alone is below it
    monkeypatch.setattr(_memory, "free_memory", lambda _: 50_000)
    trace = trace_of({"weight": torch.randn(2, 100, 10, 10)})
    calls = []
    with pytest.raises(ValueError, match="would take"):
        trace.predictions(iter(X.split(1)), transform=lambda y: calls.append(1) or y, model=MODEL)
    assert len(calls) <= 7 * 200  # six batches fit


def test_a_state_dict_checks_only_if_it_reads_the_draws(tmp_path, monkeypatch):
    trace = trace_of({"weight": torch.randn(2, 4, 10)})
    trace.save(tmp_path)
    monkeypatch.setattr(_memory, "_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(_memory, "free_memory", lambda _: 200)
    for loaded in (Trace.load(tmp_path), Trace.load(tmp_path)[1:]):
        with pytest.raises(ValueError, match=r"would take.*slice"):
            loaded.state_dict()
    assert len(trace[1:].state_dict()["draws"]) == 3 and len(loaded[1:].state_dict()["draws"]) == 2


@pytest.mark.parametrize("inputs", [X, X.split(30), DataLoader(X, batch_size=30)])
def test_predictions_are_written_once(inputs, monkeypatch):
    weights = torch.randn(2, 9, 10, 10)
    made = []
    empty = torch.empty
    monkeypatch.setattr(torch, "empty", lambda *a, **k: made.append(empty(*a, **k)) or made[-1])
    result = trace_of({"weight": weights}).predictions(inputs, model=MODEL)
    torch.testing.assert_close(result, X @ weights.flatten(0, 1).mT)
    assert result.is_contiguous() and result.data_ptr() in [tensor.data_ptr() for tensor in made]


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_large_centre_is_shared_and_still_watched(tmp_path, on_disk):
    x = torch.zeros(20_000, requires_grad=True)
    ball = constraints.L2Ball(1e3, torch.ones(20_000))
    sampler = PNSGLD([x], 0.1, num_data=1, constraint=ball, fused=False)
    trace = Trace(sampler, directory=tmp_path if on_disk else None)
    for _ in range(2):  # before the first draw, and after
        assert trace._layout.groups[0].constraint.center is ball.center
        walk(sampler, 2)
    ball.center.add_(1)
    with pytest.warns(UserWarning, match="constraint has changed"):
        walk(sampler, 1)

"""What releases have stored keeps opening. Never write the kept files again.

In each, a BatchNorm1d(1, eps=0.75) in Box(upper=2.5) has the weight 2 and 3 at steps 2 and 3, the opposite
bias, the step as its running mean, and a running variance of 0.25. The newest directory and state have a
fit too, with a weight of 1.
"""

import itertools
import pickle
from pathlib import Path

import pytest
import torch

from torch_pnsgld import PNSGLD, Moments, Trace, constraints

HERE = Path(__file__).parent
X = torch.tensor([[5.0]], dtype=torch.float64)


def make_model():
    return torch.nn.BatchNorm1d(1, eps=0.75).double()


def assert_whole(trace):
    assert trace.steps == [2, 3] and trace.inside().tolist() == [[True, False]]
    assert {name: x.flatten().tolist() for name, x in trace.draws().items()} == {
        "weight": [2, 3],
        "bias": [-2, -3],
    }
    assert trace.feasible("reflect")["weight"].tolist() == [[2], [2]]


@pytest.mark.parametrize("kind", ["memory", "directory", "loaded", "finished"])
def test_pickles_of_release_0_1(kind, monkeypatch, tmp_path):
    monkeypatch.chdir(HERE / "pickled_1")  # two of them refer to the folder "draws"
    stored = pickle.loads(Path("traces.pickle").read_bytes())
    stored[kind].save(tmp_path)
    for trace in (stored[kind], pickle.loads(pickle.dumps(stored[kind])), Trace.load(tmp_path, make_model())):
        assert_whole(trace)
        assert trace.to_arviz().sample_stats["step"].values.tolist() == [[2, 3]]
        if kind != "finished":
            with pytest.warns(UserWarning, match="outside the constraint"):
                assert trace.predictions(X).flatten().tolist() == [4, 3]
    assert stored["summary"].columns["mean"] == [2.5, -2.5] and "weight[0]" in str(stored["summary"])


@pytest.mark.parametrize(
    ("kind", "version"), list(itertools.product(["directory", "state_dict", "pickle"], [2, 3, 4]))
)
def test_formats_that_know_of_keep_feasible(kind, version):
    if kind == "directory":
        trace = Trace.load(HERE / f"format_{version}", make_model())
        moments = None
    elif kind == "pickle":
        trace, moments = pickle.loads((HERE / f"pickled_{version}.pickle").read_bytes()).values()
    else:
        model = make_model()
        state = torch.load(HERE / f"state_{version - 1}.pt", weights_only=True)
        sampler = PNSGLD(
            model.parameters(), 1.0, num_data=1, constraint=constraints.Box(upper=2.5), fused=False
        )
        trace = Trace(sampler, model)
        moments = Moments(sampler, model)
        trace.load_state_dict(state["trace"])
        moments.load_state_dict(state["moments"])
    assert_whole(trace)
    assert trace.predictions(X).flatten().tolist() == [4, 2]
    assert version < 4 or kind == "pickle" or trace._source.fit.iterates[0].tolist() == [[1, -1]]
    assert moments is None or (len(moments), moments.mean["weight"].item()) == (2, 2.25)


def test_an_older_pickle_of_a_trace_with_no_draws():
    """Its source had no layout and no run. The trace kept the layout beside it."""
    state = Trace(PNSGLD(make_model().parameters(), 1.0, num_data=1, fused=False)).__getstate__()
    source = state["_source"]
    trace = Trace.__new__(Trace)
    state |= {"_version": 2, "_first_layout": source.layout}
    source.layout = source.run = None
    trace.__setstate__(state)
    assert repr(trace) == "Trace(chains=1, draws=0, tensors=2)" and trace.state_dict()["layout"] is None


def test_a_pickled_module_of_members_opens_under_its_earlier_name():
    module = Trace.load(HERE / "format_4", make_model()).as_module()
    stored = pickle.dumps(module, protocol=2)  # as torch.save writes it
    assert b"_members\nStackedMembers\n" in stored
    earlier = stored.replace(b"_members\nStackedMembers\n", b"_members\nCommittee\n")
    assert pickle.loads(earlier)(X).flatten().tolist() == [4, 2]

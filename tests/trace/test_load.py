import gc
import shutil
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import ignore_draws_outside
from torch_pnsgld import Trace, constraints
from torch_pnsgld.trace.storage import _files

from .runs import Ball, Run, assert_same, contents, flat, make_model, recorded

STORED = Path(__file__).parent / "format_1"


@pytest.fixture
def as_rank(monkeypatch, tmp_path):
    def record(rank, steps, ranks=2, options=None, **run):
        monkeypatch.setenv("RANK", str(rank))
        monkeypatch.setenv("WORLD_SIZE", str(ranks))
        return recorded(steps, tmp_path, Run(**run), **(options or {}))

    return record


@ignore_draws_outside
def test_format_1_opens():
    """The directory was written by release 0.1.0. Never write it again."""
    before = contents(STORED)
    trace = Trace.load(STORED, torch.nn.BatchNorm1d(1, eps=0.75).double())
    assert trace.steps == [2, 3]
    assert {name: x.tolist() for name, x in trace.draws().items()} == {
        "weight": [[[2], [3]]],
        "bias": [[[-2], [-3]]],
    }
    assert trace.inside().tolist() == [[True, False]]
    assert trace.feasible("reflect")["weight"].tolist() == [[2], [2]]
    # Its running mean is the step, and its running variance 0.25.
    assert trace.predictions(torch.tensor([[5.0]]).double()).flatten().tolist() == [4, 3]
    assert contents(STORED) == before


@pytest.mark.parametrize(
    "constraint",
    [
        constraints.Box(-0.7),
        constraints.Product((constraints.Simplex(), 4), (None, 3), (constraints.L1Ball(3.0), 12)),
    ],
)
def test_a_moved_directory_loads_with_its_constraint(tmp_path, constraint):
    trace = recorded(11, run=Run(constraint=constraint))
    recorded(11, tmp_path / "new" / "ü [1]", Run(constraint=constraint))
    loaded = Trace.load(shutil.move(tmp_path / "new" / "ü [1]", tmp_path / "[ü]"), make_model())
    x = torch.randn(4, 2)
    assert_same(loaded, trace)
    torch.testing.assert_close(loaded.predict(x, feasible="reflect"), trace.predict(x, feasible="reflect"))


def test_a_users_constraint_is_needed_only_to_project(tmp_path):
    trace = recorded(41, tmp_path, Run(constraint=Ball(2.2)))
    torch.testing.assert_close(Trace.load(tmp_path).feasible("drop"), trace.feasible("drop"))
    with pytest.raises(ValueError, match=r"Trace.load\(directory, constraint="):
        Trace.load(tmp_path).feasible("project")
    for given in (Ball(2.2), [Ball(2.2)]):
        torch.testing.assert_close(
            Trace.load(tmp_path, constraint=given).feasible("project"), trace.feasible("project")
        )
    with pytest.warns(UserWarning, match="Check its arguments"):
        Trace.load(tmp_path, constraint=Ball(9.0))
    with pytest.raises(ValueError, match="sampled with constraint Ball"):
        Trace.load(tmp_path, constraint=constraints.Box())
    with pytest.raises(TypeError, match="each of the 1 group"):
        Trace.load(tmp_path, constraint=[Ball(), Ball()])


@ignore_draws_outside
def test_independent_ranks_are_chains_and_replicas_count_once(tmp_path, as_rank):
    traces = [as_rank(rank, 11, ranks=11, seed=seed) for rank, seed in [(0, 0), (1, 0), (2, 5), (10, 6)]]
    del traces[1]
    loaded = Trace.load(tmp_path, make_model())
    x = torch.randn(4, 2)
    assert torch.equal(flat(loaded), torch.cat([flat(trace) for trace in traces]))
    torch.testing.assert_close(loaded.predictions(x), torch.cat([trace.predictions(x) for trace in traces]))
    assert torch.equal(flat(Trace.load([tmp_path / "rank-2", str(tmp_path / "rank-10")])), flat(loaded)[1:])


def test_ranks_that_stopped_at_different_steps(tmp_path, as_rank):
    as_rank(0, 9)
    longest = as_rank(1, 13)
    assert_same(Trace.load(tmp_path), longest)
    as_rank(2, 11, seed=1)
    with pytest.warns(UserWarning, match="the 4 that all have.*rank-1.*all 5"):
        assert flat(Trace.load(tmp_path)).shape[:2] == (2, 4)
    shutil.rmtree(tmp_path / "rank-2")
    as_rank(2, 3, seed=1)
    with pytest.warns(UserWarning, match="no draws yet.*rank-2"):
        assert_same(Trace.load(tmp_path), longest)


def test_ranks_that_do_not_belong_together(tmp_path, as_rank):
    as_rank(0, 9)
    with pytest.raises(FileExistsError, match="not written by 4 rank"):
        as_rank(3, 9, ranks=4)
    as_rank(1, 9, data=1)
    with pytest.warns(UserWarning, match="same seed"):
        assert Trace.load(tmp_path).chains == 2
    shutil.rmtree(tmp_path / "rank-1")
    as_rank(1, 9, seed=1, constraint=constraints.L2Ball(5.0))
    with pytest.raises(ValueError, match="another constraint"):
        Trace.load(tmp_path)


@pytest.mark.parametrize("damage", ["empty", "cut", "zeros", "deleted", "foreign"])
def test_a_broken_draw_is_left_out_with_a_warning(tmp_path, damage):
    expected = flat(recorded(11, tmp_path / "a"))[:, [0, 2, 3]]
    recorded(11, tmp_path / "b", Run(seed=1))
    path, foreign = sorted(tmp_path.rglob("draw-*-step-7.*"))
    content = path.read_bytes()
    path.unlink()
    if damage != "deleted":
        forms = {
            "empty": b"",
            "cut": content[:-1],
            "zeros": bytes(len(content)),
            "foreign": foreign.read_bytes(),
        }
        path.write_bytes(forms[damage])
    with pytest.warns(UserWarning, match="1 draw.*missing or damaged"):
        assert torch.equal(flat(Trace.load(tmp_path / "a")), expected)


@pytest.mark.filterwarnings("ignore:.*missing or damaged")
@pytest.mark.parametrize("pattern", ["draw-*-step-7.*", "run.*"])
def test_no_flipped_bit_is_read_as_another_value(tmp_path, pattern):
    expected = recorded(7, tmp_path).feasible("project")
    (path,) = tmp_path.rglob(pattern)
    content = path.read_bytes()
    noticed = 0
    for position in range(0, len(content), 5):
        path.write_bytes(content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :])
        try:
            found = Trace.load(tmp_path).feasible("project")
        except ValueError as error:
            assert path.name in str(error)
            noticed += 1
        else:
            torch.testing.assert_close(
                found, {n: x[: len(found[n])] for n, x in expected.items()}, atol=0, rtol=0
            )
    assert noticed > 20


def test_directories_that_cannot_be_loaded(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="holds no trace"):
        Trace.load(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(_files, "FORMAT_VERSION", 99)
        recorded(7, tmp_path)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        Trace.load(tmp_path)
    (tmp_path / "rank-0" / "run.safetensors").unlink()
    for attempt in (Trace.load, Run().trace):
        with pytest.raises(ValueError, match="Restore it"):
            attempt(tmp_path)
    monkeypatch.setitem(sys.modules, "safetensors.torch", None)
    with pytest.raises(ImportError, match=r"torch_pnsgld\[storage\]"):
        Run().trace(tmp_path / "new")


def test_no_tensor_stays_in_memory(tmp_path):
    def tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    run = Run()
    trace = recorded(9, tmp_path, run)
    run.path.clear()
    before = tensors()
    run.until(60).path.clear()
    assert len(trace) == 28 and tensors() <= before

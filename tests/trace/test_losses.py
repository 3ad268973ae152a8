"""No draw is lost in silence: not to damage, to a second writer, or to another recorder's failure."""

import errno
import os
import shutil
import signal
import tempfile
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torch_pnsgld import PNSGLD, Moments, Trace

from .runs import Run, assert_same, flat, recorded
from .test_moments import walk

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("left", [0, 2])
def test_the_last_draws_are_missed(tmp_path, is_saved, left):
    recorded(11).save(tmp_path) if is_saved else recorded(11, tmp_path)
    for file in sorted(tmp_path.rglob("draw-*"))[left:]:
        file.unlink()
    with pytest.warns(UserWarning, match=rf"{4 - left} draw.*missing.*\[{left}, .*up to 3"):
        assert len(Trace.load(tmp_path)) == left
    (tmp_path / "rank-0" / "tally.safetensors").unlink()
    with pytest.warns(UserWarning, match="tally.safetensors is missing"):
        Trace.load(tmp_path)


def test_a_ranks_folder_is_missed(tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in (1, 0):
        monkeypatch.setenv("RANK", str(rank))
        recorded(9, tmp_path, Run(seed=rank))
    shutil.rmtree(tmp_path / "rank-1")
    with pytest.warns(UserWarning, match=r"folders \['rank-1'\].*missing"):
        Trace.load(tmp_path)


@pytest.mark.parametrize("lost", ["rank-0", "rank-1"])
def test_a_saved_rank_is_missed_whichever_came_first(tmp_path, monkeypatch, lost):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in (0, 1):
        monkeypatch.setenv("RANK", str(rank))
        recorded(9, run=Run(seed=rank)).save(tmp_path)
    assert Trace.load(tmp_path).chains == 2
    shutil.rmtree(tmp_path / lost)
    with pytest.warns(UserWarning, match=rf"folders \['{lost}'\].*missing"):
        assert len(Trace.load(tmp_path)) == 3


@pytest.mark.parametrize("fate", ["not stepped", "deleted"])
def test_a_rank_that_starts_late_is_missed(tmp_path, monkeypatch, fate):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in (0, 1):
        monkeypatch.setenv("RANK", str(rank))
        recorded(0 if rank and fate == "not stepped" else 9, tmp_path, Run(seed=rank)).close()
    if fate == "deleted":
        shutil.rmtree(tmp_path / "rank-1")
    with pytest.warns(UserWarning, match=r"folders \['rank-1'\].*missing"):
        assert len(Trace.load(tmp_path)) == 3


def test_runs_of_another_num_data_are_named(tmp_path):
    for seed in (0, 1):
        run = Run(seed=seed)
        run.sampler.num_data += seed
        recorded(5, tmp_path / str(seed), run)
    with pytest.warns(UserWarning, match="num_data.*0 has 20.*0 has 21"):
        Trace.load([tmp_path / "0", tmp_path / "1"])


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_says_so(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    (other_save := tmp_path / ".rank-0.1.partial").mkdir()
    run = Run()
    for step in (7, 11):  # the first is not closed, as if it were killed
        with pytest.warns(UserWarning, match="cannot be locked"):
            trace = recorded(step, tmp_path, run)
    assert_same(trace, recorded(11))
    assert other_save.exists()


def in_child(work):
    """Return the id of a process that has done `work` up to its call of `stop()`, and stands still there."""
    if not (child := os.fork()):
        try:
            work(lambda *_: os.kill(os.getpid(), signal.SIGSTOP))
        finally:
            os._exit(1)
    assert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
    return child


def kill(child):
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


@needs_fork
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    run = Run()
    recorded(9, tmp_path, run).close()
    child = in_child(lambda stop: stop(run.trace(tmp_path)))
    try:
        with pytest.raises(FileExistsError, match="Another process"):
            run.trace(tmp_path)
        assert len(Trace.load(tmp_path)) == 3
    finally:
        kill(child)
    assert_same(recorded(13, tmp_path, run), recorded(13))


@needs_fork
def test_a_killed_save_is_cleared_away_and_a_living_one_is_not(tmp_path):
    trace = recorded(11)

    def save(stop):
        trace._source.read = stop
        trace.save(tmp_path)

    child = in_child(save)
    try:
        with pytest.raises(FileExistsError, match="Another process"):
            trace.save(tmp_path)
        assert len(os.listdir(tmp_path)) == 1
    finally:
        kill(child)
    trace.save(tmp_path)
    assert os.listdir(tmp_path) == ["rank-0"]


def test_one_recorders_failure_costs_the_others_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run = Run()
    recorders = [run.trace(tmp_path / "a"), run.trace(tmp_path / "b"), run.trace()]
    moments = Moments(run.sampler, burn_in=3, thin=2)
    run.until(6)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        run.until(7)
    run.until(11)
    assert [trace.steps for trace in recorders] == [[5, 7, 9, 11]] * 3 and len(moments) == 4


ACTIONS = st.tuples(
    st.sampled_from(["record", "record", "checkpoint", "resume", "save", "delete", "cut", "flip", "tail"]),
    st.integers(0, 11),
)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(ACTIONS, min_size=3, max_size=8), st.sampled_from([None, 4]))
def test_whatever_happens_the_draws_are_right_and_a_loss_is_told(actions, max_draws):
    """The oracle is the same run, unbroken, in memory."""
    with tempfile.TemporaryDirectory() as root, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        directory = Path(root, "first")
        run = Run()
        furthest = 9
        is_damaged = False
        trace = recorded(furthest, directory, run, max_draws=max_draws)
        checkpoint = run.save()
        try:
            for index, (action, number) in enumerate(actions):
                files = sorted((directory / "rank-0").glob("[!.]*"))
                file = files[number % len(files)]
                if action == "record":
                    furthest = max(furthest, run.until(run.sampler.step_count + number).sampler.step_count)
                elif action == "checkpoint":
                    checkpoint = run.save()
                elif action in ("resume", "save"):
                    if action == "save":
                        trace.save(directory := Path(root, str(index)))
                    run = Run(init=1).load(checkpoint)
                    trace = run.trace(directory, max_draws=max_draws)
                else:
                    is_damaged = True
                    damage(action, file, number)
            loaded = Trace.load(directory)
            draws = flat(loaded) if len(loaded) else None
        except (ValueError, FileNotFoundError, FileExistsError) as error:
            assert is_damaged and root in str(error)
            return
    unbroken = Run()
    whole = recorded(furthest, run=unbroken, max_draws=max_draws)
    assert all(torch.equal(draws[:, i], unbroken.path[step]) for i, step in enumerate(loaded.steps))
    said = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    assert is_damaged or not said
    assert loaded.steps == whole.steps or any("missing" in message for message in said)


def damage(kind, file, number):
    content = bytearray(file.read_bytes())
    if kind == "flip" and content:
        content[number * (len(content) - 1) // 11] ^= 1
    file.write_bytes(content[: len(content) * number // 12] if kind == "cut" else content)
    doomed = {"delete": [file], "tail": sorted(file.parent.glob("draw-*"))[number % 3 :]}
    for path in doomed.get(kind, []):
        path.unlink()


@pytest.mark.parametrize("kind", [Trace, Moments])
@pytest.mark.parametrize("resumes", [False, True])
def test_draws_of_another_num_data_are_reported_once(kind, resumes):
    sampler = PNSGLD([torch.zeros(2, requires_grad=True)], 0.1, num_data=5, fused=False)
    recorder = kind(sampler, burn_in=1)
    walk(sampler, 1)
    sampler.num_data = 10  # there is no draw yet
    walk(sampler, 2)
    sampler.num_data = 20
    if resumes:
        state = recorder.state_dict()
        recorder = kind(sampler)
        recorder.load_state_dict(state)
    with pytest.warns(UserWarning, match=f"from 10 to 20.*{kind.__name__}") as caught:
        walk(sampler, 3)
    assert len(caught) == 1


def test_buffers_that_a_bad_batch_has_spoilt_are_reported_once():
    run = Run()
    run.model.register_buffer("mask", torch.tensor([0, -torch.inf]))
    trace = recorded(7, run=run)
    run.model(torch.full((4, 2), torch.nan))
    with pytest.warns(UserWarning, match=r"\['1.running_mean', '1.running_var'\].*step 9") as caught:
        run.until(13)
    assert len(caught) == 1 and trace[:2].predictions(torch.ones(1, 2), feasible="project").isfinite().all()


@pytest.mark.parametrize("where", ["directory", "save", "state_dict"])
def test_a_stored_trace_knows_its_backbone(tmp_path, where):
    model = nn.Sequential(nn.Linear(40, 40).requires_grad_(False), nn.Linear(40, 1))
    sampler = PNSGLD(model[1].parameters(), 0.1, num_data=1, fused=False)
    x = torch.ones(1, 40)
    trace = Trace(sampler, model, directory=tmp_path if where == "directory" else None)
    walk(sampler, 3)
    if where == "save":
        trace.save(tmp_path)
    if where == "state_dict":
        trace.load_state_dict(trace.state_dict())
    loaded = trace if where == "state_dict" else Trace.load(tmp_path)
    other = nn.Sequential(nn.Linear(40, 40), nn.Linear(40, 1))
    with pytest.warns(UserWarning, match=r"\['0.weight', '0.bias'\].*another backbone"):
        loaded.predict(x, model=other)
    other[0].load_state_dict(model[0].state_dict())
    loaded.predict(x, model=other)
    other[0].weight.data[0, 1] += 0.1  # between the entries that the fingerprint holds
    with pytest.warns(UserWarning, match=r"\['0.weight'\].*another backbone"):
        loaded.predict(x, model=other)
    other[0].load_state_dict(model[0].state_dict())
    loaded.predict(x.bfloat16(), model=other.bfloat16())

import copy
import functools
import io
import itertools
import os
import stat
import types

import pytest
import torch

from tests.draws import trace_of
from tests.helpers import slow_except
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, Trace, _memory, constraints
from torch_pnsgld.trace.storage import _capacity

from .runs import Ball, Run, assert_same, contents, make_model, recorded


def through_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumed(run, trace, checkpoint, order=(0, 1, 2)):
    holders = [*run.parts[:2], trace, *run.parts[2:]]
    for index in (*order, *range(3, len(holders))):
        holders[index].load_state_dict(checkpoint[index])
    return trace


def saved(run, trace):
    return through_file([holder.state_dict() for holder in (*run.parts[:2], trace, *run.parts[2:])])


def start(run, directory, max_draws):
    return run.until(2).trace(directory, max_draws=max_draws)  # the burn-in counts from step 2


@functools.cache
def unbroken(max_draws, cycle):
    run = Run(cycle=cycle)
    trace = start(run, None, max_draws)
    run.until(33)
    return trace


PLACES = ["memory", "disk", "memory, then disk"]
SAVES = list(zip([2, 3, 9, 10, 14, 19], itertools.permutations(range(3)), strict=True))
# A run that thins and explores meets every save in every place. A plain one meets each save once.
THINNED = [(where, *save, 3, 8) for where in PLACES for save in SAVES]
PLAIN = [(where, *save, None, None) for where, save in zip(2 * PLACES, SAVES, strict=True)]


@pytest.mark.parametrize(
    ("where", "saved_at", "order", "max_draws", "cycle"), slow_except(THINNED + PLAIN, *THINNED)
)
def test_a_checkpoint_resumes_with_no_gap_or_repeat(tmp_path, where, saved_at, order, max_draws, cycle):
    first = Run(cycle=cycle)
    whole = unbroken(max_draws, cycle)
    trace = start(first, tmp_path if where == "disk" else None, max_draws)
    checkpoint = saved(first.until(saved_at), trace)
    first.until(saved_at + 4)
    run = Run(seed=0 if where == "disk" else 5, init=7, cycle=cycle)
    trace = resumed(
        run, run.trace(None if where == "memory" else tmp_path, max_draws=max_draws), checkpoint, order
    )
    run.until(33)
    assert_same(trace, whole)
    # The later draws have BatchNorm statistics from other batches than in the unbroken run.
    if count := sum(step <= saved_at for step in whole.steps):
        x = torch.randn(3, 2)
        torch.testing.assert_close(*(t[:count].predictions(x, feasible="project") for t in (trace, whole)))
    if where != "memory":
        assert_same(Trace.load(tmp_path), whole)


def test_a_directory_may_be_opened_between_loading_the_sampler_and_the_model(tmp_path):
    first = Run()
    run = Run(init=7)
    checkpoint = saved(first, recorded(9, tmp_path, first))
    run.sampler.load_state_dict(checkpoint[1])
    trace = resumed(run, run.trace(tmp_path), checkpoint, (2, 0))
    run.until(15)
    assert_same(trace, recorded(15))


def test_a_state_survives_being_loaded_and_saved_again_and_keeps_a_users_constraint():
    run = Run(constraint=Ball(2.2))
    trace = recorded(10, run=run, max_draws=4)
    for _ in range(2):
        checkpoint = saved(run, trace)
        run = Run(init=3, constraint=Ball(2.2))
        trace = resumed(run, Trace(run.sampler, run.model), checkpoint)
    run.until(21)
    whole = recorded(21, run=Run(constraint=Ball(2.2)), max_draws=4)
    assert_same(trace, whole)
    torch.testing.assert_close(trace.feasible("project"), whole.feasible("project"))


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("saved_at", [3, 6, 8])
def test_no_draw_is_taken_while_the_sampler_adapts(tmp_path, on_disk, saved_at):
    def start(directory):
        run = Run()
        run.parts[1] = run.sampler = AdaptivePNSGLD(
            run.model.parameters(), num_data=20, adapt_steps=6, seed=0, fused=False
        )
        return run, run.trace(directory, burn_in=0, thin=1)

    (first, trace), (unbroken, whole) = start(tmp_path if on_disk else None), start(None)
    checkpoint = saved(first.until(saved_at), trace)
    run, trace = start(tmp_path if on_disk else None)
    resumed(run, trace, checkpoint)
    run.until(10), unbroken.until(10)
    assert trace.steps == [7, 8, 9, 10]
    assert_same(trace, whole)


def test_a_state_that_does_not_fit_changes_nothing(tmp_path):
    trace = recorded(9)
    state = recorded(13).state_dict()
    other = PNSGLD([torch.zeros(2, requires_grad=True)], 0.1, num_data=1, fused=False)
    cut = copy.deepcopy(state)
    cut["draws"][-1]["iterates"][0] = torch.zeros(1, 3)
    for target, given, words in [
        (Trace(other), state, "another run"),
        (trace, Run().sampler.state_dict(), "must come from Trace.state_dict"),
        (trace, {**state, "format_version": 99}, "Upgrade"),
        (trace, cut, "damaged"),
        (trace, recorded(9, tmp_path / "a").state_dict(), "does not hold its draws"),
        (Run().trace(tmp_path / "b"), recorded(9, tmp_path / "c").state_dict(), "directory=.*c'"),
    ]:
        with pytest.raises(ValueError, match=words):
            target.load_state_dict(given)
    assert_same(trace, recorded(9))
    with pytest.raises(FileExistsError, match="not those of the state_dict"):
        Run().trace(tmp_path / "a").load_state_dict(state)


def test_a_sampler_that_was_not_loaded_is_noticed():
    state = recorded(9).state_dict()
    run = Run(seed=1)
    trace = run.trace()
    trace.load_state_dict(state)
    with pytest.raises(ValueError, match="Load the sampler's state_dict"):
        run.until(1)
    assert_same(trace, recorded(9))
    run = Run()
    (trace := run.trace()).load_state_dict(state)
    with pytest.warns(UserWarning, match="saved at step 9, but the sampler is at step 0"):
        run.until(1)


def test_a_saved_trace_loads_and_goes_on(tmp_path):
    run = Run()
    x = torch.randn(3, 2)
    trace = recorded(20, run=run, max_draws=4)
    trace.save(tmp_path / "new" / "draws")
    loaded = Trace.load(tmp_path / "new" / "draws", make_model())
    assert_same(loaded, trace)
    torch.testing.assert_close(*(t.predictions(x, feasible="reflect") for t in (loaded, trace)))
    trace = recorded(41, tmp_path / "new" / "draws", Run(init=3).load(run.save()), max_draws=4)
    assert_same(trace, recorded(41, max_draws=4))


def test_saving_keeps_what_sample_measured(tmp_path):
    x = torch.randn(2, 9, 3)
    lp = torch.randn(2, 9)
    report = types.SimpleNamespace(warnings=["From the warm-up."])
    trace = Trace._from_flat(x, {"x": (3,)}, Ball(1.5), report=report, sample_stats={"lp": lp})
    trace.save(tmp_path / "a")
    Trace.load(tmp_path / "a").save(tmp_path / "b")
    other = trace_of({"x": torch.zeros(2, 1, 3)})
    other.load_state_dict(through_file(trace.state_dict()))
    for loaded in (Trace.load(tmp_path / "b"), other):
        assert_same(loaded, trace)
        assert loaded.to_arviz().sample_stats["lp"].values.tolist() == lp.tolist()
        assert loaded.summary(show=False).warnings[0] == "From the warm-up."


def test_saving_is_whole_or_absent_and_overwrites_nothing(tmp_path, monkeypatch):
    trace = recorded(11)
    calls = itertools.count()
    replace = os.replace

    def failing(*paths):
        if next(calls) == 4:
            raise OSError("No space left on device")
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(OSError, match="No space"):
            trace.save(tmp_path)
    assert not list(tmp_path.iterdir())
    trace.save(tmp_path)
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / "rank-0"):
        with pytest.raises(FileExistsError, match="holds a trace"):
            recorded(7).save(path)
    assert contents(tmp_path) == before


@pytest.mark.skipif(os.name != "posix", reason="a folder cannot be synced")
def test_the_folder_is_synced_after_each_rename(tmp_path, monkeypatch):
    events = []
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), events.append("r")))
    monkeypatch.setattr(
        os, "fsync", lambda fd: events.append("d" if stat.S_ISDIR(os.fstat(fd).st_mode) else "f")
    )
    recorded(9, tmp_path)
    assert "".join(events).count("frd") == events.count("r") >= 4


@pytest.mark.parametrize(
    ("options", "warns_at"), [({}, 24), ({"max_draws": 500}, 24), ({"max_draws": 40}, None)]
)
def test_draws_that_will_not_fit_in_memory_are_reported_early_and_once(monkeypatch, options, warns_at):
    x = torch.zeros(25_000, requires_grad=True)
    seen = []
    monkeypatch.setattr(_capacity, "_BYTES_BETWEEN_CHECKS", 1)
    monkeypatch.setattr(_capacity, "free_memory", lambda held: 10**7 - held)  # room for 100 draws
    monkeypatch.setattr(_capacity, "warn", lambda message: seen.append((sampler.step_count, message)))
    x.grad, sampler = torch.zeros_like(x), PNSGLD([x], 0.1, num_data=1, fused=False)
    trace = Trace(sampler, **options)
    for _ in range(60):
        sampler.step()
    assert [step for step, _ in seen] == [warns_at] * bool(warns_at) and len(trace) >= 20
    assert all("max_draws=24" in message and "directory" in message for _, message in seen)


def test_free_memory_respects_a_containers_limit(monkeypatch):
    files = {
        "/proc/self/status": "VmSize:\t9000 kB\nVmRSS:\t1000 kB\n",
        "/proc/meminfo": "MemAvailable:   8000 kB\n",
        "/proc/self/cgroup": "0::/job/step\n",
        "/sys/fs/cgroup/job/step/memory.max": "max\n",
    }
    monkeypatch.setattr(_memory, "_text", lambda path: files.get(str(path), ""))
    assert _memory.free_memory(0) == 8000 * 1024
    files["/sys/fs/cgroup/job/memory.max"] = f"{3000 * 1024}\n"
    assert _memory.free_memory(0) == 2000 * 1024


def test_draws_share_a_buffer_that_does_not_change():
    run = Run(constraint=constraints.Box())
    run.model.register_buffer("table", torch.randn(10_000))
    file = io.BytesIO()
    torch.save(recorded(30, run=run).state_dict(), file)
    assert len(file.getvalue()) < 3 * run.model.table.nbytes

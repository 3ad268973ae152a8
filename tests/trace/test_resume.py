import errno
import functools
import itertools
import os
import pickle
import warnings
from pathlib import Path

import pytest
import torch

from tests.helpers import slow_except
from torch_pnsgld import Trace, constraints

from .runs import Ball, Run, assert_same, contents, flat, recorded


class Kill(BaseException):
    pass


def stopped(directory, saved_at, stopped_at, run=None, **options):
    run = run or Run()
    recorded(saved_at, directory, run, **options)
    checkpoint = run.save()
    run.until(stopped_at)
    return checkpoint


@functools.cache
def unbroken(max_draws, cycle):
    return recorded(41, run=Run(cycle=cycle), max_draws=max_draws)


STOPS = [(0, 9), (2, 3), (2, 9), (9, 9), (10, 10), (14, 29)]
# A run that thins and explores meets every stop in both orders. The simpler ones take the orders in turn.
EXPLORING = [(*stop, 3, 8, loads_first) for stop in STOPS for loads_first in (True, False)]
PLAIN = [(*stop, None, None, index % 2 == 0) for index, stop in enumerate(STOPS)]
THINNED = [(*stop, 3, None, index % 2 == 1) for index, stop in enumerate(STOPS)]


@pytest.mark.parametrize(
    ("saved_at", "stopped_at", "max_draws", "cycle", "loads_first"),
    slow_except(EXPLORING + PLAIN + THINNED, *EXPLORING),
)
def test_a_resumed_run_has_no_gap_or_repeat(tmp_path, saved_at, stopped_at, max_draws, cycle, loads_first):
    checkpoint = stopped(tmp_path, saved_at, stopped_at, Run(cycle=cycle), max_draws=max_draws)
    run = Run(init=7, cycle=cycle)
    if loads_first:
        run.load(checkpoint)
    trace = run.trace(tmp_path, max_draws=max_draws)
    (run if loads_first else run.load(checkpoint)).until(41)
    whole = unbroken(max_draws, cycle)
    assert_same(trace, whole)
    assert_same(Trace.load(tmp_path), whole)
    assert len(list(tmp_path.rglob("draw-*"))) == len(whole)


def test_another_path_from_an_old_checkpoint_sets_the_later_draws_aside(tmp_path):
    first = Run()
    old = stopped(tmp_path, 8, 16, first)
    latest = first.save()
    before = contents(tmp_path)
    second = Run(data=1).load(old)
    with pytest.warns(UserWarning, match="moved to .*abandoned-0"):
        recorded(12, tmp_path, second)
    expected = [first.path[5], first.path[7], second.path[9], second.path[11]]
    assert torch.equal(flat(Trace.load(tmp_path)), torch.stack(expected, dim=1))
    assert {v for path, v in before.items() if "draw-" in path.name} <= set(contents(tmp_path).values())
    with pytest.raises(FileExistsError, match="end at step 11"):
        Run().load(latest).trace(tmp_path)


@pytest.mark.parametrize(
    ("other", "lead", "options", "words"),
    [
        ({"seed": 1}, 0, {}, "seed is 0, not 1"),
        ({"init": 1}, 0, {}, "other weights or settings"),
        ({"lr": 0.01}, 0, {}, "other weights or settings"),
        ({"constraint": constraints.L2Ball(3.0)}, 0, {}, "another constraint"),
        ({}, 0, {"thin": 3}, "thin=2"),
        ({}, 0, {"burn_in": 9}, "burn_in=3"),
        ({"data": 1}, 0, {}, "draw at step 5"),
        ({"data": 1}, 0, {"max_draws": 1}, "draw at step 5"),
        ({"data": 1}, 6, {}, "draw at step 7"),
        ({"data": 1}, 7, {}, "weights at step 7"),
        ({"data": 1}, 8, {}, "weights at step 8"),
        ({"data": 1}, 20, {}, "end at step 11"),
    ],
)
def test_another_run_is_refused_and_changes_nothing(tmp_path, other, lead, options, words):
    stopped(tmp_path, 8, 12)
    before = contents(tmp_path)
    run = Run(**other).until(lead)
    with pytest.raises(FileExistsError, match=words):
        recorded(lead + 2, tmp_path, run, **options)
        run.save()
        run.until(30)
    assert contents(tmp_path) == before


def test_two_runs_that_start_together_do_not_mix(tmp_path):
    first = Run(seed=1)
    second = Run(seed=2)
    recorded(2, tmp_path, first)
    trace = recorded(9, tmp_path, second)
    with pytest.raises(FileExistsError, match="Another run has started"):
        first.until(9)
    assert_same(Trace.load(tmp_path), trace)


def test_a_second_trace_on_the_same_sampler_takes_over(tmp_path):
    run = Run()
    recorded(8, tmp_path, run)
    assert_same(recorded(15, tmp_path, run), recorded(15))
    assert not list(tmp_path.rglob("abandoned-*"))


def test_a_pickled_sampler_resumes_with_its_own_constraint(tmp_path):
    run = Run(constraint=Ball())
    recorded(8, tmp_path, run)
    saved = pickle.dumps(run)
    run.until(12)
    trace = recorded(15, tmp_path, pickle.loads(saved))
    whole = recorded(15, run=Run(constraint=Ball()))
    torch.testing.assert_close(trace.feasible("project"), whole.feasible("project"))


@pytest.mark.slow
def test_a_kill_before_any_change_to_the_disk_loses_no_completed_draw(tmp_path, monkeypatch):
    whole = recorded(21, max_draws=3)
    for moment in itertools.count():
        directory = tmp_path / str(moment)
        run = Run()
        calls = itertools.count()
        trace = run.trace(directory, max_draws=3)
        checkpoint = run.save()

        def dying(function, calls=calls, moment=moment):
            def call(*args, **kwargs):
                if next(calls) >= moment:  # no clean-up runs either
                    raise Kill
                return function(*args, **kwargs)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", dying(os.replace))
            patch.setattr(Path, "unlink", dying(Path.unlink))
            try:
                for step in range(4, 22, 4):
                    checkpoint = run.until(step).save()
                break
            except Kill:
                pass
        if len(trace):
            assert_same(Trace.load(directory), trace)
        recorded(21, directory, Run().load(checkpoint), max_draws=3)
        assert_same(Trace.load(directory), whole)
        assert len(list(directory.rglob("*draw-*"))) == len(whole)
    assert moment > 8


@pytest.mark.parametrize("then", ["go on", "close", "resume"])
@pytest.mark.parametrize("full_at", [5, 9])
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, then, full_at):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run = Run()
    trace = recorded(full_at - 1, tmp_path, run)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=f"step {full_at}.*No space.*Earlier draws are safe") as caught:
            run.until(20)
        with pytest.raises(OSError, match="No space"):
            run.sampler.step()
        checkpoint = run.save()
    assert caught.value.errno == errno.ENOSPC and run.sampler.step_count == full_at
    assert Trace.load(tmp_path).steps == list(range(5, full_at, 2)) and not list(tmp_path.rglob("*.partial"))
    if then == "close":
        trace.close()
    elif then == "go on":
        run.until(13)
    else:
        recorded(13, tmp_path, Run().load(checkpoint))
    assert_same(Trace.load(tmp_path), recorded(full_at if then == "close" else 13))


@pytest.mark.parametrize("saved_at", [8, 11])
def test_a_damaged_last_draw_is_written_again(tmp_path, saved_at):
    checkpoint = stopped(tmp_path, saved_at, 12)
    max(tmp_path.rglob("draw-*")).write_bytes(b"")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing or damaged")
        recorded(15, tmp_path, Run().load(checkpoint))
    assert_same(Trace.load(tmp_path), recorded(15))


@pytest.mark.parametrize("options", [{"keep_feasible": True, "momentum": 0.5}, {"noise": "averaged"}])
@pytest.mark.parametrize("saved_at", [8, 9])
def test_resuming_a_sampler_that_has_state(tmp_path, options, saved_at):
    checkpoint = stopped(tmp_path, saved_at, 12, Run(**options))
    resumed = recorded(17, tmp_path, Run(seed=3, init=3, **options).load(checkpoint))
    assert_same(resumed, recorded(17, run=Run(**options)))

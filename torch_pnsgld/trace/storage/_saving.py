"""Copying draws to a directory, and to and from a `state_dict`. docs/draws.md describes both formats."""

import copy
import dataclasses
import functools
import os
import reprlib
import shutil
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..._stacked import map_tensors
from .._layout import Layout
from . import _files
from ._description import describe_layout, rebuild_layout
from ._folder import HEADER, Folder, announce, write_tally
from ._lock import LOCK, locked, remove_dead_saves
from ._memory import Checkpoint, Memory, Run
from ._resuming import as_path, has_other_ranks, rank_and_ranks
from ._source import Draw, Key, Source

STATE_VERSION = 3


def save(source: Source, directory: Any) -> None:
    """Write a trace directory that appears whole or not at all."""
    _files.library()
    path = as_path(directory)
    rank, ranks = rank_and_ranks()
    target = path / f"rank-{rank}"
    is_filled = any(file.name != LOCK for file in target.glob("*"))
    if is_filled or (path / HEADER).exists() or has_other_ranks(path, ranks):
        raise FileExistsError(f"{path} holds a trace already, which is untouched. Choose a new directory.")
    unfinished = path / f".{target.name}.{os.getpid()}{_files.UNFINISHED}"
    remove_dead_saves(target)
    try:
        with locked(unfinished):
            copy_into(Folder(unfinished), source, dataclasses.replace(_run_of(source), ranks=ranks))
        (unfinished / LOCK).unlink(missing_ok=True)
        if target.exists():
            locked(target).close()  # no other process is about to record there
            (target / LOCK).unlink(missing_ok=True)
            target.rmdir()
        unfinished.rename(target)
    except BaseException:
        shutil.rmtree(unfinished, ignore_errors=True)
        raise
    _files.sync_folder(path)
    announce(target)


def copy_into(folder: Folder, source: Source, run: Run) -> None:
    """Fill a folder that holds no draws."""
    folder.begin(copy.deepcopy(run), source.layout)
    folder.stats = source.sample_stats()
    folder.warnings = source.warnings
    folder.stride = source.stride
    folder.continuation = dict(source.continuation)
    folder.start(source.layout)
    if source.fit is not None:
        folder.note_fit(source.fit)
    numbered = _numbered(source)
    write_tally(folder.path, numbered[-1].number + 1)
    for key, stored in zip(source.keys, numbered, strict=True):
        folder.write_draw(stored, source.read(key))
    for step, checkpoint in source.checkpoints.items():
        folder.note_checkpoint(step, checkpoint)


def pack(source: Source, step: int | None) -> dict[str, Any]:
    """Return tensors and plain values. The tensors are the source's own, which never change."""
    state = {
        "format_version": STATE_VERSION,
        "run": _run_of(source).facts(),
        "step": step,
        "directory": str(source.path) if isinstance(source, Folder) and source.keys else None,
        "layout": None,
    }
    if isinstance(source, Folder):
        return state
    state["stride"] = source.stride
    if source.fit is not None:
        state["fit"] = {"iterates": source.fit.iterates, "buffers": source.fit.buffers}
    state["checkpoints"] = [[step, *checkpoint] for step, checkpoint in source.checkpoints.items()]
    if source.keys:
        if source.is_on_disk:
            source.layout.require_room(len(source.keys), "Use a slice such as trace[::10], or trace.save.")
        facts, tensors = describe_layout(source.layout)
        state["layout"] = {**facts, "tensors": tensors}
        draws = [source.read(key) for key in source.keys]
        if any(group.kind and group.constraint is None for group in rebuild_layout(facts, tensors).groups):
            # A user's own constraint cannot be stored, so its verdicts are.
            draws = [draw._replace(inside=source.flags(draw)) for draw in draws]
        pairs = zip(_numbered(source), draws, strict=True)
        state["draws"] = [{**key._asdict(), **draw._asdict()} for key, draw in pairs]
        state["stats"] = source.sample_stats()
        state["warnings"] = list(source.warnings)
        state["continuation"] = dict(source.continuation)
    return state


def unpack(state: Any, source: Source, live: Layout) -> tuple[Memory, int | None]:
    """Read what `pack` returned, for a trace of `source` whose tensors are `live`. Raise if it does not fit.

    Return its draws, which are none if they are in a directory, and the step if it was still recording.
    """
    if not isinstance(state, Mapping) or not {"format_version", "run", "layout"} <= state.keys():
        raise ValueError(f"state_dict must come from Trace.state_dict(), got {reprlib.repr(state)}.")
    _files.check_version("state_dict", state["format_version"], STATE_VERSION)
    store = Memory(live)
    try:
        store.run = Run.from_facts(state["run"])
        store.stride = state.get("stride", 1)
        store.checkpoints = {step: Checkpoint(*rest) for step, *rest in state.get("checkpoints", ())}
        if state["layout"] is not None:
            _unpack_draws(store, state, live)
        if "fit" in state:  # since version 3
            fit = (list(state["fit"]["iterates"]), dict(state["fit"]["buffers"]))
            store.fit = Draw(*map_tensors(lambda tensor: tensor.detach().to("cpu", copy=True), fit))
        _check_directory(source, store, state["directory"])
        return store, state["step"]
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"state_dict is incomplete or damaged ({error!r}). Nothing has changed.") from error


def _check_directory(source: Source, saved: Memory, directory: str | None) -> None:
    """Raise if the state's draws are in a directory, and `source` is not that one, nor a copy of it."""
    filled = source if isinstance(source, Folder) and source.keys else None
    if directory is not None and not (filled and filled.run.seed == saved.run.seed):
        raise ValueError(
            f"The state_dict does not hold its draws: they were written to {directory}. Make the Trace "
            f"with directory={os.path.dirname(directory)!r}, or with the place that it has moved to."
        )
    if filled and saved.keys and filled.run.token != saved.run.token:
        raise FileExistsError(
            f"{filled.path.parent} holds draws that are not those of the state_dict. They have not been "
            "touched. Make the Trace with a new directory."
        )


def _unpack_draws(store: Memory, state: Mapping[str, Any], live: Layout) -> None:
    @functools.cache  # by identity: what the draws shared, they still share
    def own(tensor: Tensor) -> Tensor:
        return tensor.detach().to("cpu", copy=True)

    layout = rebuild_layout(state["layout"], {name: own(t) for name, t in state["layout"]["tensors"].items()})
    difference = f"{layout.chains} chain(s), not {live.chains}" if layout.chains != live.chains else None
    difference = difference or live.difference(layout)
    if difference:
        raise ValueError(f"state_dict is of another run: it has {difference}. Nothing has changed.")
    layout.unsampled = copy.deepcopy(state["layout"].get("unsampled", layout.unsampled))  # in version 1
    layout.complete_from(live)
    layout.require_room(len(state["draws"]), "Open the file with torch.load(mmap=True).")
    store.start(layout)
    for draw in state["draws"]:
        copied = Draw(*map_tensors(own, (list(draw["iterates"]), dict(draw["buffers"]), draw["inside"])))
        if [x.shape for x in copied.iterates] != [(layout.chains, group.size) for group in layout.groups]:
            raise TypeError(f"the draw of step {draw['step']} has the wrong shape")
        store.append(Key(draw["number"], draw["step"]), copied)
    store.stats = map_tensors(own, dict(state["stats"]))
    store.warnings = list(state["warnings"])
    store.continuation = map_tensors(own, state.get("continuation", {}))  # since version 2


def _run_of(source: Source) -> Run:
    return source.run if isinstance(source, Memory) else Run()


def _numbered(source: Source) -> list[Key]:
    """Draws that no sampler can go on from are numbered afresh, so that none seems to be missing."""
    is_run = isinstance(source, Memory)
    return source.keys if is_run else [Key(i, key.step) for i, key in enumerate(source.keys)]

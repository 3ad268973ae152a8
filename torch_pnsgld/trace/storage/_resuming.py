"""Whether a sampler may write to a directory: it must be free, or hold this very run."""

import dataclasses
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import Tensor

from ...optimizer import Sampler
from ...step import is_dtensor
from .._layout import Layout, fingerprint
from . import _files
from ._folder import HEADER, Folder, draw_files, rank_folders
from ._lock import remove_dead_saves
from ._memory import DrawSchedule, Run
from ._source import agree

_SETTINGS = ("lr", "num_data", "delta", "momentum", "weight_decay", "temperature")


def is_sharded(sampler: Sampler) -> bool:
    return any(is_dtensor(param) for group in sampler.param_groups for param in group["params"])


def digest(sampler: Sampler, *, settings: bool = False) -> str:
    """Sum up the weights without talking to other ranks. Shards are left out: their cut may change."""
    facts: list[Any] = []
    for group in sampler.param_groups:
        # Every step moves all the entries, so a few of them will do.
        facts += [fingerprint(p) for p in group["params"] if p.requires_grad and not is_dtensor(p)]
        if settings:
            facts += [float(group.get(name) or 0) for name in _SETTINGS]
            facts += [group.get("noise"), type(group["skew"]).__name__]
            if group.get("wall") == "reflect":
                facts.append("reflect")
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def new_run(sampler: Sampler, schedule: DrawSchedule) -> Run:
    return Run(sampler.param_groups[0]["seed"], rank_and_ranks()[1], digest(sampler, settings=True), schedule)


def as_path(directory: Any) -> Path:
    if not isinstance(directory, str | os.PathLike) or directory == "":
        raise TypeError(f"directory must be a path, got {directory!r}.")
    path = Path(directory).expanduser().resolve()  # the script may change its working directory later
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"directory must be a folder, but {path} is a file.")
    return path


def has_other_ranks(path: Path, ranks: int) -> bool:
    """Say whether the directory holds draws of a run with another number of ranks."""
    filled = [folder for folder in rank_folders(path) if draw_files(folder)]
    return any(_files.read_facts(folder / HEADER)["ranks"] != ranks for folder in filled)


def open_folder(directory: Any, sampler: Sampler, layout: Layout, schedule: DrawSchedule) -> Folder:
    """Return this rank's folder, after the checks that need not wait for a checkpoint to be loaded."""
    _files.library()
    path = as_path(directory)
    rank, ranks = rank_and_ranks()
    if (path / HEADER).exists():
        raise FileExistsError(f"{path} is one rank's folder of a trace. To resume, pass {path.parent}.")
    folder = Folder(path / f"rank-{rank}")
    if folder.keys:
        _adopt(folder, sampler, layout, schedule)
        if sampler.step_count not in folder.checkpoints:  # the weights may not have been loaded yet
            _check_gap(folder, sampler.step_count)
    elif has_other_ranks(path, ranks):
        raise refusal(folder, f"it was not written by {ranks} rank(s)")
    else:
        folder.layout = layout
    _files.make_folder(path)
    tempfile.TemporaryFile(dir=path).close()  # fail now, not after the burn-in
    remove_dead_saves(folder.path)
    return folder


def begin_writing(
    folder: Folder, sampler: Sampler, layout: Layout, schedule: DrawSchedule, iterates: list[Tensor]
) -> tuple[DrawSchedule, bool]:
    """Call it before the first step. Return the folder's schedule, and whether this is surely its run."""
    folder.scan()
    step = sampler.step_count
    run = folder.run
    is_sure = True
    has_begun = run.seed == sampler.param_groups[0]["seed"] and run.schedule.start < step
    if folder.keys:
        _adopt(folder, sampler, layout, schedule)
        if step == run.schedule.start and run.schedule.burn_in != schedule.burn_in:
            raise refusal(folder, f"it has burn_in={run.schedule.burn_in}, not {schedule.burn_in}")
        is_sure = _recognize(folder, sampler, layout, iterates)
        run.schedule.max_draws = schedule.max_draws
    elif has_begun and _matches_checkpoint(folder, sampler) is not False:
        run.schedule = dataclasses.replace(schedule, start=run.schedule.start)  # stopped during its burn-in
    else:
        schedule = dataclasses.replace(schedule, start=min(schedule.start, step))
        run = new_run(sampler, schedule)
    folder.begin(run, layout)
    return run.schedule, is_sure


def refusal(folder: Folder, reason: str) -> FileExistsError:
    return FileExistsError(
        f"{folder.path.parent} holds the draws of another run: {reason}. They have not been touched. Choose "
        "a new directory; or, to resume that run, load its sampler before making the Trace, and its model "
        "before the first step."
    )


def _adopt(folder: Folder, sampler: Sampler, layout: Layout, schedule: DrawSchedule) -> None:
    """Raise unless the folder's facts are the sampler's. Then fill in what could not be stored."""
    seed = sampler.param_groups[0]["seed"]
    if folder.run.seed != seed:
        raise refusal(folder, f"its seed is {folder.run.seed}, not {seed}")
    if folder.layout.chains != layout.chains:
        raise refusal(folder, f"it has {folder.layout.chains} chain(s), not {layout.chains}")
    difference = layout.difference(folder.layout)
    if difference:
        raise refusal(folder, f"it has {difference}")
    if folder.run.schedule.thin != schedule.thin:
        raise refusal(folder, f"it has thin={folder.run.schedule.thin}, not {schedule.thin}")
    folder.layout.unsampled = folder.layout.unsampled or layout.unsampled  # format 2 has none
    folder.layout.complete_from(layout)


def _recognize(folder: Folder, sampler: Sampler, layout: Layout, iterates: list[Tensor]) -> bool:
    """Raise if the sampler's state is not of the folder's run. Return whether it surely is.

    A sampler that is not sure to be may go on only as long as it repeats the stored draws.
    """
    step = sampler.step_count
    schedule = folder.run.schedule
    key = next((key for key in folder.keys if key.step == step), None)
    matches = agree(folder.read(key).iterates, iterates) if key else _matches_checkpoint(folder, sampler)
    if matches and step > schedule.start:
        return True
    if step == schedule.start and digest(sampler, settings=True) != folder.run.origin:
        raise refusal(folder, "it started from other weights or settings")
    if matches is False:
        raise refusal(folder, f"its weights at step {step} were not this sampler's")
    if not folder.layout.has_constraints_of(layout):
        raise refusal(folder, "it has another constraint")
    _check_gap(folder, step)
    return False


def _check_gap(folder: Folder, step: int) -> None:
    schedule = folder.run.schedule
    last = folder.keys[-1]
    passed_over = schedule.due_until(step - 1) - schedule.due_until(last.step)
    if not schedule.explores and passed_over >= folder.stride:
        raise refusal(folder, f"its draws end at step {last.step}, and this sampler is at step {step}")


def _matches_checkpoint(folder: Folder, sampler: Sampler) -> bool | None:
    """Say whether the checkpoint saved at this step had these weights, or None if none is known."""
    checkpoint = folder.checkpoints.get(sampler.step_count)
    return None if checkpoint is None else checkpoint.digest == digest(sampler)


def rank_and_ranks() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    # torchrun sets these before a process group exists.
    rank = os.environ.get("RANK", "")
    ranks = os.environ.get("WORLD_SIZE", "")
    return (int(rank), int(ranks)) if rank.isdecimal() and ranks.isdecimal() else (0, 1)

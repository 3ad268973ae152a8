"""Whether a sampler may write to a directory: it must be free, or hold this very run."""

import dataclasses
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import Tensor

from ..optimizer import PNSGLD
from ..step._shards import is_dtensor
from . import _files
from ._disk import HEADER, Folder, Run, draw_files, rank_folders
from ._layout import Layout, sketch
from ._store import Plan, agree

_SETTINGS = ("lr", "num_data", "delta", "momentum", "weight_decay", "temperature")


def is_sharded(sampler: PNSGLD) -> bool:
    return any(is_dtensor(param) for group in sampler.param_groups for param in group["params"])


def digest(sampler: PNSGLD, *, settings: bool = False) -> str:
    """Sum up the weights without talking to other ranks. Shards are left out: their cut may change."""
    facts: list[Any] = []
    for group in sampler.param_groups:
        for param in group["params"]:
            if param.requires_grad and not is_dtensor(param):
                facts.append(sketch(param))  # every step moves all the entries
        if settings:
            facts += [float(group[name] or 0) for name in _SETTINGS]
            facts += [group["noise"], type(group["skew"]).__name__]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def as_path(directory: Any) -> Path:
    if not isinstance(directory, str | os.PathLike) or directory == "":
        raise TypeError(f"directory must be a path, got {directory!r}.")
    path = Path(directory).expanduser().resolve()  # the script may change its working directory later
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"directory must be a folder, but {path} is a file.")
    return path


def open_folder(directory: Any, sampler: PNSGLD, layout: Layout, plan: Plan) -> Folder:
    """Return this rank's folder, after the checks that need not wait for a checkpoint to be loaded."""
    _files.library()
    path, (rank, ranks) = as_path(directory), _rank_and_ranks()
    if (path / HEADER).exists():
        raise FileExistsError(f"{path} is one rank's folder of a trace. To resume, pass {path.parent}.")
    folder = Folder(path / f"rank-{rank}")
    if folder.keys:
        _check_facts(folder, sampler, layout, plan)
        _complete(folder, layout)
        if sampler.step_count and not is_sharded(sampler):
            _recognize(folder, sampler, layout, sampler.iterates())
    else:
        for other in rank_folders(path):
            if (
                other != folder.path
                and draw_files(other)
                and _files.read_facts(other / HEADER)["ranks"] != ranks
            ):
                raise refusal(folder, f"it was not written by {ranks} rank(s)")
    path.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path).close()  # fail now, not after the burn-in
    return folder


def claim(
    folder: Folder, sampler: PNSGLD, layout: Layout, plan: Plan, iterates: list[Tensor]
) -> tuple[Plan, bool]:
    """Take the folder, before the first step. Return its plan, and whether the sampler is surely its run."""
    folder.scan()
    seed, step, run = sampler.param_groups[0]["seed"], sampler.step_count, folder.run
    is_sure = True
    if run is not None and folder.keys:
        _check_facts(folder, sampler, layout, plan)
        if step == run.plan.start and run.plan.burn_in != plan.burn_in:
            raise refusal(folder, f"it has burn_in={run.plan.burn_in}, not {plan.burn_in}")
        is_sure = _recognize(folder, sampler, layout, iterates)
        run.plan.max_draws = plan.max_draws
        _complete(folder, layout)
    elif (
        run is not None
        and run.seed == seed
        and run.plan.start < step
        and _has_mark(folder, sampler) is not False
    ):
        run.plan = dataclasses.replace(plan, start=run.plan.start)  # it was stopped during its burn-in
    else:
        plan = dataclasses.replace(plan, start=min(plan.start, step))
        run = Run(seed, _rank_and_ranks()[1], digest(sampler, settings=True), plan)
    folder.begin(run, layout)
    return run.plan, is_sure


def refusal(folder: Folder, reason: str) -> FileExistsError:
    return FileExistsError(
        f"{folder.path.parent} holds the draws of another run: {reason}. They have not been touched. Choose "
        "a new directory; or, to resume that run, load its model and sampler before making the Trace."
    )


def _check_facts(folder: Folder, sampler: PNSGLD, layout: Layout, plan: Plan) -> None:
    assert folder.run is not None and folder.layout is not None
    if folder.run.seed != (seed := sampler.param_groups[0]["seed"]):
        raise refusal(folder, f"its seed is {folder.run.seed}, not {seed}")
    if folder.layout.chains != layout.chains:
        raise refusal(folder, f"it has {folder.layout.chains} chain(s), not {layout.chains}")
    if difference := layout.difference(folder.layout):
        raise refusal(folder, f"it has {difference}")
    if folder.run.plan.thin != plan.thin:
        raise refusal(folder, f"it has thin={folder.run.plan.thin}, not {plan.thin}")


def _recognize(folder: Folder, sampler: PNSGLD, layout: Layout, iterates: list[Tensor]) -> bool:
    """Raise if the sampler's state is not of the folder's run. Return whether it surely is.

    A sampler that is not sure to be may go on only as long as it repeats the stored draws.
    """
    assert folder.run is not None and folder.layout is not None
    step, plan, last = sampler.step_count, folder.run.plan, folder.keys[-1]
    key = next((key for key in folder.keys if key.step == step), None)
    matches = _has_mark(folder, sampler) if key is None else agree(folder.read(key).iterates, iterates)
    if matches and step > plan.start:
        return True
    if step == plan.start and digest(sampler, settings=True) != folder.run.origin:
        raise refusal(folder, "it started from other weights or settings")
    if matches is False:
        raise refusal(folder, f"its weights at step {step} were not this sampler's")
    if not folder.layout.has_constraints_of(layout):
        raise refusal(folder, "it has another constraint")
    if not plan.explores and plan.due_until(step - 1) - plan.due_until(last.step) >= folder.stride:
        raise refusal(folder, f"its draws end at step {last.step}, and this sampler is at step {step}")
    return False


def _complete(folder: Folder, layout: Layout) -> None:
    """Fill in, from the sampler, what could not be stored."""
    folder.described.unsampled = layout.unsampled
    for stored, live in zip(folder.described.blocks, layout.blocks, strict=True):
        if stored.constraint is None and stored.kind == live.kind:
            stored.constraint, stored.device = live.constraint, live.device


def _has_mark(folder: Folder, sampler: PNSGLD) -> bool | None:
    """Say whether the checkpoint saved at this step had these weights, or None if none is known."""
    mark = folder.marks.get(sampler.step_count)
    return None if mark is None else mark.digest == digest(sampler)


def _rank_and_ranks() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    rank, ranks = os.environ.get("RANK", ""), os.environ.get("WORLD_SIZE", "")  # torchrun sets them
    return (int(rank), int(ranks)) if rank.isdecimal() and ranks.isdecimal() else (0, 1)

"""Reading the folders of several ranks or runs as one set of chains."""

import dataclasses
import reprlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..._warnings import warn
from ...constraints import Constraint
from ._folder import HEADER, Folder, draw_files, rank_folders
from ._resuming import as_path
from ._source import Draw, Key, Source, agree, join


class Merged(Source):
    """The draws that all the folders have, with their chains side by side."""

    is_on_disk = True

    def __init__(self, folders: list[Folder]) -> None:
        first = folders[0]
        chains = sum(folder.layout.chains for folder in folders)
        super().__init__(dataclasses.replace(first.layout, chains=chains))
        for folder in folders[1:]:
            difference = first.layout.difference(folder.layout)
            if difference or not first.layout.has_constraints_of(folder.layout):
                raise ValueError(
                    f"{folder.path} does not fit {first.path}: it has {difference or 'another constraint'}. "
                    "Load each of them alone."
                )
            theirs = folder.layout.unsampled  # one model cannot stand for ranks with different frozen weights
            self.layout.unsampled = {n: x for n, x in self.layout.unsampled.items() if theirs.get(n) == x}
        sizes = {folder.layout.num_data for folder in folders} - {None}
        if len(sizes) > 1:
            each = ", ".join(f"{folder.path} has {folder.layout.num_data}" for folder in folders)
            warn(
                f"The runs have {len(sizes)} values of num_data, so their draws belong to different "
                f"posteriors, and the results mix them: {each}. Load each of them alone."
            )
        fits = [folder.fit.per_chain() for folder in folders if folder.fit is not None]
        if len(fits) == len(folders) and len({_shapes(fit) for fit in fits}) == 1:
            self.fit = join(fits, dim=0)
        self.continuation = first.continuation if len(folders) == 1 else {}
        for index, group in enumerate(self.layout.groups):
            group.mirrors = all(folder.layout.groups[index].mirrors for folder in folders)
        self._folders = [(folder, {key.number: key for key in folder.keys}) for folder in folders]
        self.keys = [key for key in first.keys if all(key.number in keys for _, keys in self._folders)]
        self.warnings = list(dict.fromkeys(text for folder in folders for text in folder.warnings))
        count = self.keys[-1].number + 1 if self.keys else 0
        names = [name for name in first.stats if all(name in folder.stats for folder in folders)]
        self.stats = {name: torch.cat([f.stats[name][:, :count] for f in folders]) for name in names}
        longest = max(folders, key=lambda folder: len(folder.keys))
        if len(self.keys) < len(longest.keys):
            warn(
                f"The ranks hold unequal numbers of draws, so the {len(self.keys)} that all have are used. "
                f"Trace.load({str(longest.path)!r}) gives all {len(longest.keys)} of that rank."
            )

    def read(self, key: Key) -> Draw:
        draws = [folder.read(keys[key.number]) for folder, keys in self._folders]
        return draws[0] if len(draws) == 1 else join([draw.per_chain() for draw in draws], dim=0)


def _shapes(draw: Draw) -> tuple[Any, ...]:
    return *(x.shape[1:] for x in draw.iterates), *sorted(draw.buffers)


def _expected(directory: Path, found: list[Folder]) -> set[str]:
    """Return the names of the ranks' folders that should be there."""
    names = {name for folder in found for name in folder.neighbours}
    return names | {folder.name for folder in rank_folders(directory)}  # one with no header has not stepped


def load(directories: Any, constraint: Any) -> Source:
    folders = []
    for path in map(as_path, directories if isinstance(directories, list | tuple) else [directories]):
        candidates = [path] if (path / HEADER).exists() or draw_files(path) else rank_folders(path)
        found = [Folder(folder) for folder in candidates if (folder / HEADER).exists() or draw_files(folder)]
        if not found:
            raise FileNotFoundError(f"{path} holds no trace. Pass the directory that was given to Trace.")
        lost = _expected(path, found) - {folder.path.name for folder in found}
        if lost and candidates != [path]:
            warn(
                f"The folders {sorted(lost)} of {path} are missing, or their ranks have not begun, so their "
                "chains are left out."
            )
        folders += found
    if not folders:
        raise ValueError("directory must name at least one folder, got an empty list.")
    filled = [folder for folder in folders if folder.keys]
    if filled and len(filled) < len(folders):
        empty = ", ".join(str(folder.path) for folder in folders if not folder.keys)
        warn(f"These hold no draws yet, and are left out: {empty}.")
    source = Merged(_without_replicas(filled) or folders[:1])
    if constraint is not None:
        _supply(source, constraint)
    return source


def _without_replicas(folders: list[Folder]) -> list[Folder]:
    """Keep one folder of each chain. The ranks of DDP and FSDP all write the same one."""
    kept: list[Folder] = []
    for folder in folders:
        twins = [other for other in kept if other.run.seed == folder.run.seed]
        original = next((other for other in twins if _share_draw(other, folder, 0)), None)
        if original is None:
            if twins and folder.run.seed is not None:
                warn(
                    f"{twins[0].path} and {folder.path} hold different chains with the same seed. They share "
                    "their noise, so R-hat and ESS flatter them. Give each its own seed, such as seed=rank."
                )
            kept.append(folder)
        elif folder.keys[-1] > original.keys[-1] and _share_draw(original, folder, -1):
            kept[kept.index(original)] = folder
    return kept


def _share_draw(first: Folder, second: Folder, position: int) -> bool:
    common = sorted(set(first.keys) & set(second.keys))
    return bool(common) and agree(*(folder.read(common[position]).iterates for folder in (first, second)))


def _supply(source: Source, given: Any) -> None:
    """Put the user's constraints in place: one for each group, or one for all that need it."""
    groups = source.layout.groups
    if isinstance(given, Constraint):
        needs = [group.kind is not None and group.constraint is None for group in groups]
        given = [given if need or not any(needs) else None for need in needs]
    is_list = isinstance(given, Sequence) and all(isinstance(one, Constraint | None) for one in given)
    if not is_list or len(given) != len(groups):
        raise TypeError(
            "constraint must be a Constraint, or a list with a Constraint or None for each of the "
            f"{len(groups)} group(s), got {reprlib.repr(given)}."
        )
    sample = next(source.chunks(), None)
    for index, (group, constraint) in enumerate(zip(groups, given, strict=True)):
        if constraint is None:
            continue
        if type(constraint).__name__ != group.kind:
            raise ValueError(
                f"Group {index} was sampled with constraint {group.kind}, got a "
                f"{type(constraint).__name__}. Pass a list with each group's own constraint, or None where "
                "it is built in or absent."
            )
        constraint._check_size(group.size)
        group.hold(constraint, "cpu")
        if sample is None or sample.inside is None:
            continue
        if not torch.equal(group.contains(sample.iterates[index]), sample.inside[..., index]):
            warn(
                f"The {group.kind} given for group {index} does not contain the draws that the run's own "
                "did. Check its arguments."
            )

"""One rank's draws in a folder. docs/draws.md describes the format."""

import contextlib
import itertools
import re
import reprlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._warnings import warn
from .._layout import Layout, plain_name
from . import _files
from ._description import describe_layout, rebuild_layout, under
from ._files import DamagedFile
from ._memory import Checkpoint, Memory, Run
from ._source import Draw, Key

HEADER = "run.safetensors"
_TALLY = "tally.safetensors"
_CHECKPOINTS = "checkpoints.txt"
_FIT = "fit.safetensors"
_NEIGHBOUR = "beside-"
_DRAW = re.compile(r"draw-(\d+)-step-(\d+)\.safetensors")
_CHECKPOINT = re.compile(rb"(\d+) (\d+) ([0-9a-f]{16})")


def rank_folders(directory: Path) -> list[Path]:
    found = [path for path in directory.glob("rank-*") if path.name[5:].isdecimal() and path.is_dir()]
    return sorted(found, key=lambda path: int(path.name[5:]))


def draw_files(path: Path) -> list[Key]:
    matches = (_DRAW.fullmatch(file.name) for file in path.glob("draw-*"))
    return sorted(Key(int(match[1]), int(match[2])) for match in matches if match)


def write_tally(path: Path, count: int) -> None:
    """Note that the draws numbered below `count` are written. No gap would show the loss of the last."""
    folders = [folder.name for folder in rank_folders(path.parent) if (folder / HEADER).exists()]
    _files.write(path / _TALLY, {}, {"count": count, "folders": folders})


def announce(path: Path) -> None:
    """Leave a note in the other ranks' folders, so that one which has had its last draw can miss this one."""
    folders = rank_folders(path.parent)
    if path not in folders:
        return
    for folder in folders:
        if folder != path and (folder / HEADER).exists():
            with contextlib.suppress(OSError):  # another rank's trouble must not stop this one
                (folder / f"{_NEIGHBOUR}{path.name}").touch()


class Folder(Memory):
    """A store that keeps only the draws' numbers in memory. Making one writes nothing."""

    is_on_disk = True
    _is_fit_unwritten = False

    def __init__(self, path: Path) -> None:
        super().__init__(Layout(0, []))
        self.path = path
        self.neighbours: list[str] = []  # the ranks' folders that it knows of
        self.scan()

    def scan(self) -> None:
        self.run = Run()
        self.keys = []
        self.stride = 1
        self.checkpoints = {}
        self._judged = (0, 0)
        tally = self._read_tally()  # first, because a run may be adding draws
        listed = draw_files(self.path)
        if not (self.path / HEADER).exists():
            if listed:
                raise ValueError(f"{self.path} holds draws, but not their {HEADER}. Restore it.")
            return
        if self._read_header() and tally is None:
            warn(f"{self.path / _TALLY} is missing or damaged, so the last draws may be missing too.")
        self.neighbours += [note.name.removeprefix(_NEIGHBOUR) for note in self.path.glob(f"{_NEIGHBOUR}*")]
        self.fit = self._read_fit() or self.fit
        with contextlib.suppress(FileNotFoundError):
            lines = _CHECKPOINT.findall((self.path / _CHECKPOINTS).read_bytes())
            self.checkpoints = {int(step): Checkpoint(int(n), digest.decode()) for step, n, digest in lines}
        faults = []
        for key in listed:
            if key.number % self.stride == 0:  # else a kill came in the middle of halving
                try:
                    self._check_facts(key, _files.read_facts(self._file(key)))
                    self.keys.append(key)
                except DamagedFile as error:
                    faults.append(str(error))
        count = max(tally or 0, listed[-1].number + 1 if listed else 0)
        missing = sorted(set(range(0, count, self.stride)) - {key.number for key in self.keys})
        if missing:
            warn(
                f"{len(missing)} draw(s) in {self.path} are missing or damaged, and the other "
                f"{len(self.keys)} are used. Their numbers are {reprlib.repr(missing)}, up to {missing[-1]}. "
                + " ".join(faults[:3])
            )

    def begin(self, run: Run, layout: Layout) -> None:
        """Become the folder of `run`, which is new, or the one that is here already."""
        _files.make_folder(self.path)
        if self.run.token != run.token:
            self._set_aside(draw_files(self.path))
            (self.path / _CHECKPOINTS).unlink(missing_ok=True)
            (self.path / _FIT).unlink(missing_ok=True)
            self.stride = 1
            self.checkpoints = {}
            self.fit = None
        for leftover in self.path.glob(f".*{_files.UNFINISHED}"):
            leftover.unlink(missing_ok=True)
        self._delete_thinned()
        self.run = run
        if not self.keys:
            write_tally(self.path, 0)
            self._write_header(layout, self.stride)
            announce(self.path)

    def read(self, key: Key) -> Draw:
        try:
            tensors, facts = _files.read(self._file(key))
            self._check_facts(key, facts)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"{self._file(key)} is gone. If the run is still going, call Trace.load again."
            ) from error
        except DamagedFile as error:
            raise ValueError(f"{error} Restore it, or delete it and load the other draws.") from error
        return _draw_of(tensors, len(self.layout.groups))

    def start(self, layout: Layout) -> None:
        if _files.read_facts(self.path / HEADER)["token"] != self.run.token:
            raise FileExistsError(f"Another run has started in {self.path}. Give each run its own directory.")
        self._write_header(layout, self.stride)

    def append(self, key: Key, draw: Draw) -> None:
        self.write_draw(key, draw)
        write_tally(self.path, key.number + 1)

    def write_draw(self, key: Key, draw: Draw) -> None:
        self._write_fit()
        tensors = _tensors_of(draw)
        tensors["inside"] = self.flags(draw)  # a user's own constraint cannot be stored
        if self._file(key).exists():  # damaged, or written just before an interrupt
            self._set_aside([key])
        _files.write(self._file(key), tensors, {"token": self.run.token, **key._asdict()})
        self.keys.append(key)

    def note_fit(self, fit: Draw) -> None:
        super().note_fit(fit)
        self._is_fit_unwritten = True
        with contextlib.suppress(OSError):  # the next draw tries again, and reports a full disk
            self._write_fit()

    def note_checkpoint(self, step: int, checkpoint: Checkpoint) -> None:
        if self.checkpoints.get(step) != checkpoint:
            # A full disk here must not keep the checkpoint from being saved elsewhere.
            with contextlib.suppress(OSError), open(self.path / _CHECKPOINTS, "ab") as file:
                file.write(_line(step, checkpoint))
        super().note_checkpoint(step, checkpoint)

    def halve(self) -> None:
        self._write_header(self.layout, 2 * self.stride)
        super().halve()
        self._delete_thinned()

    def abandon(self, first: Key) -> None:
        kept = b"".join(_line(step, held) for step, held in self.checkpoints.items() if step < first.step)
        _files.write_atomically(self.path / _CHECKPOINTS, kept)
        write_tally(self.path, first.number)
        place = self._set_aside([key for key in draw_files(self.path) if key >= first])
        super().abandon(first)
        warn(
            f"The run resumed from before step {first.step} and has taken another path. The old draws from "
            f"that step on have been moved to {place}."
        )

    def _file(self, key: Key) -> Path:
        return self.path / f"draw-{key.number:08d}-step-{key.step}.safetensors"

    def _check_facts(self, key: Key, facts: dict[str, Any]) -> None:
        if facts != {"token": self.run.token, **key._asdict()}:
            raise DamagedFile(self._file(key), "it belongs to another run, or was renamed")

    def _delete_thinned(self) -> None:
        for key in draw_files(self.path):
            if key.number % self.stride:
                self._file(key).unlink(missing_ok=True)

    def _set_aside(self, keys: list[Key]) -> Path:
        candidates = (self.path / f"abandoned-{number}" for number in itertools.count())
        place = next(path for path in candidates if not path.exists())
        for key in reversed(keys):  # from the last, so that a kill leaves no gap
            place.mkdir(exist_ok=True)
            self._file(key).rename(place / self._file(key).name)
        if keys:
            _files.sync_folder(place)
            _files.sync_folder(self.path)
        return place

    def _write_header(self, layout: Layout, stride: int) -> None:
        facts, tensors = describe_layout(layout)
        tensors |= {f"stats/{name}": values for name, values in self.stats.items()}
        tensors |= {f"continuation/{name}": values for name, values in self.continuation.items()}
        facts |= {**self.run.facts(), "stride": stride, "warnings": list(self.warnings)}
        _files.write(self.path / HEADER, tensors, facts | {"has_tally": (self.path / _TALLY).exists()})
        self.layout = layout

    def _read_header(self) -> bool:
        """Return whether the folder should have a tally, as it does since format 3."""
        try:
            tensors, facts = _files.read(self.path / HEADER)
        except DamagedFile as error:
            raise ValueError(f"{error} It describes the draws, so restore it from a copy.") from error
        self.stride = facts["stride"]
        self.run = Run.from_facts(facts)
        self.stats = under("stats/", tensors)
        self.warnings = facts.get("warnings", [])
        self.continuation = under("continuation/", tensors)
        self.layout = rebuild_layout(facts, tensors)
        return facts.get("has_tally", False)

    def _write_fit(self) -> None:
        if self._is_fit_unwritten and self.fit is not None:
            facts = {"token": self.run.token, "groups": len(self.fit.iterates)}
            _files.write(self.path / _FIT, _tensors_of(self.fit), facts)
            self._is_fit_unwritten = False

    def _read_fit(self) -> Draw | None:
        try:
            tensors, facts = _files.read(self.path / _FIT)
        except FileNotFoundError:
            return None
        except ValueError as error:
            warn(f"{error} The draws are whole, but check cannot compare them with the fit.")
            return None
        return _draw_of(tensors, facts["groups"]) if facts["token"] == self.run.token else None

    def _read_tally(self) -> int | None:
        try:
            _, tally = _files.read(self.path / _TALLY)
        except (FileNotFoundError, ValueError):  # if it is too new, the header will say so
            return None
        self.neighbours = tally["folders"]
        return tally["count"]


def _tensors_of(draw: Draw) -> dict[str, Tensor]:
    tensors = {f"x/{index}": x for index, x in enumerate(draw.iterates)}
    for name, value in draw.buffers.items():
        if value.is_complex():
            tensors[f"complex/{name}"] = torch.view_as_real(value)
        else:
            tensors[f"buffer/{name}"] = value
    return tensors


def _draw_of(tensors: dict[str, Tensor], groups: int) -> Draw:
    buffers = under("buffer/", tensors)
    buffers |= {name: torch.view_as_complex(t) for name, t in under("complex/", tensors).items()}
    iterates = [tensors[f"x/{index}"] for index in range(groups)]
    return Draw(iterates, {plain_name(name): t for name, t in buffers.items()}, tensors.get("inside"))


def _line(step: int, checkpoint: Checkpoint) -> bytes:
    """The break comes first, to end a torn line."""
    return f"\n{step} {checkpoint.number} {checkpoint.digest}".encode()

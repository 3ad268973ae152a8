"""One rank's draws in a folder. docs/draws.md describes the format."""

import contextlib
import dataclasses
import itertools
import re
import uuid
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..constraints._describe import describe, rebuild
from . import _files
from ._feasible import inside
from ._files import DamagedFile
from ._layout import Block, Layout
from ._store import Draw, Key, Mark, Memory, Plan

HEADER, _MARKS = "run.safetensors", "checkpoints.txt"
_DRAW = re.compile(r"draw-(\d+)-step-(\d+)\.safetensors")
_MARK = re.compile(rb"(\d+) (\d+) ([0-9a-f]{16})")


@dataclasses.dataclass
class Run:
    """Whose draws a folder holds."""

    seed: int
    ranks: int
    origin: str  # a digest of the weights and settings at the plan's start
    plan: Plan
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)


def rank_folders(directory: Path) -> list[Path]:
    found = [path for path in directory.glob("rank-*") if path.name[5:].isdecimal() and path.is_dir()]
    return sorted(found, key=lambda path: int(path.name[5:]))


def draw_files(path: Path) -> list[Key]:
    matches = (_DRAW.fullmatch(file.name) for file in path.glob("draw-*"))
    return sorted(Key(int(match[1]), int(match[2])) for match in matches if match)


class Folder(Memory):
    """A store that keeps only the draws' numbers in memory. Making one writes nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.run: Run | None = None
        self.described = Layout(0, [])  # what the header says; before the first draw it may still change
        self._groups: list[dict[str, Any]] = []
        self._tensors: dict[str, Tensor] = {}
        self.scan()

    def scan(self) -> None:
        self.run, self.layout, self.keys, self.stride, self.marks = None, None, [], 1, {}
        listed = draw_files(self.path)
        if not (self.path / HEADER).exists():
            if listed:
                raise ValueError(
                    f"{self.path} holds draws, but not the {HEADER} that describes them. Restore it."
                )
            return
        self._read_header()
        with contextlib.suppress(FileNotFoundError):
            lines = _MARK.findall((self.path / _MARKS).read_bytes())
            self.marks = {int(step): Mark(int(number), digest.decode()) for step, number, digest in lines}
        faults = []
        for key in listed:
            if key.number % self.stride == 0:  # else a kill came in the middle of halving
                try:
                    self._check_facts(key, _files.read_facts(self._file(key)))
                    self.keys.append(key)
                except DamagedFile as error:
                    faults.append(str(error))
        if listed and (missing := len(range(0, listed[-1].number + 1, self.stride)) - len(self.keys)) > 0:
            warnings.warn(
                f"{missing} draw(s) in {self.path} are missing or damaged, and the other {len(self.keys)} "
                f"are used. {' '.join(faults[:3])}",
                stacklevel=4,
            )
        self.layout = self.described if self.keys else None

    def is_of(self, run: Run | None) -> bool:
        return self.run is not None and run is not None and self.run.token == run.token

    def begin(self, run: Run, layout: Layout) -> None:
        """Become the folder of `run`, which is new, or the one that is here already."""
        self.path.mkdir(parents=True, exist_ok=True)
        if not self.is_of(run):
            self._set_aside(draw_files(self.path))
            (self.path / _MARKS).unlink(missing_ok=True)
            self.stride, self.marks = 1, {}
        for leftover in self.path.glob(f".*{_files.UNFINISHED}"):
            leftover.unlink(missing_ok=True)
        self._delete([key for key in draw_files(self.path) if key.number % self.stride])
        self.run = run
        if not self.keys:
            self._write_header(layout, self.stride)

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
        buffers = _under("buffer/", tensors)
        buffers |= {name: torch.view_as_complex(t) for name, t in _under("complex/", tensors).items()}
        return Draw(
            [tensors[f"x/{i}"] for i in range(len(self.described.blocks))], buffers, tensors["inside"]
        )

    def start(self, layout: Layout) -> None:
        assert self.run is not None
        if _files.read_facts(self.path / HEADER)["token"] != self.run.token:
            raise FileExistsError(f"Another run has started in {self.path}. Give each run its own directory.")
        self._write_header(layout, self.stride)
        super().start(layout)

    def append(self, key: Key, draw: Draw) -> None:
        assert self.run is not None and self.layout is not None
        tensors = {f"x/{index}": x for index, x in enumerate(draw.iterates)}
        for name, value in draw.buffers.items():
            tensors |= (
                {f"complex/{name}": torch.view_as_real(value)}
                if value.is_complex()
                else {f"buffer/{name}": value}
            )
        tensors["inside"] = inside(self.layout, draw)  # a user's own constraint cannot be stored
        if self._file(key).exists():  # damaged, or written just before an interrupt
            self._set_aside([key])
        _files.write(self._file(key), tensors, {"token": self.run.token, **key._asdict()})
        self.keys.append(key)

    def mark(self, step: int, mark: Mark) -> None:
        if self.marks.get(step) != mark:
            # A full disk here must not keep the checkpoint from being saved elsewhere.
            with contextlib.suppress(OSError), open(self.path / _MARKS, "ab") as file:
                file.write(_line(step, mark))
        super().mark(step, mark)

    def halve(self) -> None:
        before = self.keys
        self._write_header(self.described, 2 * self.stride)
        super().halve()
        self._delete([key for key in before if key.number % self.stride])

    def abandon(self, first: Key) -> None:
        kept = b"".join(_line(step, mark) for step, mark in self.marks.items() if step < first.step)
        _files.write_atomically(self.path / _MARKS, kept)
        place = self._set_aside([key for key in draw_files(self.path) if key >= first])
        super().abandon(first)
        warnings.warn(
            f"The run resumed from before step {first.step} and has taken another path. The old draws from "
            f"that step on have been moved to {place}.",
            stacklevel=2,
        )

    def _file(self, key: Key) -> Path:
        return self.path / f"draw-{key.number:08d}-step-{key.step}.safetensors"

    def _check_facts(self, key: Key, facts: dict[str, Any]) -> None:
        assert self.run is not None
        if facts != {"token": self.run.token, **key._asdict()}:
            raise DamagedFile(self._file(key), "it belongs to another run, or was renamed")

    def _delete(self, keys: list[Key]) -> None:
        for key in keys:
            self._file(key).unlink(missing_ok=True)

    def _set_aside(self, keys: list[Key]) -> Path:
        place = next(p for i in itertools.count() if not (p := self.path / f"abandoned-{i}").exists())
        for key in reversed(keys):  # from the last, so that a kill leaves no gap
            place.mkdir(exist_ok=True)
            self._file(key).rename(place / self._file(key).name)
        return place

    def _write_header(self, layout: Layout, stride: int) -> None:
        assert self.run is not None
        if layout is not self.described:
            self._groups, self._tensors = [], {}
            for index, block in enumerate(layout.blocks):
                description, tensors = (None, {}) if block.constraint is None else describe(block.constraint)
                self._tensors |= {f"constraint/{index}/{name}": tensor for name, tensor in tensors.items()}
                dtype = str(block.dtype).removeprefix("torch.")
                self._groups.append(
                    {"shapes": list(block.shapes.items()), "dtype": dtype, "constraint": description}
                )
        facts = {
            **dataclasses.asdict(self.run),
            "stride": stride,
            "chains": layout.chains,
            "groups": self._groups,
        }
        _files.write(self.path / HEADER, self._tensors, facts)
        self.described = layout

    def _read_header(self) -> None:
        try:
            self._tensors, facts = _files.read(self.path / HEADER)
        except DamagedFile as error:
            raise ValueError(f"{error} It describes the draws, so restore it from a copy.") from error
        self._groups, self.stride = facts["groups"], facts["stride"]
        self.run = Run(facts["seed"], facts["ranks"], facts["origin"], Plan(**facts["plan"]), facts["token"])
        self.described = Layout(facts["chains"], [])
        for index, group in enumerate(self._groups):
            shapes = {name: tuple(shape) for name, shape in group["shapes"]}
            block = Block(shapes, {"float32": torch.float32, "float64": torch.float64}[group["dtype"]])
            if group["constraint"] is not None:
                block.kind = group["constraint"]["kind"]
                constraint = rebuild(group["constraint"], _under(f"constraint/{index}/", self._tensors))
                block.constraint = None if constraint is None else constraint.to(block.dtype)
            self.described.blocks.append(block)


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def _line(step: int, mark: Mark) -> bytes:
    return f"\n{step} {mark.number} {mark.digest}".encode()  # the break comes first, to end a torn line

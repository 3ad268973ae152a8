"""What a table is handed: its settings, seeds and cases, the folders of data, and a store of results."""

import argparse
import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from ._catalogue import ROOT

Value = TypeVar("Value")


class Run:
    """One run of one table. Whatever it is asked for goes into the table's stamp, except the folders."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name = name
        self.is_smoke: bool = options.smoke
        self.device: str = options.device
        self.data: Path | None = options.data
        self.fashion: Path | None = options.fashion
        self.wordnet: Path = options.wordnet
        self.posteriordb: Path | None = options.posteriordb
        self.results: Path = options.results
        self.settings: dict[str, Any] = {}
        self.notes: list[str] = []
        self._options = options

    def setting(self, name: str, default: Value, smoke: Value | None = None) -> Value:
        """Return what `--set` gives, or else `smoke` under `--smoke`, or else the default."""
        value = smoke if self.is_smoke and smoke is not None else default
        self.settings[name] = dict(self._options.set).get(name, value)
        return self.settings[name]

    def size(self, full: Value, smoke: Value) -> Value:
        """Return a size that is part of a case, and so no setting of the whole table."""
        return smoke if self.is_smoke else full

    def rounds(self, default: int = 7) -> int:
        """Return the number of rounds for `race`."""
        self.settings["rounds"] = self._options.rounds or self.size(default, 1)
        return self.settings["rounds"]

    def seeds(self, default: Sequence[int] = (0, 1, 2)) -> list[int]:
        seeds = list(self._options.seeds or self.size(default, default[:1]))
        self.settings["seeds"] = ",".join(map(str, seeds))
        return seeds

    def cases(self, names: Iterable[str]) -> list[str]:
        """Return those of the names that `--only` leaves."""
        names = list(names)
        chosen = [name for name in names if name in (self._options.only or names)]
        if not chosen:
            raise SystemExit(f"--only {self._options.only} leaves no case of {self.name}. It has {names}.")
        return chosen

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_versions(self, *packages: str) -> None:
        for package in packages:
            self.note(f"{package} {metadata.version(package)}")

    def stored(self, key: str, measure: Callable[[], Value]) -> Value:
        """Return a long measurement's result, as JSON holds it, and keep it in the folder of results.

        `--resume` reads it back, if the key, the settings so far and the library's source are the same.
        """
        settings = {name: value for name, value in self.settings.items() if name != "seeds"}
        identity = repr((key, settings, self.is_smoke, self.device, _library_digest()))
        path = self.results / self.name / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"
        if not (self._options.resume and path.exists()):
            text = json.dumps({"key": key, "result": measure()})
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_text(text)
            path.with_suffix(".part").replace(path)  # so that an interrupted run leaves no half of a file
            print(text, file=sys.stderr, flush=True)
        return json.loads(path.read_text())["result"]


def _library_digest() -> str:
    sources = (path.read_bytes() for path in sorted(ROOT.glob("torch_pnsgld/**/*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()

"""Runs, each kept as one JSON file, and the search for a baseline's learning rate."""

import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .data import Data, Folders
from .methods import METHODS, Run
from .problems import PROBLEMS

VERSION = 1
TUNING_SEED = 0
RATES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
EDGE_GAIN = 0.02  # a best lr at the edge that beats its neighbour's NLL by this share extends the grid

Setting = dict[str, Any]


class NotRun(Exception):
    """A result is needed that is not stored, and its method was not asked for."""


def describe(setting: Setting, separator: str = ", ") -> str:
    return separator.join(f"{name}={value}" for name, value in sorted(setting.items()))


def result_path(folder: Path, method: str, setting: Setting, seed: int) -> Path:
    return folder / f"{method},{describe(setting, ',')},seed={seed}.json"


def read(path: Path) -> Run:
    return json.loads(path.read_text())["figures"]


def write(path: Path, run: Run) -> None:
    """Store the run whole or not at all, so that an interrupted benchmark resumes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps({"version": VERSION, "figures": run}, indent=1))
    path.with_suffix(".part").replace(path)
    for predictor, figures in run.items():
        rounded = {name: round(value, 4) for name, value in figures.items()}
        print(f"{path.parent.name} {path.stem} {predictor}: {describe(rounded)}", flush=True)


class Results:
    """The runs on one problem. A method in `may_run` is run if its result is missing, or `force` is set."""

    def __init__(self, name: str, folders: Folders, may_run: Sequence[str] = (), force: bool = False) -> None:
        self.name = name
        self.problem = PROBLEMS[name]
        self.folders = folders
        self.may_run = may_run
        self.force = force
        self.written = set()

    @functools.cached_property
    def data(self) -> Data:
        return self.problem.load(self.folders)

    def get(self, method: str, setting: Setting, seed: int) -> Run:
        """Return the run's figures, which are empty if it diverged."""
        path = result_path(self.folders.results / self.name, method, setting, seed)
        outdated = self.force and method in self.may_run and path not in self.written
        if path.exists() and not outdated:
            return read(path)
        if method not in self.may_run:
            raise NotRun(f"{path} is missing. First `run --problems {self.name} --methods {method}`.")
        try:
            run = METHODS[method](self.problem, self.data, seed, **setting)
        except FloatingPointError as error:
            print(f"{self.name} {path.stem} diverged: {error}", flush=True)
            run = {}
        write(path, run)
        self.written.add(path)
        return run

    def search(self, method: str) -> tuple[Setting, dict[float, float]]:
        """Return a baseline's best setting, and each lr's NLL. That is the test set's, which favours it."""
        middle = {"lr": self.problem.adamw_lr} if method == "adamw" else self.problem.ivon
        if middle is None:
            raise NotRun(f"{self.name} has no setting for {method}. Pass --methods adamw fisher.")

        def nll(index: int) -> float:
            run = self.get(method, {**middle, "lr": RATES[index]}, TUNING_SEED)
            return run[method]["nll"] if run else math.inf

        centre = RATES.index(middle["lr"])
        trials = {index: nll(index) for index in (centre, centre - 1, centre + 1)}
        while True:
            best = min(trials, key=trials.get)
            outward = (best == max(trials)) - (best == min(trials))  # 0 inside the grid
            still_falling = trials[best] < (1 - EDGE_GAIN) * trials[best - outward]
            if not still_falling or not 0 <= best + outward < len(RATES):
                return {**middle, "lr": RATES[best]}, {RATES[i]: trials[i] for i in sorted(trials)}
            trials[best + outward] = nll(best + outward)

    def setting(self, method: str, fisher_options: Setting) -> Setting:
        if method != "fisher":
            return self.search(method)[0]
        return fisher_options if "lr" in fisher_options else {**self.search("adamw")[0], **fisher_options}

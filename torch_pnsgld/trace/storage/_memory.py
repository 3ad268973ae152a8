"""Draws in memory, with what is needed to go on recording them."""

import dataclasses
import uuid
from typing import Any, NamedTuple

from .._layout import Layout
from ._source import Draw, Key, Source


@dataclasses.dataclass
class DrawSchedule:
    """Draws are due at the steps `start + burn_in + thin * k`, for k = 1, 2, ..."""

    start: int
    burn_in: int
    thin: int
    max_draws: int | None
    explores: bool = False  # whether a schedule has been seen to pass over steps

    def due_until(self, step: int) -> int:
        return max(step - self.start - self.burn_in, 0) // self.thin

    def is_due(self, step: int) -> bool:
        return self.due_until(step) > self.due_until(step - 1)

    def next_due(self, step: int) -> int:
        return self.start + self.burn_in + self.thin * (self.due_until(step) + 1)


class Checkpoint(NamedTuple):
    """Where the trace stood when a checkpoint was saved."""

    number: int  # of the next draw
    digest: str  # of the weights


@dataclasses.dataclass
class Run:
    """Whose draws a store holds."""

    seed: int | None = None  # None for draws that no sampler can go on from
    ranks: int = 1
    origin: str = ""  # a digest of the weights and settings at the schedule's start
    schedule: DrawSchedule = dataclasses.field(default_factory=lambda: DrawSchedule(0, 0, 1, None))
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def facts(self) -> dict[str, Any]:
        facts = dataclasses.asdict(self)
        facts["plan"] = facts.pop("schedule")
        return facts

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> "Run":
        schedule = DrawSchedule(**facts["plan"])
        return cls(facts["seed"], facts["ranks"], facts["origin"], schedule, facts["token"])


class Memory(Source):
    """Draws in the CPU's memory. Only those whose number is a multiple of `stride` are kept."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.run = Run()
        self.checkpoints: dict[int, Checkpoint] = {}  # by step
        self._draws: dict[Key, Draw] = {}

    def read(self, key: Key) -> Draw:
        return self._draws[key]

    def start(self, layout: Layout) -> None:
        """Settle the layout, for the first draw."""
        self.layout = layout

    def append(self, key: Key, draw: Draw) -> None:
        self._draws[key] = draw
        self.keys.append(key)

    def note_fit(self, fit: Draw) -> None:
        self.fit = fit

    def note_checkpoint(self, step: int, checkpoint: Checkpoint) -> None:
        self.checkpoints[step] = checkpoint

    def halve(self) -> None:
        """Forget every other draw."""
        self.stride *= 2
        self.keep([key for key in self.keys if key.number % self.stride == 0])

    def abandon(self, first: Key) -> None:
        """Forget the draws from `first` on: the run went back to a checkpoint and took another path."""
        self.keep([key for key in self.keys if key < first])
        self.checkpoints = {step: held for step, held in self.checkpoints.items() if step < first.step}

    def keep(self, keys: list[Key]) -> None:
        draws = {key: self._draws[key] for key in keys if key in self._draws}
        self.keys = keys
        self._draws = draws
        self._judged = (0, 0)

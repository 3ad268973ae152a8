"""Markdown tables of figures over seeds."""

import statistics
from collections.abc import Iterable, Sequence


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def spread(values: Sequence[float], digits: int = 3) -> str:
    """Return the mean and the standard deviation over seeds."""
    mean = f"{statistics.fmean(values):.{digits}f}"
    return f"{mean} ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else mean


def over_seeds(runs: Iterable[Sequence[float]], digits: int = 3) -> list[str]:
    """Return "mean (least to most)" for each figure, given each seed's figures."""
    return [
        f"{statistics.fmean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"
        for values in zip(*runs, strict=True)
    ]

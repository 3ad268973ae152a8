"""What the five scripts share: the command line, and saving results, tables and figures."""

import argparse
import io
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ._fetching import write_whole
from .datasets import DataError

Results = dict[str, NDArray[Any]]
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Options:
    quick: bool = False
    seed: int = 0
    data_dir: Path | None = None


@dataclass(frozen=True)
class Experiment:
    """`run` does all the sampling, so that `tables` and `figures` can be redone from its saved results."""

    name: str
    description: str | None
    run: Callable[[Options], Results]
    tables: Callable[[Results], list[str]]
    figures: Callable[[Results], dict[str, Figure]]
    needs_data: bool = False

    def main(self, argv: Sequence[str] | None = None) -> None:
        parser = self._parser()
        args = parser.parse_args(argv)
        if not 0 <= args.seed < 2**31:
            parser.error(f"--seed must be from 0 to {2**31 - 1}, got {args.seed}")
        try:  # now, and not after a long run
            args.out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=args.out).close()
        except OSError as error:
            parser.error(f"--out {args.out} is not a folder that can be written ({error}). Choose another.")

        # A quick run has its own files, so that it never overwrites a full one.
        stem = f"{self.name}-quick" if args.quick else self.name
        saved = args.out / f"{stem}.npz"
        if not args.redraw:
            self._run_and_save(Options(args.quick, args.seed, getattr(args, "data_dir", None)), saved)
        try:
            results = self._load(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            parser.error(f"Cannot read {saved} ({error}). Run once without --redraw.")

        text = "\n\n".join(self.tables(results)) + "\n"
        (args.out / f"{stem}.md").write_text(text, encoding="utf-8")
        for title, figure in self.figures(results).items():
            figure.savefig(args.out / f"{stem}-{title}.png", dpi=90)
        print(text)
        print(f"Seed {results['seed']}, {results['cpu_seconds']:.0f} s of CPU time. Wrote {args.out / stem}*")

    def _run_and_save(self, options: Options, path: Path) -> None:
        started = time.process_time()
        try:
            results = self.run(options)
        except DataError as error:
            sys.exit(str(error))
        entries: dict[str, Any] = {
            **results,
            "experiment": self.name,
            "format_version": FORMAT_VERSION,
            "seed": options.seed,
            "cpu_seconds": time.process_time() - started,
        }
        archive = io.BytesIO()
        np.savez_compressed(archive, **entries)
        write_whole(path, archive.getvalue())

    def _load(self, path: Path) -> Results:
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is cut short, or not a NumPy archive")
        with np.load(path) as archive:
            results = dict(archive)
        if str(results.get("experiment")) != self.name:
            raise ValueError(f"it does not hold the results of {self.name}")
        if results["format_version"] > FORMAT_VERSION:
            raise ValueError(f"its format, {results['format_version']}, is from a later release")
        return results

    def _parser(self) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(
            f"python -m examples.paper.{self.name}", description=self.description
        )
        parser.add_argument("--quick", action="store_true", help="a small run that only shows that all works")
        parser.add_argument("--out", type=Path, default=Path("results/paper"), help="default: %(default)s")
        parser.add_argument("--seed", type=int, default=0, help="for data, splits, batches and noise")
        parser.add_argument("--redraw", action="store_true", help="tables and figures from the saved results")
        if self.needs_data:
            parser.add_argument(
                "--data-dir", type=Path, help="the data's folder; default: download and cache"
            )
        return parser


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table under its caption."""
    lines: list[Sequence[object]] = [header, ["---"] * len(header), *rows]
    return "\n".join([caption, "", *("| " + " | ".join(map(str, line)) + " |" for line in lines)])

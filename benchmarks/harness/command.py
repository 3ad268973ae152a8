"""Measure the manual's tables. With no name, list them."""

import argparse
import ast
import os
import sys
from pathlib import Path
from typing import Any

import torch

from . import _rendering, _stamp
from ._catalogue import Entry, all_tables, find_tables
from ._run import Run


def assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        raise argparse.ArgumentTypeError(f"expected NAME=LITERAL, such as steps=100, got {text}") from None


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="SUBJECT[.TABLE]")
    add("--parts", nargs="+", metavar="TABLE", help="only these tables of the subject")
    add("--write", action="store_true", help="put each table into the manual, between its markers")
    add("--smoke", action="store_true", help="run at a tiny size, to see that the code works")
    add("--resume", action="store_true", help="reuse the long measurements that --results holds")
    add("--shared", action="store_true", help="say in the stamp that other jobs ran on the machine")

    add = parser.add_argument_group("settings, which the stamp states").add_argument
    add("--seeds", type=int, nargs="+")
    add("--only", "--sizes", nargs="+", metavar="CASE", help="only these cases of a table")
    add(
        "--set",
        type=assignment,
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="change a table's settings",
    )
    add("--rounds", type=int, help="of each race between timed steps")
    add("--device", default="cpu", help="for the subjects `steps` and `gpu`")
    add("--threads", type=int, default=1, help="with more than one, times are wall times")

    add = parser.add_argument_group("folders; what can be downloaded goes into data/ by default").add_argument
    add("--data", type=Path, help="with the UCI tables")
    add("--fashion", type=Path, help="with Fashion-MNIST's four IDX files")
    add("--wordnet", type=Path, default=Path("/usr/share/wordnet"), help="with WordNet 3.0's data.noun")
    add("--posteriordb", type=Path, help="a clone of https://github.com/stan-dev/posteriordb")
    add("--results", type=Path, default=Path("results"), help="where long measurements and pictures are kept")
    return parser


def print_catalogue() -> None:
    for entry in all_tables():
        print(f"{entry.name:32}{entry.summary}")


def chosen_tables(options: argparse.Namespace) -> list[Entry]:
    names = options.names
    if options.parts:
        names = [f"{subject}.{part}" for subject in names for part in options.parts]
    return [entry for name in names for entry in find_tables(name)]


def prepare_process(options: argparse.Namespace) -> None:
    torch.set_num_threads(options.threads)
    torch.set_flush_denormal(True)  # Adam's moments underflow for dead units, which slows a CPU
    os.environ["OMP_NUM_THREADS"] = str(options.threads)  # for the processes that a table starts


def measure(entry: Entry, options: argparse.Namespace) -> str | None:
    """Return the table with its stamp, or None if it has no row."""
    commit = _stamp.commit()  # before a long run, during which the checkout may change
    function = entry.load()
    run = Run(entry.name, options)
    torch.manual_seed(0)
    rows = []
    for row in function(run):
        rows.append(row)
        print(_rendering.line(row.values()), file=sys.stderr, flush=True)  # as progress
    unused = [name for name, _ in options.set if name not in run.settings]
    if unused:
        print(f"{entry.name} ignored --set {unused}. It has {list(run.settings)}.", file=sys.stderr)
    if not rows:
        return None
    arguments = [entry.name]
    arguments += ["--only", *options.only] if options.only else []
    arguments += ["--smoke"] if options.smoke else []
    stamp = _stamp.stamp(
        arguments,
        commit,
        ", ".join(f"{name}={value}" for name, value in run.settings.items()),
        *run.notes,
        _stamp.machine(options.device, options.shared),
        _stamp.clock(options.device) if function.is_timed else "",
    )
    return f"{_rendering.render(rows)}\n\n{stamp}"


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    options = parser.parse_args(argv)
    if not options.names:
        print_catalogue()
        return
    if options.write and options.smoke:
        parser.error("--smoke gives figures that mean nothing, so it cannot --write. Drop one of them.")
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"--device {options.device}: torch finds no GPU. Leave it out to use the CPU.")
    entries = chosen_tables(options)
    if options.write:
        for entry in entries:
            _rendering.page_of(entry.name)  # so that a missing marker wastes no run
    prepare_process(options)
    for entry in entries:
        print(f"\n### {entry.name}: {entry.summary}\n", flush=True)
        text = measure(entry, options)
        print(text or "It has no rows with these options.", flush=True)
        if text and options.write:
            print(f"\nWritten to {_rendering.write(entry.name, text)}.")

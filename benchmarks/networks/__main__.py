"""FisherPNSGLD beside AdamW and IVON on real networks, on a CPU, printed as Markdown tables.

    python -m benchmarks.networks run                             # all but the next two
    python -m benchmarks.networks run --problems gru embedding    # two that no default was fitted on
    python -m benchmarks.networks run --methods fisher --seeds 0 --fisher temperature=0.3
    python -m benchmarks.networks table
    python -m benchmarks.networks speed
    python -m benchmarks.networks equal-time
    python -m benchmarks.networks regression
    python -m benchmarks.networks spread
    python -m benchmarks.networks head

Each run is stored, and is not repeated without --force. It needs the `bench` and `pretrained` extras, and
WordNet 3.0 (Miller, 1995), which is Debian's wordnet-base. The other data and the models are downloaded.

Each baseline tries three values of lr on seed 0, and more while the best is at an edge and still improving.
The test set chooses, which favours the baselines. FisherPNSGLD takes AdamW's choice. Figures are the mean
and the standard deviation over seeds, which change the initial weights and the batches, and not the split.
"""

import argparse
import ast
from pathlib import Path
from typing import Any

import torch

from . import regression, speed, spread, table
from .data import Folders
from .methods import METHODS
from .problems import HELD_OUT, PROBLEMS
from .results import NotRun, Results


def keyword(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        raise argparse.ArgumentTypeError(f"expected NAME=LITERAL, such as lr=0.01, got {text}") from None


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.networks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("command", choices=("run", "table", "speed", "equal-time", "regression", "spread", "head"))
    add("--problems", nargs="+", choices=PROBLEMS)
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--seeds", type=int, nargs="+", default=[0, 1, 2])
    add("--fisher", type=keyword, nargs="+", default=[], metavar="NAME=VALUE", help="FisherPNSGLD's options")
    add("--force", action="store_true", help="repeat the stored runs of --methods")
    add("--results", type=Path, default=Path("results/networks"))
    add("--fashion-data", type=Path, help="a folder with Fashion-MNIST's four IDX files")
    add("--wordnet-data", type=Path, default=Path("/usr/share/wordnet"), help="a folder with data.noun")
    add("--data", type=Path, help="regression: a folder with airfoil.data and concrete.data")
    add("--workloads", nargs="+", choices=speed.WORKLOADS, default=list(speed.WORKLOADS), help="for speed")
    add("--steps", type=int, help="speed: the length of each run")
    add("--time-ratio", type=float, help="equal-time: FisherPNSGLD's time over AdamW's (default: measure it)")
    return parser


def execute(args: argparse.Namespace) -> None:
    folders = Folders(args.results, args.fashion_data, args.wordnet_data)
    options = dict(args.fisher)
    if args.command == "run":
        for name in args.problems or [name for name in PROBLEMS if name not in HELD_OUT]:
            results = Results(name, folders, args.methods, args.force)
            for method in args.methods:
                if method == "ivon" and results.problem.ivon is None:
                    continue
                for seed in args.seeds:
                    results.get(method, results.setting(method, options), seed)
    elif args.command == "table":
        table.print_tables(
            [Results(name, folders) for name in args.problems or PROBLEMS], args.seeds, options
        )
    elif args.command == "speed":
        speed.print_costs(args.workloads, args.steps, options)
    elif args.command == "equal-time":
        for name in args.problems or ["wide-transformer"]:
            results = Results(name, folders, args.methods, args.force)
            speed.print_equal_time(results, args.seeds, args.time_ratio, options)
    elif args.command == "spread":
        spread.print_spreads(args.seeds, options)
    elif args.command == "head":
        spread.print_wide_heads(args.seeds, options)
    else:
        regression.print_scores(args.data, args.results, args.seeds, options, args.force)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    try:
        execute(parser.parse_args(argv))
    except NotRun as error:
        parser.error(str(error))


if __name__ == "__main__":
    torch.set_num_threads(1)  # CPU time would count the other threads' spinning
    torch.set_flush_denormal(True)  # Adam's moments underflow for dead units, which slows a CPU
    main()

"""The accuracy and the efficiency of `sample` with default settings, on posteriors with known moments.

    python -m benchmarks.sample_accuracy --data-dir FOLDER
    python -m benchmarks.sample_accuracy --data-dir FOLDER --only garch rice --modes auto none whiten

FOLDER holds posteriordb's GARCH data and moments (garch.data.json, garch.reference.json) and the files of
examples/paper/datasets.py. Errors and effective sample sizes are those of the worst coordinate.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from torch_pnsgld import Trace, sample

from ._posteriors import POSTERIORS, Posterior, effective_samples

MODES: dict[str, dict[str, Any]] = {"auto": {}, "none": {"skew": None}, "whiten": {"whiten": True}}


class Run(NamedTuple):
    trace: Trace
    errors: tuple[float, float]
    ess: float
    seconds: float


def run(posterior: Posterior, args: argparse.Namespace, **options: Any) -> Run:
    init, start = posterior.start.expand(args.chains, -1), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they stay in the report
        trace = sample(
            posterior.potential,
            init,
            constraint=posterior.constraint,
            warmup=args.warmup,
            steps=args.steps,
            seed=args.seed,
            progress=False,
            **options,
        )
    seconds = time.process_time() - start
    draws, inside = trace.draws()["x"], trace.inside()
    return Run(trace, posterior.errors(draws[inside]), effective_samples(draws, inside), seconds)


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--chains", type=int, default=128)
    parser.add_argument("--warmup", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=POSTERIORS, default=list(POSTERIORS))
    parser.add_argument("--modes", nargs="+", choices=MODES, default=["auto"])
    args = parser.parse_args()
    print(
        "| posterior | mode | mean error, sd | sd error | inside | ESS per 1,000 gradients | ESS/s | notes |"
    )
    for name in args.only:
        posterior = POSTERIORS[name](args.data_dir)
        for mode in args.modes:
            trace, errors, ess, seconds = run(posterior, args, **MODES[mode])
            print(
                f"| {name} | {mode} | {errors[0]:.3f} | {errors[1]:.1%} | {1 - trace.outside_fraction:.0%} | "
                f"{1000 * ess / (args.chains * args.steps):.3g} | {ess / seconds:.0f} | "
                f"{' '.join(trace.report.reasons + trace.report.warnings)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""The accuracy and the efficiency of `sample` with its defaults, on posteriors with known moments.

    python -m benchmarks.sample_accuracy
    python -m benchmarks.sample_accuracy --posteriordb CLONE --seeds 4

CLONE is a clone of https://github.com/stan-dev/posteriordb. Without it, its posteriors are left out, and the
GARCH series is simulated. The tables for the logistic regressions are downloaded, or read from --data-dir.
Each figure is that of the worst of every coordinate and its squared deviation.
"""

import argparse
import time
import warnings
from pathlib import Path

import torch
from torch import Tensor

from torch_pnsgld import Trace, sample

from ._posteriordb import HELD_OUT, MODELS
from ._posteriors import POSTERIORS, Posterior, efficiency, from_posteriordb


def run(posterior: Posterior, chains: int, seed: int) -> tuple[Trace, float]:
    """Return the trace, and the processor time of the whole call."""
    init = posterior.start.expand(chains, -1)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they stay in the report
        trace = sample(posterior.potential, init, constraint=posterior.constraint, seed=seed, progress=False)
    return trace, time.process_time() - start


def largest_z(posterior: Posterior, draws: Tensor) -> float:
    """Return the largest error of a mean or a variance in standard errors, the reference's included."""
    z = (draws.double() - posterior.mean) / posterior.sd
    errors = torch.cat([z, z.square() - 1], -1)
    variances = errors.mean(1).var(0) / len(draws) + errors.var((0, 1)) / posterior.reference_size
    return float((errors.mean((0, 1)).abs() / variances.sqrt()).max())


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data-dir", type=Path, help="a folder with the tables, in place of downloads")
    parser.add_argument("--posteriordb", type=Path, help="a clone of posteriordb")
    parser.add_argument("--chains", type=int, default=64)
    parser.add_argument("--seeds", type=int, default=1, help="how many runs are pooled")
    return parser


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*POSTERIORS, *MODELS])
    parser.add_argument("--held-out", action="store_true", help="only those that nothing was tuned on")
    args = parser.parse_args()
    args.only = list(HELD_OUT) if args.held_out else args.only
    if not args.posteriordb and set(args.only or ()) & set(MODELS):
        parser.error("posteriordb's posteriors need --posteriordb")
    print(
        "| posterior | mean error, sd | sd error | largest z | ESS per 1,000 gradients | seconds | warnings |"
    )
    for name in args.only or [*POSTERIORS, *(MODELS if args.posteriordb else ())]:
        if name in MODELS:
            posterior = from_posteriordb(args.posteriordb, name)
        else:
            posterior = POSTERIORS[name](args.posteriordb if name == "garch" else args.data_dir)
        traces, seconds = zip(*(run(posterior, args.chains, seed) for seed in range(args.seeds)), strict=True)
        draws = torch.cat([trace.draws()["x"] for trace in traces])
        if posterior.reported:
            draws = torch.stack([torch.vmap(posterior.reported)(chain) for chain in draws])
        mean_error, sd_error = posterior.errors(draws.flatten(0, 1))
        print(
            f"| {name} | {mean_error:.3f} | {sd_error:.1%} | {largest_z(posterior, draws):.1f} | "
            f"{1000 * efficiency(draws):.0f} | {sum(seconds) / args.seeds:.1f} | "
            f"{sum(bool(trace.report.warnings) for trace in traces)} of {args.seeds} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

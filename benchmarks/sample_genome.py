"""Uniform fluxes of cobra's iJO1366 (2,583 reactions, 582 free dimensions), beside hopsy and cobra's OptGP.

    OMP_NUM_THREADS=1 python -m benchmarks.sample_genome sample optgp hopsy

Seconds are the processor time of everything after the model is read. Effective samples are those of the worst
reaction, or its squared deviation, from the spread of the chains' means.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import cobra
import numpy as np
import torch
from torch import Tensor

from torch_pnsgld import constraints, sample

from ._posteriors import efficiency

CHAINS = 32
# about as long as `sample` runs, after the rounding
HOPSY_DRAWS = 100
HOPSY_THIN = 100


def ours(model: Any, matrix: Any, lower: Any, upper: Any, steps: int) -> Tensor:
    start = time.process_time()
    calls = []

    def potential(x: Tensor) -> Tensor:
        calls.append(time.process_time() - start)
        return 0 * x.sum()

    fluxes = constraints.Intersection(constraints.Affine(matrix, 0.0), constraints.Box(lower, upper))
    init = np.zeros((CHAINS, len(lower)))
    options = {"warmup": steps, "steps": steps, "thin": max(1, steps // 100)}
    trace = sample(potential, init, constraint=fluxes, seed=0, progress=False, **options)
    print(f"The 20th call came after {calls[19]:.0f} s.\n{trace.report}")
    return trace.draws()["x"]


def optgp(model: Any, *_: Any) -> Tensor:
    """Each call starts a chain anew, from one of its warm-up points."""
    sampler = cobra.sampling.OptGPSampler(model, thinning=100, processes=1, seed=0)
    return torch.tensor(np.stack([sampler.sample(200).to_numpy()[100:] for _ in range(CHAINS)]))


def hopsy(_: Any, matrix: Any, lower: Any, upper: Any) -> Tensor:
    from .sample_speed import HOPSY_WARMUP, hit_and_run

    run = hit_and_run(matrix, lower, upper, CHAINS, 0, HOPSY_DRAWS, HOPSY_THIN)
    rate = CHAINS * (HOPSY_WARMUP + HOPSY_DRAWS) * HOPSY_THIN / (run.seconds - run.set_up)
    print(f"The rounding took {run.set_up:.0f} s, and then it made {rate:,.0f} steps a second.")
    return run.draws


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("methods", nargs="+", choices=["sample", "optgp", "hopsy"])
    parser.add_argument("--steps", type=int, default=1000, help="of sample, in the warm-up and after it")
    args = parser.parse_args()
    methods = {"sample": partial(ours, steps=args.steps), "optgp": optgp, "hopsy": hopsy}
    model = cobra.io.read_sbml_model(str(Path(cobra.__file__).parent / "data" / "iJO1366.xml.gz"))
    matrix = cobra.util.create_stoichiometric_matrix(model)
    lower, upper = np.array([reaction.bounds for reaction in model.reactions], dtype=float).T
    for name in args.methods:
        start = time.process_time()
        draws = methods[name](model, matrix, lower, upper)
        seconds = time.process_time() - start
        x = draws.numpy()
        violation = max(np.abs(x @ matrix.T).max(), (lower - x).max(), (x - upper).max())
        ess = efficiency(draws) * draws[..., 0].numel()
        print(f"| {name} | ESS {ess:,.0f} | {seconds:.0f} s | worst violation {violation:.1g} |", flush=True)


if __name__ == "__main__":
    main()

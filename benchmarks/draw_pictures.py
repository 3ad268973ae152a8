"""Draw the pictures of docs/draws.md that need no data set.

python -m benchmarks.draw_pictures [FOLDER]
"""

import sys
from pathlib import Path

import torch

from torch_pnsgld import PNSGLD, Trace, constraints, plots, skews


def main(folder: Path) -> None:
    torch.manual_seed(0)
    x = torch.zeros(4, 2, requires_grad=True)
    constraint = constraints.Intersection(constraints.L2Ball(1.5), constraints.Box(lower=[0.0, -1.0]))
    sampler = PNSGLD(
        [("x", x)], 0.02, num_data=1, chains=4, constraint=constraint, skew=skews.Tridiagonal(0.5)
    )
    trace = Trace(sampler, burn_in=200, thin=5)
    for _ in range(3200):
        x.grad = x.detach() - 0.5
        sampler.step()
    folder.mkdir(parents=True, exist_ok=True)
    plots.traces(trace).savefig(folder / "traces.png", dpi=70)
    plots.draws_2d(trace).savefig(folder / "draws_2d.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/pictures"))

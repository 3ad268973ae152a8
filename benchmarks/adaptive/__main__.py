"""How well AdaptivePNSGLD predicts, and how exactly it samples, printed as Markdown tables.

    python -m benchmarks.adaptive regression --data FOLDER

Without --data, each data set is downloaded into data/.
"""

import argparse
from pathlib import Path

import torch

from . import exactness, regression

PARTS = {
    "regression": regression.beside_adam,
    "lr": regression.over_learning_rates,
    "full-batch": regression.full_batch,
    "gaussians": exactness.truncated_gaussians,
    "noise": exactness.gradient_noise,
    "walls": exactness.many_walls,
    "skew": exactness.step_beside_a_skew,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.adaptive",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, help="a folder with airfoil.data and concrete.data")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    torch.set_flush_denormal(True)  # Adam's moments underflow for dead units, which slows a CPU
    for part in args.parts:
        PARTS[part](args)


if __name__ == "__main__":
    main()

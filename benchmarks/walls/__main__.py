"""python -m benchmarks.walls boxes corners networks times --fashion-data FOLDER"""

import argparse

import torch

from . import networks, regressions


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.walls", description=__doc__)
    parser.add_argument("tables", nargs="+", choices=["boxes", "corners", "networks", "times"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--widths", nargs="+", type=int, default=[128, 512])
    parser.add_argument("--steps", type=int, default=100, help="of each timed run")
    parser.add_argument("--sets", nargs="+", choices=list(networks.SETS), default=list(networks.SETS))
    parser.add_argument("--fashion-data", default="data", help="the folder of Fashion-MNIST's files")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if "boxes" in args.tables:
        regressions.print_boxes(args.seeds)
    if "corners" in args.tables:
        regressions.print_corners(args.seeds)
    if "networks" in args.tables:
        data = networks.pooled_fashion(args.fashion_data)
        networks.print_networks(data, args.widths, args.sets, args.seeds)
    if "times" in args.tables:
        data = networks.pooled_fashion(args.fashion_data)
        networks.print_times(data, args.widths, args.sets, args.seeds, args.steps)


if __name__ == "__main__":
    main()

"""python -m benchmarks.walls boxes corners networks scaling --fashion-data FOLDER"""

import argparse

import torch

from . import networks, regressions


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.walls", description=__doc__)
    parser.add_argument("tables", nargs="+", choices=["boxes", "corners", "networks", "scaling"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--widths", nargs="+", type=int)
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
        networks.print_networks(data, args.widths or [128, 512], args.sets, args.seeds)
    if "scaling" in args.tables:
        data = networks.pooled_fashion(args.fashion_data)
        networks.print_scaling(data, args.widths or [512, 1800], args.sets)


if __name__ == "__main__":
    main()

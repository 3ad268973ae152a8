"""A chain on each rank: torchrun --nproc-per-node 2 examples/distributed/chains.py DIRECTORY"""

import argparse

import torch.distributed as dist
from _problem import NUM_DATA, batch_losses, make_data, make_model, process_group, report

from torch_pnsgld import PNSGLD, Trace, constraints, skews

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("directory", help="a new folder for the draws, which every rank can reach")
directory = parser.parse_args().directory

with process_group() as device:
    x, y = make_data(device)
    model = make_model(seed=dist.get_rank()).to(device)
    # No DDP, and a seed for each rank.
    sampler = PNSGLD(
        model.parameters(),
        lr=2e-4,
        num_data=NUM_DATA,
        momentum=0.9,
        constraint=constraints.L2Ball(10.0),
        skew=skews.Circulant(0.3),
        seed=dist.get_rank(),
    )
    Trace(sampler, model, burn_in=400, thin=10, directory=directory)
    for loss in batch_losses(model, x, y, steps=600):
        sampler.zero_grad()
        loss.backward()
        sampler.step()
    dist.barrier()
    mean, _ = Trace.load(directory, model).predict(x)
    report(mean, y)

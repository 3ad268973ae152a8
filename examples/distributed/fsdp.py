"""One chain, sharded over the ranks: torchrun --nproc-per-node 2 examples/distributed/fsdp.py"""

import torch.distributed as dist
from _problem import NUM_DATA, batch_losses, make_data, make_model, process_group, report
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_pnsgld import PNSGLD, Trace, constraints, skews

with process_group() as device:
    x, y = make_data(device)
    model = make_model(seed=0)
    fully_shard(model, mesh=init_device_mesh(device.type, (dist.get_world_size(),)))
    # Build the sampler after sharding. The ball is joint; from one seed, each shard gets its own noise.
    sampler = PNSGLD(
        model.parameters(),
        lr=2e-4,
        num_data=NUM_DATA,
        momentum=0.9,
        constraint=constraints.L2Ball(10.0),
        skew=skews.Circulant(0.3),
        seed=0,
    )
    trace = Trace(sampler, model, burn_in=400, thin=10)
    for loss in batch_losses(model, x, y, steps=600):
        sampler.zero_grad()
        loss.backward()
        sampler.step()
    unsharded = make_model(seed=0).to(device)  # the draws are whole, so their model must be too
    mean, _ = trace.predict(x, model=unsharded)
    report(mean, y)

"""One chain, with each batch split over the ranks: torchrun --nproc-per-node 2 examples/distributed/ddp.py"""

from _problem import NUM_DATA, batch_losses, make_data, make_model, process_group, report
from torch.nn.parallel import DistributedDataParallel

from torch_pnsgld import PNSGLD, Trace, constraints, skews

with process_group() as device:
    x, y = make_data(device)
    model = make_model(seed=0).to(device)
    replica = DistributedDataParallel(model)
    # DDP averages the gradients, so num_data is the whole data set. One seed keeps the replicas equal.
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
    for loss in batch_losses(replica, x, y, steps=600):
        sampler.zero_grad()
        loss.backward()
        sampler.step()
    mean, _ = trace.predict(x)
    report(mean, y)

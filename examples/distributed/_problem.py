"""What the three multi-process examples share: a small regression, and joining the process group."""

import contextlib
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor, nn

NUM_DATA = 2048
NOISE = 0.1


@contextlib.contextmanager
def process_group() -> Iterator[torch.device]:
    """Join the ranks that torchrun started, and give this rank's device."""
    has_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if has_gpus else "cpu")
    if has_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if has_gpus else "gloo")
    try:
        yield device
        dist.barrier()
    finally:
        dist.destroy_process_group()


def make_model(seed: int) -> nn.Sequential:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))


def make_data(device: torch.device) -> tuple[Tensor, Tensor]:
    x = torch.linspace(-2, 2, NUM_DATA).unsqueeze(1)
    y = torch.sin(2 * x) + NOISE * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    return x.to(device), y.to(device)


def batch_losses(model: nn.Module, x: Tensor, y: Tensor, steps: int) -> Iterator[Tensor]:
    """Yield the mean negative log likelihood of one batch after another. Each rank draws its own."""
    generator = torch.Generator().manual_seed(dist.get_rank())
    for _ in range(steps):
        rows = torch.randint(len(x), (64,), generator=generator)
        yield (model(x[rows]) - y[rows]).square().mean() / (2 * NOISE**2)


def report(prediction: Tensor, y: Tensor) -> None:
    if dist.get_rank() == 0:
        print(f"RMSE {(prediction - y).square().mean().sqrt():.3f}; the noise in the data is {NOISE}")

"""Whole training steps on a GPU, under FisherPNSGLD and fused AdamW, on random data in bfloat16 autocast.

python -m benchmarks.gpu.training    # it needs transformers and torchvision, and downloads nothing
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
import torchvision
import transformers
from torch import Tensor, nn

from torch_pnsgld import FisherPNSGLD

from .fisher import FIT_INTERVAL, MILLISECONDS, seconds

DEVICE = torch.device("cuda")
Workload = tuple[nn.Module, Callable[[], Tensor]]


def gpt2() -> Workload:
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config()).to(DEVICE).eval()
    tokens = torch.randint(model.config.vocab_size, (16, 1024), device=DEVICE)
    return model, lambda: model(tokens, labels=tokens).loss


def resnet50() -> Workload:
    model = torchvision.models.resnet50().to(DEVICE, memory_format=torch.channels_last)
    images = torch.randn(256, 3, 224, 224, device=DEVICE).to(memory_format=torch.channels_last)
    labels = torch.randint(1000, (256,), device=DEVICE)
    return model, lambda: F.cross_entropy(model(images), labels)


WORKLOADS = {"GPT-2, 16 x 1,024 tokens": gpt2, "ResNet-50, 256 images": resnet50}
OPTIMIZERS = {
    "fused AdamW": lambda params: torch.optim.AdamW(params, 1e-4, fused=True),
    "default": lambda params: FisherPNSGLD(params, 1e-4, num_data=1e6, total_steps=1000),
    "`check_finite=False`": lambda params: FisherPNSGLD(
        params, 1e-4, num_data=1e6, total_steps=1000, check_finite=False
    ),
}


def measure(workload: Workload, build: Callable[..., torch.optim.Optimizer]) -> tuple[float, int]:
    """Return the mean seconds of a step of the fit over one interval with its refresh, and the peak bytes."""
    model, loss = workload
    optimizer = build(model.parameters())

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast("cuda", torch.bfloat16):
            value = loss()
        value.backward()
        optimizer.step()

    seconds(step, FIT_INTERVAL, DEVICE)
    torch.cuda.reset_peak_memory_stats()
    return seconds(step, FIT_INTERVAL, DEVICE), torch.cuda.max_memory_allocated()


def main() -> None:
    print(f"\n### A training step on {torch.cuda.get_device_name()}: ms, and peak GB\n")
    print(f"| model | {' | '.join(OPTIMIZERS)} |")
    print("|---" * (1 + len(OPTIMIZERS)) + "|")
    for name, make in WORKLOADS.items():
        workload = make()
        results = [measure(workload, build) for build in OPTIMIZERS.values()]
        adamw, _ = results[0]
        cells = [
            f"{MILLISECONDS * time:.0f} ({time / adamw:.2f}x), {peak / 1e9:.1f}" for time, peak in results
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

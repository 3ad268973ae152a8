"""The models that are stepped, each with a batch and with gradients in place."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_pnsgld import Ensemble

WIDTHS = {"97": (10, 8, 1), "100k": (784, 128, 10), "100M": (4096,) * 7}
RESNET = "11.7M"


@dataclass
class Workload:
    model: nn.Module
    inputs: Tensor
    chains: int | None

    @property
    def params(self) -> list[nn.Parameter]:
        return list(self.model.parameters())

    def loss(self) -> Tensor:
        """Return the sum of the chains' mean losses."""
        return self.model(self.inputs).square().reshape(self.chains or 1, -1).mean(1).sum()


def mlp(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Module:
    layers = [layer for pair in itertools.pairwise(widths) for layer in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def resnet() -> nn.Module:
    from torchvision.models import resnet18  # the MLPs need no torchvision

    return resnet18()


def make(size: str, chains: int, device: str) -> Workload:
    torch.manual_seed(0)
    widths = WIDTHS.get(size)
    build = resnet if widths is None else lambda: mlp(*widths)
    model = (build() if chains == 1 else Ensemble(build, chains)).to(device)
    inputs = torch.randn((8, 3, 64, 64) if widths is None else (32, widths[0]), device=device)
    for param in model.parameters():
        param.grad = torch.full_like(param, 1e-3)
    return Workload(model, inputs, None if chains == 1 else chains)

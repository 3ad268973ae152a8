"""`Trace.predict` on mostly frozen models, against a loop by hand that copies in each draw."""

from collections.abc import Iterator
from functools import partial

import torch
import torchvision
from torch import Tensor, nn

from torch_pnsgld import PNSGLD, Trace, constraints

from ..harness import Row, Run, race, table
from ..steps.workloads import mlp


def time_ratio(model: nn.Module, layer: nn.Module, x: Tensor, draws: int, rounds: int) -> float:
    """Sample `layer` alone, and return the time of `predict` over the loop's."""
    model.requires_grad_(False)
    layer.requires_grad_(True)
    sampled = {name: param for name, param in model.named_parameters() if param.requires_grad}
    radius = float(nn.utils.parameters_to_vector(sampled.values()).detach().norm())
    ball = constraints.L2Ball(2 * radius)
    sampler = PNSGLD(sampled.values(), 0.01, num_data=1000, constraint=ball, fused=False)
    trace = Trace(sampler, model)
    for param in sampled.values():
        param.grad = torch.zeros_like(param)
    for _ in range(draws):
        sampler.step()
    held = trace.draws()

    @torch.no_grad()
    def by_hand() -> tuple[Tensor, Tensor]:
        model.eval()
        outputs = []
        for draw in range(draws):
            for name, param in sampled.items():
                param.copy_(held[name][0, draw])
            outputs.append(model(x).softmax(-1))
        return torch.stack(outputs).mean(0), torch.stack(outputs).std(0)

    ours = partial(trace.predict, x, transform=lambda logits: logits.softmax(-1))
    torch.testing.assert_close(ours(), by_hand(), atol=1e-4, rtol=1e-3)
    seconds = race({"predict": ours, "by hand": by_hand}, rounds)
    return seconds["predict"] / seconds["by hand"]


@table(timed=True)
def predict(run: Run) -> Iterator[Row]:
    """The time of `predict`, over that of a loop that copies in each draw."""
    resnet = torchvision.models.resnet18(num_classes=10)
    wide = mlp(256, 1024, 1024, 10)
    cases = [
        ("ResNet-18", resnet, resnet.fc, torch.randn(4, 3, 32, 32), 20),
        ("256-1024-1024-10", wide, wide[-1], torch.randn(1, 256), 50),
        ("256-1024-1024-10", wide, wide[-1], torch.randn(64, 256), 50),
    ]
    for title, model, layer, x, draws in cases:
        ratio = time_ratio(model, layer, x, run.size(draws, 2), run.rounds(5))
        yield {"model": title, "batch": len(x), "draws": draws, "ratio": f"{ratio:.2f}"}

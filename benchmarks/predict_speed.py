"""`Trace.predict` on mostly frozen models, against a loop by hand that copies in each draw.

python -m benchmarks.predict_speed [--pretrained]

With --pretrained it also times MiniLM with LoRA, which needs transformers and peft, and downloads 90 MB.
"""

import argparse
from collections.abc import Callable
from typing import Any

import torch
import torchvision
from torch import Tensor, nn

from torch_pnsgld import PNSGLD, Trace, constraints

from .ensemble_speed import median_seconds
from .steps.workloads import mlp


def compare(title: str, model: nn.Module, inputs: dict[str, Tensor], draws: int, transform: Callable) -> None:
    trained = {name: param for name, param in model.named_parameters() if param.requires_grad}
    radius = float(nn.utils.parameters_to_vector(trained.values()).detach().norm())
    sampler = PNSGLD(
        trained.values(), 0.01, num_data=1000, constraint=constraints.L2Ball(2 * radius), fused=False
    )
    trace = Trace(sampler, model)
    for param in trained.values():
        param.grad = torch.zeros_like(param)
    for _ in range(draws):
        sampler.step()
    held = trace.draws()

    @torch.no_grad()
    def by_hand() -> tuple[Tensor, Tensor]:
        model.eval()
        outputs = []
        for draw in range(draws):
            for name, param in trained.items():
                param.copy_(held[name][0, draw])
            outputs.append(transform(model(**inputs)))
        return torch.stack(outputs).mean(0), torch.stack(outputs).std(0)

    def predict() -> Any:
        return trace.predict(inputs, transform=transform)

    torch.testing.assert_close(predict(), by_hand(), atol=1e-4, rtol=1e-3)
    ours, theirs = median_seconds({"predict": predict, "by hand": by_hand}, 5).values()
    print(f"{title:52}{draws:6}{1e3 * ours:10.1f}{1e3 * theirs:10.1f}{ours / theirs:7.2f}", flush=True)


def only(model: nn.Module, layer: nn.Module) -> nn.Module:
    model.requires_grad_(False)
    layer.requires_grad_(True)
    return model


def softmax(logits: Tensor) -> Tensor:
    return logits.softmax(-1)


def minilm() -> None:
    import peft
    import transformers

    name = "sentence-transformers/all-MiniLM-L6-v2"
    base = transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=2)
    model = peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", target_modules=["query", "value"]))
    for batch, length in ((1, 16), (16, 32)):
        tokens = torch.randint(1000, 20_000, (batch, length))
        inputs = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
        compare(
            f"MiniLM with LoRA, {batch} x {length} tokens", model, inputs, 20, lambda out: softmax(out.logits)
        )


def main(pretrained: bool) -> None:
    print(f"{'CPU time in ms':52}{'draws':>6}{'predict':>10}{'by hand':>10}{'ratio':>7}")
    resnet = torchvision.models.resnet18(num_classes=10)
    compare(
        "ResNet-18, last layer, 4 images of 32 x 32",
        only(resnet, resnet.fc),
        {"x": torch.randn(4, 3, 32, 32)},
        20,
        softmax,
    )
    wide = mlp(256, 1024, 1024, 10)
    for batch in (1, 64):
        compare(
            f"256-1024-1024-10, last layer, batch {batch}",
            only(wide, wide[-1]),
            {"input": torch.randn(batch, 256)},
            50,
            softmax,
        )
    compare(
        "256-1024-1024-10, first layer, batch 64",
        only(wide, wide[0]),
        {"input": torch.randn(64, 256)},
        50,
        softmax,
    )
    compare(
        "10-8-2, nothing frozen, batch 128", mlp(10, 8, 2), {"input": torch.randn(128, 10)}, 1000, softmax
    )
    if pretrained:
        minilm()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pretrained", action="store_true")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    main(parser.parse_args().pretrained)

"""Fine-tune a pretrained ResNet-18 on a few Fashion-MNIST images in Lightning: its posterior, and AdamW.

    python -m examples.fine_tune                  # downloads the model, and the data into data/
    python -m examples.fine_tune --data FOLDER    # reads the four IDX files, gzipped or not

It needs the `pretrained` extra. The last residual block and a new head are trained. Each run gets the
same number of gradients. The NLL on held-out images picks the best of three `lr` for AdamW, and the sampler
keeps that one.
"""

import argparse
import copy
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate
from torch.utils.data import DataLoader, TensorDataset

from examples.fashion_mnist import CLASSES, Split, load_data
from torch_pnsgld import FisherPNSGLD, diagnostics
from torch_pnsgld.integrations.lightning import TraceCallback

MODEL = "hf_hub:timm/resnet18.a1_in1k"
PIXELS = 64
BATCH = 32
RATES = (3e-4, 1e-3, 3e-3)

Predict = Callable[[Tensor], Tensor]  # from features to class probabilities


class Classifier(lightning.LightningModule):
    """The end of the network, on the features that its frozen beginning gives."""

    def __init__(self, resnet: Any, make_optimizer: Callable[["Classifier"], Any]) -> None:
        super().__init__()
        # In eval mode BatchNorm keeps its statistics, so the loss is a sum over images, as a likelihood is.
        self.block = copy.deepcopy(resnet.layer4[-1]).eval()
        self.head = nn.Linear(resnet.num_features, CLASSES)
        self.make_optimizer = make_optimizer
        for param in self.head.parameters():
            nn.init.zeros_(param)

    def forward(self, features: Tensor) -> Tensor:
        return self.head(self.block(features).mean((2, 3)))

    def training_step(self, batch: list[Tensor], _: int) -> Tensor:
        return cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        return self.make_optimizer(self)


@torch.no_grad()
def features(resnet: Any, split: Split, rows: slice) -> TensorDataset:
    stem = (resnet.conv1, resnet.bn1, resnet.act1, resnet.maxpool)
    frozen = nn.Sequential(*stem, resnet.layer1, resnet.layer2, resnet.layer3, resnet.layer4[:-1]).eval()
    mean = torch.tensor(resnet.pretrained_cfg["mean"]).view(3, 1, 1)
    std = torch.tensor(resnet.pretrained_cfg["std"]).view(3, 1, 1)
    batches = (interpolate(images, PIXELS, mode="bilinear") for images in split.images[rows].split(100))
    outputs = torch.cat([frozen((images - mean) / std) for images in batches])
    return TensorDataset(outputs, split.labels[rows])


def fit(model: Classifier, train: TensorDataset, steps: int, *callbacks: TraceCallback) -> None:
    trainer = lightning.Trainer(
        devices=1,
        max_steps=steps,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, DataLoader(train, BATCH, shuffle=True, drop_last=True))


def adamw(resnet: Any, train: TensorDataset, steps: int, lr: float) -> Predict:
    def make_optimizer(model: Classifier) -> Any:
        optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    model = Classifier(resnet, make_optimizer)
    fit(model, train, steps)
    return lambda x: model(x).detach().double().softmax(-1)


def posterior(resnet: Any, train: TensorDataset, steps: int, lr: float) -> Predict:
    def make_optimizer(model: Classifier) -> FisherPNSGLD:
        return FisherPNSGLD(model.parameters(), lr, num_data=len(train), total_steps=steps)

    callback = TraceCallback()
    fit(Classifier(resnet, make_optimizer), train, steps, callback)
    return lambda x: callback.trace.predict(x, transform=lambda logits: logits.double().softmax(-1))[0]


def tuned_adamw(
    resnet: Any, train: TensorDataset, held_out: TensorDataset, steps: int
) -> tuple[float, Predict]:
    inputs, labels = held_out.tensors
    runs = []
    for lr in RATES:
        predict = adamw(resnet, train, steps, lr)
        nll = diagnostics.nll(predict(inputs), labels)
        print(f"AdamW, lr={lr}: held-out NLL {nll:.3f}", flush=True)
        runs.append((nll, lr, predict))
    _, best_lr, best_predict = min(runs)
    return best_lr, best_predict


def temperature_scaled(predict: Predict, held_out: TensorDataset) -> Predict:
    """Divide the logits by the number that suits the held-out images best (Guo et al., 2017)."""
    inputs, labels = held_out.tensors
    logits = predict(inputs).log()
    temperature = min(torch.logspace(-1, 1, 201), key=lambda t: cross_entropy(logits / t, labels))
    return lambda x: (predict(x).log() / temperature).softmax(-1)


def compare(
    resnet: Any, train: TensorDataset, held_out: TensorDataset, test: TensorDataset, steps: int
) -> dict[str, tuple[float, float, float]]:
    """Return each method's accuracy, NLL and calibration error on the test images."""
    lr, point = tuned_adamw(resnet, train, held_out, steps)
    methods = {
        f"AdamW, lr={lr}": point,
        "the same, temperature-scaled": temperature_scaled(point, held_out),
        f"FisherPNSGLD, lr={lr}": posterior(resnet, train, steps, lr),
    }
    images, labels = test.tensors
    scores = {}
    for name, predict in methods.items():
        probabilities = torch.cat([predict(batch) for batch in images.split(1000)])
        scores[name] = (
            diagnostics.accuracy(probabilities, labels),
            diagnostics.nll(probabilities, labels),
            diagnostics.calibration_error(probabilities, labels),
        )
    return scores


def main() -> None:
    import timm

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".* in eval mode at the start of training")  # that is meant
    torch.manual_seed(arguments.seed)
    train, test = load_data(arguments.data)
    resnet = timm.create_model(MODEL, pretrained=True)
    scores = compare(
        resnet,
        train=features(resnet, train, slice(2000)),
        held_out=features(resnet, train, slice(2000, 2500)),
        test=features(resnet, test, slice(4000)),
        steps=arguments.steps,
    )
    print(f"\n{'4,000 test images':34}{'accuracy':>9}{'NLL':>7}{'ECE':>7}")
    for name, (accuracy, nll, error) in scores.items():
        print(f"{name:34}{accuracy:9.1%}{nll:7.3f}{error:7.3f}")


if __name__ == "__main__":
    main()

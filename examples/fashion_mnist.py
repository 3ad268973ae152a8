"""Sample a CNN's posterior on Fashion-MNIST, and compare it with SGD at the same number of gradients.

    python examples/fashion_mnist.py                      # downloads the data into data/
    python examples/fashion_mnist.py --data FOLDER        # reads the four IDX files, gzipped or not
    python examples/fashion_mnist.py --model resnet18 --device cuda

Fashion-MNIST is by Xiao, Rasul and Vollgraf (2017), under the MIT license.
"""

import argparse
import gzip
import json
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
import torchvision
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torchvision.ops import Conv2dNormActivation
from torchvision.transforms.functional import InterpolationMode, rotate
from tqdm.auto import tqdm

from torch_pnsgld import (
    PNSGLD,
    Ensemble,
    Trace,
    constraints,
    diagnostics,
    layer_groups,
    plots,
    schedules,
    skews,
)

CLASSES = 10
ANGLES = (15, 30, 60, 90)
ROTATED_IMAGES = 2000
SGD_SETTINGS = {"momentum": 0.9, "weight_decay": 5e-4}


class Split(NamedTuple):
    images: Tensor  # [n, 1, 28, 28], from 0 to 1
    labels: Tensor  # [n]


def load_data(folder: Path | str | None = None) -> tuple[Split, Split]:
    """Return the training and the test set from `folder`. Without one, download them into data/."""
    if folder is None:
        try:
            folder = torchvision.datasets.FashionMNIST("data", download=True).raw_folder
        except (OSError, RuntimeError) as error:
            raise OSError(f"The download failed. Pass --data with a folder of the files. {error}") from error
    return _read_split(Path(folder), "train"), _read_split(Path(folder), "t10k")


def _read_split(folder: Path, prefix: str) -> Split:
    images, labels = _read_idx(folder, f"{prefix}-images", 3), _read_idx(folder, f"{prefix}-labels", 1)
    if images.shape != (len(labels), 28, 28) or labels.max() >= CLASSES:
        raise ValueError(
            f"The {prefix} files in {folder} are not Fashion-MNIST: they hold images {tuple(images.shape)} "
            f"and {len(labels)} labels up to {labels.max()}."
        )
    return Split(images.unsqueeze(1) / 255, labels.long())


def _read_idx(folder: Path, stem: str, ndim: int) -> Tensor:
    # Unpacking tools write "images.idx3-ubyte", and torchvision keeps its files in FashionMNIST/raw.
    places = (folder, folder / "raw", folder / "FashionMNIST" / "raw")
    found = [
        path for place in places for path in sorted(place.glob(f"{stem}?idx{ndim}-ubyte*")) if path.is_file()
    ]
    if not found:
        raise FileNotFoundError(
            f"{folder} has no {stem}-idx{ndim}-ubyte.gz. Leave --data out to download it."
        )
    content, start = found[0].read_bytes(), 4 + 4 * ndim
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        magic, *shape = struct.unpack(f">{ndim + 1}I", content[:start])
        if magic != 0x800 + ndim or not 0 < len(content) - start == math.prod(shape):
            raise ValueError("its header does not describe its content")
    except (OSError, EOFError, ValueError, zlib.error, struct.error) as error:
        raise ValueError(f"{found[0]} is not a whole IDX file ({error}). Download it again.") from error
    return torch.frombuffer(bytearray(content[start:]), dtype=torch.uint8).reshape(shape)


def make_model(name: str = "small") -> nn.Module:
    """Return a CNN of three torchvision blocks, which suits a CPU, or any torchvision classifier."""
    if name != "small":
        if name not in torchvision.models.list_models(torchvision.models):
            raise ValueError(
                f"--model must be small or a torchvision classifier such as resnet18, got {name}."
            )
        side = max(28, min(w.meta["min_size"][0] for w in torchvision.models.get_model_weights(name)))
        options = {"aux_logits": False, "init_weights": True} if name in ("googlenet", "inception_v3") else {}
        return nn.Sequential(
            nn.ReplicationPad3d((0, 0, 0, 0, 1, 1)),  # gray to RGB: it takes [batch, 1, h, w] as one volume
            nn.Upsample((side, side), mode="bilinear") if side > 28 else nn.Identity(),
            torchvision.models.get_model(name, num_classes=CLASSES, **options),
        )
    return nn.Sequential(
        Conv2dNormActivation(1, 16, kernel_size=5, stride=2),
        Conv2dNormActivation(16, 32, stride=2),
        Conv2dNormActivation(32, 32),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 64),
        nn.ReLU(),
        nn.Linear(64, CLASSES),
    )


def batches(data: Split, size: int, epochs: int, chains: int, title: str) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield `[chains, size, ...]`, with each chain in an order of its own."""
    for _ in tqdm(range(epochs), title, unit="epoch", disable=None):
        orders = torch.stack([torch.randperm(len(data.labels)) for _ in range(chains)])
        for rows in orders.to(data.labels.device).split(size, dim=1)[: len(data.labels) // size]:
            yield data.images[rows], data.labels[rows]


def sample_posterior(train: Split, args: argparse.Namespace) -> Trace:
    ensemble = Ensemble(lambda: make_model(args.model), args.chains).to(args.device)
    # Each layer's weights get a ball, which bounds the RMS norm of its units by `unit_norm`.
    rules = {(nn.Conv2d, nn.Linear): lambda shape: constraints.L2Ball(args.unit_norm * shape[0] ** 0.5)}
    sampler = PNSGLD(
        layer_groups(ensemble, rules),
        lr=args.lr,
        num_data=len(train.labels),
        skew=skews.Circulant(1.0),
        temperature=args.temperature,
        chains=args.chains,
        **SGD_SETTINGS,
    )
    cycle_steps = args.cycle_epochs * (len(train.labels) // args.batch_size)
    scheduler = schedules.CyclicalCosine(sampler, cycle_steps, exploration=0.8)
    trace = Trace(sampler, ensemble, thin=max(cycle_steps // 15, 1))  # three draws a cycle
    for x, y in batches(train, args.batch_size, args.cycles * args.cycle_epochs, args.chains, "PNSGLD"):
        sampler.zero_grad()
        ensemble.loss(cross_entropy, x, y, per_chain=True).backward()
        sampler.step()
        scheduler.step()
    return trace


def train_sgd(train: Split, args: argparse.Namespace) -> nn.Module:
    """Spend the gradients of all the chains on one model, with a cosine decay."""
    model = make_model(args.model).to(args.device)
    epochs = args.chains * args.cycles * args.cycle_epochs
    optimizer = torch.optim.SGD(model.parameters(), lr=args.lr, **SGD_SETTINGS)
    steps = epochs * (len(train.labels) // args.batch_size)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for x, y in batches(train, args.batch_size, epochs, 1, "SGD"):
        optimizer.zero_grad()
        cross_entropy(model(x[0]), y[0]).backward()
        optimizer.step()
        scheduler.step()
    return model.eval()


@torch.no_grad()
def probabilities(predictor: Trace | nn.Module, images: Tensor) -> Tensor:
    """Return `[draws, images, classes]`; a plain model is one draw."""
    parts = images.split(250)
    if isinstance(predictor, Trace):  # "project" suits balls in high dimension
        logits = predictor.predictions(parts, feasible="project")
    else:
        logits = torch.cat([predictor(part) for part in parts]).unsqueeze(0)
    return logits.cpu().double().softmax(-1)  # float32 would round a sure mistake to probability 0


def scores(draws: Tensor, labels: Tensor) -> dict[str, float]:
    mean, entropy = draws.mean(0), diagnostics.entropy_split(draws)
    return {
        "accuracy": diagnostics.accuracy(mean, labels),
        "NLL": diagnostics.nll(mean, labels),
        "Brier": diagnostics.brier(mean, labels),
        "ECE": diagnostics.calibration_error(mean, labels),
        "entropy": float(entropy.total.mean()),
        "of model": float(entropy.model.mean()),
    }


def evaluate(predictor: Trace | nn.Module, test: Split) -> tuple[Tensor, dict[str, dict[str, float]]]:
    """Return the mean probabilities on the test set, and the scores there and on rotated images."""
    draws, labels = probabilities(predictor, test.images), test.labels.cpu()
    rows = {"test set": scores(draws, labels)}
    upright = diagnostics.entropy_split(draws[:, :ROTATED_IMAGES]).total
    for angle in ANGLES:
        turned = probabilities(
            predictor, rotate(test.images[:ROTATED_IMAGES], angle, InterpolationMode.BILINEAR)
        )
        entropies = torch.cat([upright, diagnostics.entropy_split(turned).total])
        is_turned = torch.arange(len(entropies)) >= len(upright)
        rows[f"{angle} degrees"] = {
            **scores(turned, labels[:ROTATED_IMAGES]),
            "AUROC": diagnostics.auroc(entropies, is_turned),
        }
    return draws.mean(0), rows


def print_table(results: dict[str, dict[str, dict[str, float]]]) -> None:
    rows = [(f"{images}, {name}", results[name][images]) for images in results["SGD"] for name in results]
    print(" " * 20 + "".join(f"{column:>10}" for column in rows[-1][1]))
    for title, row in rows:
        print(f"{title:20}" + "".join(f"{value:10.4f}" for value in row.values()))
    print("AUROC: how well the predictive entropy tells rotated images from upright ones.")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="a folder with the four IDX files (default: download)")
    parser.add_argument("--device", default="cpu", help="such as cpu, cuda or mps")
    parser.add_argument("--model", default="small", help="small, or a torchvision classifier's name")
    parser.add_argument("--chains", type=positive, default=4)
    parser.add_argument("--cycles", type=positive, default=3)
    parser.add_argument("--cycle-epochs", type=positive, default=4)
    parser.add_argument("--batch-size", type=positive, default=128)
    parser.add_argument("--lr", type=float, default=0.05)
    parser.add_argument("--temperature", type=float, default=1.0, help="1 is the posterior itself")
    parser.add_argument("--unit-norm", type=float, default=1.5, help="sets each layer's radius")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("results/fashion_mnist"))
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    try:  # what can fail does so before the training
        torch.zeros(1, device=args.device)
        make_model(args.model)
        train, test = (Split(*(t.to(args.device) for t in split)) for split in load_data(args.data))
        args.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError, RuntimeError, AssertionError) as error:
        parser.error(str(error))
    if args.batch_size > len(train.labels):
        parser.error(f"--batch-size {args.batch_size} exceeds the {len(train.labels)} training images")

    torch.manual_seed(args.seed)
    trace = sample_posterior(train, args)
    print(
        f"{trace.chains} chains x {len(trace)} draws, {trace.outside_fraction:.0%} outside some layer's ball"
    )
    means, results = {}, {}
    for name, predictor in (("PNSGLD", trace), ("SGD", train_sgd(train, args))):
        means[name], results[name] = evaluate(predictor, test)
    print_table(results)
    (args.output / "scores.json").write_text(json.dumps(results, indent=2))
    plots.calibration(means, test.labels).savefig(args.output / "calibration.png")
    print(f"Wrote scores.json and calibration.png to {args.output}")


if __name__ == "__main__":
    main()

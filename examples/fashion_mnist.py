"""Sample a CNN's posterior on Fashion-MNIST, and compare the chains with a deep ensemble of AdamW runs.

    python examples/fashion_mnist.py                      # downloads the data into data/
    python examples/fashion_mnist.py --data FOLDER        # reads the four IDX files, gzipped or not
    python examples/fashion_mnist.py --model resnet18 --train-size 60000 --device cuda

Both sides have as many members, and take as many steps. Their lr and weight decay were tuned on a
smaller CNN: see docs/evidence/ensembles.md.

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

from torch_pnsgld import Ensemble, FisherPNSGLD, Trace, constraints, diagnostics, layer_groups, plots

CLASSES = 10
ANGLES = (15, 30, 60, 90)
ROTATED_IMAGES = 2000


class Split(NamedTuple):
    images: Tensor  # [n, 1, 28, 28], from 0 to 1
    labels: Tensor  # [n]

    def to(self, device: str) -> "Split":
        return Split(self.images.to(device), self.labels.to(device))


def load_data(folder: Path | str | None = None) -> tuple[Split, Split]:
    """Return the training and the test set from `folder`. Without one, download them into data/."""
    if folder is None:
        try:
            folder = torchvision.datasets.FashionMNIST("data", download=True).raw_folder
        except (OSError, RuntimeError) as error:
            raise OSError(f"The download failed. Pass --data with a folder of the files. {error}") from error
    return _read_split(Path(folder), "train"), _read_split(Path(folder), "t10k")


def _read_split(folder: Path, prefix: str) -> Split:
    images = _read_idx(folder, f"{prefix}-images", 3)
    labels = _read_idx(folder, f"{prefix}-labels", 1)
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
    content = found[0].read_bytes()
    start = 4 + 4 * ndim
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
        least_side = min(
            weights.meta["min_size"][0] for weights in torchvision.models.get_model_weights(name)
        )
        side = max(28, least_side)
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


def count_steps(train: Split, args: argparse.Namespace) -> int:
    return args.cycles * args.epochs * (len(train.labels) // args.batch_size)


def sample_posterior(train: Split, args: argparse.Namespace) -> Trace:
    ensemble = Ensemble(lambda: make_model(args.model), args.chains).to(args.device)
    # A ball on each layer's weights bounds the RMS norm of its units by `unit_norm`.
    rules = {(nn.Conv2d, nn.Linear): lambda shape: constraints.L2Ball(args.unit_norm * shape[0] ** 0.5)}
    sampler = FisherPNSGLD(
        layer_groups(ensemble, rules) if args.unit_norm else ensemble.parameters(),
        lr=args.lr,
        weight_decay=args.weight_decay,
        num_data=len(train.labels),
        total_steps=count_steps(train, args),
        temperature=args.temperature,
        wall="reflect",
        chains=args.chains,
    )
    trace = Trace(sampler, ensemble)
    for x, y in batches(train, args.batch_size, args.cycles * args.epochs, args.chains, "FisherPNSGLD"):
        sampler.zero_grad()
        ensemble.loss(cross_entropy, x, y, per_chain=True).backward()
        sampler.step()
    return trace


def train_deep_ensemble(train: Split, args: argparse.Namespace) -> Ensemble:
    """AdamW treats each entry alone, so the chains of an `Ensemble` are independent runs of it."""
    ensemble = Ensemble(lambda: make_model(args.model), args.chains).to(args.device)
    optimizer = torch.optim.AdamW(ensemble.parameters(), args.adamw_lr, weight_decay=args.adamw_weight_decay)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, args.adamw_lr, count_steps(train, args), pct_start=0.05, cycle_momentum=False
    )
    for x, y in batches(train, args.batch_size, args.cycles * args.epochs, args.chains, "AdamW"):
        optimizer.zero_grad()
        ensemble.loss(cross_entropy, x, y, per_chain=True).backward()
        optimizer.step()
        scheduler.step()
    return ensemble.eval()


@torch.no_grad()
def probabilities(predictor: Trace | Ensemble, images: Tensor) -> Tensor:
    """Return `[draws, images, classes]`. Each member of a deep ensemble is one draw."""
    chunks = images.split(250)
    if isinstance(predictor, Trace):
        logits = predictor.predictions(chunks)
    else:
        logits = torch.cat([predictor(chunk) for chunk in chunks], dim=1)
    return logits.cpu().double().softmax(-1)  # float32 would round a sure mistake to probability 0


def scores(draws: Tensor, labels: Tensor) -> dict[str, float]:
    mean = draws.mean(0)
    entropy = diagnostics.entropy_split(draws)
    return {
        "accuracy": diagnostics.accuracy(mean, labels),
        "NLL": diagnostics.nll(mean, labels),
        "Brier": diagnostics.brier(mean, labels),
        "ECE": diagnostics.calibration_error(mean, labels),
        "entropy": float(entropy.total.mean()),
        "of model": float(entropy.model.mean()),
    }


def evaluate(predictor: Trace | Ensemble, test: Split) -> tuple[Tensor, dict[str, dict[str, float]]]:
    """Return the mean probabilities on the test set, and the scores there and on rotated images."""
    draws = probabilities(predictor, test.images)
    labels = test.labels.cpu()
    rows = {"test set": scores(draws, labels)}
    upright = diagnostics.entropy_split(draws[:, :ROTATED_IMAGES]).total
    for angle in ANGLES:
        images = rotate(test.images[:ROTATED_IMAGES], angle, InterpolationMode.BILINEAR)
        turned = probabilities(predictor, images)
        entropies = torch.cat([upright, diagnostics.entropy_split(turned).total])
        is_turned = torch.arange(len(entropies)) >= len(upright)
        rows[f"{angle} degrees"] = {
            **scores(turned, labels[:ROTATED_IMAGES]),
            "AUROC": diagnostics.auroc(entropies, is_turned),
        }
    return draws.mean(0), rows


def print_table(results: dict[str, dict[str, dict[str, float]]]) -> None:
    rows = [(f"{images}, {name}", results[name][images]) for images in results["AdamW"] for name in results]
    print(" " * 26 + "".join(f"{column:>10}" for column in rows[-1][1]))
    for title, row in rows:
        print(f"{title:26}" + "".join(f"{value:10.4f}" for value in row.values()))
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
    parser.add_argument("--train-size", type=positive, default=10_000, help="the most images to train on")
    parser.add_argument("--epochs", "--cycle-epochs", type=positive, default=8)
    parser.add_argument("--cycles", type=positive, default=1, help="multiplies the epochs")
    parser.add_argument("--batch-size", type=positive, default=64)
    parser.add_argument("--lr", type=float, default=0.03)
    parser.add_argument("--weight-decay", type=float, default=0.033)
    parser.add_argument("--adamw-lr", type=float, default=0.017)
    parser.add_argument("--adamw-weight-decay", type=float, default=0.3)
    parser.add_argument("--temperature", type=float, default=1.0, help="1 is the posterior itself")
    parser.add_argument("--unit-norm", type=float, help="holds each layer in a ball, with units of this norm")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("results/fashion_mnist"))
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    try:  # what can fail does so before the training
        torch.zeros(1, device=args.device)
        make_model(args.model)
        train, test = (split.to(args.device) for split in load_data(args.data))
        args.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError, RuntimeError, AssertionError) as error:
        parser.error(str(error))
    train = Split(train.images[: args.train_size], train.labels[: args.train_size])
    if args.batch_size > len(train.labels):
        parser.error(f"--batch-size {args.batch_size} exceeds the {len(train.labels)} training images")

    torch.manual_seed(args.seed)
    trace = sample_posterior(train, args)
    print(f"{trace.chains} chains x {len(trace)} draws")
    deep_ensemble = train_deep_ensemble(train, args)
    means = {}
    results = {}
    for name, predictor in (("FisherPNSGLD", trace), ("AdamW", deep_ensemble)):
        means[name], results[name] = evaluate(predictor, test)
    print_table(results)
    (args.output / "scores.json").write_text(json.dumps(results, indent=2))
    plots.calibration(means, test.labels).savefig(args.output / "calibration.png")
    print(f"Wrote scores.json and calibration.png to {args.output}")


if __name__ == "__main__":
    main()

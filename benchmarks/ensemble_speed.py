"""An Ensemble's step against a loop of torch-sgld samplers, vmap against a loop, and what large models cost.

python -m benchmarks.ensemble_speed
"""

import argparse
import io
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch_pnsgld import PNSGLD, Ensemble, FisherPNSGLD, Trace, constraints, skews

from .networks import models as networks
from .steps.workloads import mlp

Step = Callable[[], None]
BLOCK_SECONDS = 0.05  # the same for each, so that all are timed with warm caches


def median_seconds(steps: dict[str, Step], rounds: int) -> dict[str, float]:
    """Time the steps in turn, so that a change in the machine's load reaches them all."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            step()
            begin = time.process_time()
            calls = 0
            while (elapsed := time.process_time() - begin) < BLOCK_SECONDS:
                step()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def cnn(channels: int) -> nn.Module:
    blocks = (
        nn.Conv2d(1, channels, 3),
        nn.ReLU(),
        nn.Conv2d(channels, channels, 3),
        nn.BatchNorm2d(channels),
    )
    return nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 1))


def against_torch_sgld(activation: type[nn.Module], chains: int = 64) -> None:
    from torch_sgld import SGLD

    x = torch.randn(128, 10)
    y = torch.randn(128, 1)
    models = [mlp(10, 8, 1, activation=activation) for _ in range(chains)]
    peers = [SGLD(model.parameters(), lr=1e-3, temperature=1e-3) for model in models]

    def loop() -> None:
        for model, peer in zip(models, peers, strict=True):
            peer.zero_grad()
            mse_loss(model(x), y).backward()
            peer.step()

    def stacked(thin: int | None = None, **options: object) -> Step:
        ensemble = Ensemble(lambda: mlp(10, 8, 1, activation=activation), chains)
        sampler = PNSGLD(ensemble.parameters(), lr=1e-3, num_data=1000, chains=chains, **options)
        traces = [Trace(sampler, ensemble, thin=thin)] if thin else []

        def step(_kept_alive: list[Trace] = traces) -> None:
            sampler.zero_grad()
            ensemble.loss(mse_loss, x, y).backward()
            sampler.step()

        return step

    parts = {"constraint": constraints.L2Ball(3.0), "skew": skews.Circulant(1.0)}
    steps = {
        "loop of torch-sgld": loop,
        "Ensemble": stacked(),
        "with a ball and a skew": stacked(**parts),
        "the same, fused=False": stacked(fused=False, **parts),
        "with a Trace that keeps nothing": stacked(10**9, **parts),
        "with a Trace that keeps every step": stacked(1, **parts),
    }
    print(f"{chains} chains of a 10-8-1 {activation.__name__} network at batch 128")
    seconds = median_seconds(steps, 20)
    for name, value in seconds.items():
        print(f"  {name:38}{1e3 * value:7.2f} ms{seconds['loop of torch-sgld'] / value:7.1f}x")


def gradient(make_model: Callable[[], nn.Module], chains: int, x: Tensor, vectorize: bool | None) -> Step:
    ensemble = Ensemble(make_model, chains, vectorize=vectorize)
    y = torch.randn(len(x), 1)

    def step() -> None:
        ensemble.zero_grad()
        ensemble.loss(mse_loss, x, y).backward()

    return step


def vmap_against_loop() -> None:
    print(f"{'One gradient, in ms':44}{'vmap':>8}{'loop':>8}{'default':>8}")
    for title, make_model, chains, shape in (
        ("10-8-1, 64 chains, batch 128", lambda: mlp(10, 8, 1), 64, (128, 10)),
        ("784-256-256-1, 8 chains, batch 128", lambda: mlp(784, 256, 256, 1), 8, (128, 784)),
        ("CNN, 4 channels, 8 x 8, 32 chains, batch 16", lambda: cnn(4), 32, (16, 1, 8, 8)),
        ("CNN, 8 channels, 8 x 8, 16 chains, batch 64", lambda: cnn(8), 16, (64, 1, 8, 8)),
        ("CNN, 16 channels, 16 x 16, 8 chains, batch 64", lambda: cnn(16), 8, (64, 1, 16, 16)),
        ("CNN, 32 channels, 28 x 28, 4 chains, batch 64", lambda: cnn(32), 4, (64, 1, 28, 28)),
    ):
        steps = {str(v): gradient(make_model, chains, torch.randn(shape), v) for v in (True, False, None)}
        print(f"  {title:46}" + "".join(f"{1e3 * value:8.2f}" for value in median_seconds(steps, 5).values()))


class Encoder(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        layers = (nn.TransformerEncoderLayer(width, 2, 2 * width, batch_first=True) for _ in range(2))
        self.body = nn.Sequential(nn.Embedding(50, width), *layers)
        self.head = nn.Linear(width, 1)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.body(tokens).mean(1))


def transformers() -> None:
    print(f"{'A transformer of two layers, one gradient in ms':50}{'default':>8}{'loop':>8}{'ratio':>8}")
    for width, shape, chains in ((16, (8, 8), 8), (16, (8, 8), 80), (32, (8, 16), 8), (64, (32, 32), 8)):
        x = torch.randint(50, shape)
        steps = {str(v): gradient(lambda w=width: Encoder(w), chains, x, v) for v in (None, False)}
        default, loop = median_seconds(steps, 9).values()
        title = f"width {width}, {shape[0]} x {shape[1]} tokens, {chains} chains"
        print(f"  {title:48}{1e3 * default:8.1f}{1e3 * loop:8.1f}{loop / default:8.2f}")


def adapters() -> None:
    def stored(model: nn.Module) -> tuple[int, int]:
        storages = (tensor.untyped_storage() for tensor in (*model.parameters(), *model.buffers()))
        torch.save(model.state_dict(), file := io.BytesIO())
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()), file.tell()

    print(f"{'MiniLM with LoRA, over one model':36}{'memory':>8}{'file':>8}{'gradient':>10}")
    model = networks.LoRA().train()
    tokens = torch.randint(1, 1000, (2, 8))
    labels = torch.zeros(2).long()
    for chains in (16, 160):
        ensemble = Ensemble(lambda: model, chains)
        steps = {
            "one": lambda: cross_entropy(model(tokens), labels).backward(),
            "all": lambda ensemble=ensemble: ensemble.loss(cross_entropy, tokens, labels).backward(),
        }
        one, together = median_seconds(steps, 2).values()
        sizes = "".join(f"{a / b:8.2f}" for a, b in zip(stored(ensemble), stored(model), strict=True))
        print(f"  {f'{chains} chains':34}{sizes}{together / one:10.1f}")


def batch_norm(steps: int = 600) -> None:
    """The statistics are timed within the run, since two runs differ by more than they take."""
    print("The share that BatchNorm's statistics add to a run of FisherPNSGLD")
    for title, model, x in (
        ("Fashion-MNIST CNN, batch 32", networks.cnn(), torch.rand(32, 1, 28, 28)),
        (
            "10-64-10, batch 64",
            nn.Sequential(nn.Linear(10, 64), nn.BatchNorm1d(64), nn.Linear(64, 10)),
            torch.rand(64, 10),
        ),
    ):
        sampler = FisherPNSGLD(model.parameters(), num_data=10_000, total_steps=steps)
        marks: list[float] = []
        sampler.register_step_post_hook(lambda *_, marks=marks: marks.append(time.process_time()))
        trace = Trace(sampler, model)
        sampler.register_step_post_hook(lambda *_, marks=marks: marks.append(time.process_time()))
        for _ in range(steps):
            sampler.zero_grad()
            cross_entropy(model(x), torch.randint(10, (len(x),))).backward()
            sampler.step()
        recording = sum(marks[3::2]) - sum(marks[2::2])
        print(f"  {title:36}{recording / (marks[-1] - marks[1] - recording):8.1%} for {len(trace)} draws")


def small_chains() -> None:
    against_torch_sgld(nn.ReLU)
    against_torch_sgld(nn.Tanh)


PARTS = {
    "sgld": small_chains,
    "vmap": vmap_against_loop,
    "transformers": transformers,
    "adapters": adapters,
    "batch-norm": batch_norm,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ensemble_speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for part in parser.parse_args().parts:
        PARTS[part]()

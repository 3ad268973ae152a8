"""An Ensemble's step against a loop of torch-sgld samplers, vmap against a loop, and what adapters cost."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints, skews

from ..harness import Row, Run, race, table
from ..networks import models
from ..steps.workloads import mlp

Step = Callable[[], None]


def small_network() -> nn.Module:
    return mlp(10, 8, 1, activation=nn.ReLU)


def loop_of_peers(chains: int, x: Tensor, y: Tensor) -> Step:
    from torch_sgld import SGLD

    members = [small_network() for _ in range(chains)]
    peers = [SGLD(model.parameters(), lr=1e-3, temperature=1e-3) for model in members]

    def step() -> None:
        for model, peer in zip(members, peers, strict=True):
            peer.zero_grad()
            mse_loss(model(x), y).backward()
            peer.step()

    return step


class Stacked:
    """A whole step of an `Ensemble`."""

    def __init__(self, chains: int, x: Tensor, y: Tensor, is_recorded: bool = False, **options: Any) -> None:
        self.batch = (x, y)
        self.ensemble = Ensemble(small_network, chains)
        self.sampler = PNSGLD(self.ensemble.parameters(), lr=1e-3, num_data=1000, chains=chains, **options)
        self.trace = Trace(self.sampler, self.ensemble) if is_recorded else None

    def __call__(self) -> None:
        self.sampler.zero_grad()
        self.ensemble.loss(mse_loss, *self.batch).backward()
        self.sampler.step()


@table(timed=True)
def small_chains(run: Run) -> Iterator[Row]:
    """A step of many chains of a 10-8-1 network, beside a loop of torch-sgld samplers."""
    run.note_versions("torch-sgld")
    batch = run.setting("batch", 128)
    problem = (run.setting("chains", 64, smoke=2), torch.randn(batch, 10), torch.randn(batch, 1))
    options = {"constraint": constraints.L2Ball(3.0), "skew": skews.Circulant(1.0)}
    steps = {
        "`Ensemble` and `PNSGLD`": Stacked(*problem),
        "with a ball and a skew": Stacked(*problem, **options),
        "and `fused=False`": Stacked(*problem, fused=False, **options),
        "or a `Trace` of every step": Stacked(*problem, is_recorded=True, **options),
    }
    seconds = race({"loop": loop_of_peers(*problem), **steps}, run.rounds(15))
    yield {name: f"{seconds['loop'] / seconds[name]:.1f}x" for name in steps}


def cnn(channels: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, channels, 3),
        nn.ReLU(),
        nn.Conv2d(channels, channels, 3),
        nn.BatchNorm2d(channels),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(channels, 1),
    )


class Encoder(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        layers = (nn.TransformerEncoderLayer(width, 2, 2 * width, batch_first=True) for _ in range(2))
        self.body = nn.Sequential(nn.Embedding(50, width), *layers)
        self.head = nn.Linear(width, 1)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.body(tokens).mean(1))


def gradient(make_model: Callable[[], nn.Module], chains: int, x: Tensor, vectorize: bool | None) -> Step:
    ensemble = Ensemble(make_model, chains, vectorize=vectorize)
    y = torch.randn(len(x), 1)

    def step() -> None:
        ensemble.zero_grad()
        ensemble.loss(mse_loss, x, y).backward()

    return step


@table(timed=True)
def vectorize(run: Run) -> Iterator[Row]:
    """One gradient of all chains: vmap and the default, beside a loop."""
    cases = [
        ("transformer of width 16", partial(Encoder, 16), 8, torch.randint(50, (8, 8))),
        ("CNN of 4 channels", partial(cnn, 4), 32, torch.randn(16, 1, 8, 8)),
        ("transformer of width 16", partial(Encoder, 16), 80, torch.randint(50, (8, 8))),
        ("transformer of width 64", partial(Encoder, 64), 8, torch.randint(50, (32, 32))),
        ("CNN of 32 channels", partial(cnn, 32), 4, torch.randn(64, 1, 28, 28)),
    ]
    choices = {"loop": False, "vmap": True, "default": None}
    for title, make_model, chains, x in run.size(cases, cases[:2]):
        steps = {name: gradient(make_model, chains, x, choice) for name, choice in choices.items()}
        seconds = race(steps, run.rounds(5))
        yield {
            "model": title,
            "chains": chains,
            "input": "x".join(map(str, x.shape)),
            "loop, ms": 1e3 * seconds["loop"],
            "vmap's speed-up": f"{seconds['loop'] / seconds['vmap']:.1f}",
            "the default's": f"{seconds['loop'] / seconds['default']:.1f}",
        }


def memory_bytes(model: nn.Module) -> int:
    storages = (tensor.untyped_storage() for tensor in (*model.parameters(), *model.buffers()))
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def file_bytes(model: nn.Module) -> int:
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    return file.tell()


@table(timed=True)
def adapters(run: Run) -> Iterator[Row]:
    """Many chains of MiniLM with LoRA, over one such model."""
    model = models.LoRA().train()
    tokens = torch.randint(1, 1000, (2, 8))
    labels = torch.zeros(2).long()
    for chains in run.size((16, 160), [2]):
        ensemble = Ensemble(lambda: model, chains)
        steps = {
            "one": lambda: cross_entropy(model(tokens), labels).backward(),
            "all": lambda ensemble=ensemble: ensemble.loss(cross_entropy, tokens, labels).backward(),
        }
        seconds = race(steps, run.rounds(2))
        yield {
            "chains": chains,
            "tensors in memory": memory_bytes(ensemble) / memory_bytes(model),
            "`state_dict` on disk": file_bytes(ensemble) / file_bytes(model),
            "a gradient's time": seconds["all"] / seconds["one"],
        }

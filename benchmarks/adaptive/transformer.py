"""A small character transformer, on the text of Python's own reference, which ships with the interpreter."""

import argparse
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_pnsgld import AdaptivePNSGLD

from ._tables import heading, over_seeds, row

WIDTH, CONTEXT, BATCH, STEPS = 48, 32, 16, 3000
ADAMW_RATES = (3e-3, 1e-2, 3e-2)
LAST_STEPS = 500


class Transformer(nn.Module):
    def __init__(self, symbols: int) -> None:
        super().__init__()
        self.symbols, self.positions = nn.Embedding(symbols, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 2, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, symbols))
        self.mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.symbols(text) + self.positions.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


def run(seed: int, adamw_lr: float | None = None) -> tuple[float, float, float]:
    """Return the last steps' training loss, and the held-out loss of the last model and of the draws."""
    characters = " ".join(" ".join(topics.values()).split())
    codes = {symbol: code for code, symbol in enumerate(sorted(set(characters)))}
    text = torch.tensor([codes[symbol] for symbol in characters])
    train, held_out = text[:-20_000], text[-20_000:].unfold(0, CONTEXT + 1, CONTEXT)
    torch.manual_seed(seed)
    model, batches = Transformer(len(codes)), torch.Generator().manual_seed(seed)
    if adamw_lr is None:
        optimizer, schedule = AdaptivePNSGLD(model.parameters(), num_data=len(train)), None
    else:
        optimizer = torch.optim.AdamW(model.parameters(), adamw_lr, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    losses, likelihoods = [], []
    for step in range(1, STEPS + 1):
        starts = torch.randint(len(train) - CONTEXT, (BATCH, 1), generator=batches)
        windows = train[starts + torch.arange(CONTEXT + 1)]
        optimizer.zero_grad()
        loss = cross_entropy(model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        if schedule:
            schedule.step()
        if step == STEPS or (not schedule and step % 100 == 0 and not optimizer.warming_up):
            with torch.no_grad():
                likelihoods.append(model(held_out[:, :-1]).softmax(-1).gather(-1, held_out[:, 1:, None]))
    last, averaged = likelihoods[-1], torch.stack(likelihoods).mean(0)
    return sum(losses[-LAST_STEPS:]) / LAST_STEPS, -float(last.log().mean()), -float(averaged.log().mean())


def beside_adamw(args: argparse.Namespace) -> None:
    first, *others = args.seeds
    trials = {lr: run(first, lr) for lr in ADAMW_RATES}
    best = min(trials, key=lambda lr: trials[lr][0])
    print("\nAdamW's training loss by lr:", {lr: round(figures[0], 3) for lr, figures in trials.items()})
    heading(
        f"Character transformer after {STEPS} steps, in nats",
        *(
            "optimizer",
            f"training loss, last {LAST_STEPS} steps",
            "held out, last model",
            "held out, averaged",
        ),
    )
    row(f"AdamW, lr={best}, cosine decay", *over_seeds([trials[best], *(run(seed, best) for seed in others)]))
    row("AdaptivePNSGLD, defaults", *over_seeds(run(seed) for seed in args.seeds))

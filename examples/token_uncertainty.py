"""Fine-tune DistilGPT2 with LoRA in the Transformers Trainer, and give each generated token's uncertainty.

    python -m examples.token_uncertainty    # downloads the model, and learns from Python's own help pages
    python -m examples.token_uncertainty --text FILE --prompt "Once upon" --prompt "a time"

It needs the `pretrained` extra. A token may be uncertain because many words would do, which the entropy
counts, or because the draws disagree, which more text would cure. The mutual information counts only that.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import peft
import torch
import transformers
from torch import Tensor
from torch.distributions import Categorical
from torch.utils.data import DataLoader, TensorDataset

from torch_pnsgld import FisherPNSGLD, Trace
from torch_pnsgld.integrations.transformers import TraceCallback

MODEL = "distilbert/distilgpt2"
LENGTH = 32
BATCH = 4
LR = 3e-3
TRAIN_ROWS = 400
HELD_OUT_ROWS = 24
PROMPTS = ("If the exception is not handled, the", "To bake the bread, first")


class Token(NamedTuple):
    """A generated token. The entropy and the mutual information are of all candidates, in nats."""

    id: int
    probability: float
    spread: float  # the probability's standard deviation over the draws
    entropy: float
    information: float


def with_lora(model: Any) -> Any:
    return peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True))


def sample(model: Any, rows: Tensor, steps: int, seed: int) -> Trace:
    """Return draws of the model's trainable weights, given `rows` of tokens."""
    predicted = rows[:, 1:].numel()  # the loss is a mean over these tokens, not over the rows
    trainable = [(name, param) for name, param in model.named_parameters() if param.requires_grad]
    sampler = FisherPNSGLD(trainable, LR, num_data=predicted, total_steps=steps)
    callback = TraceCallback()
    dataset = [{"input_ids": row, "labels": row} for row in rows]  # the model shifts the labels itself
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH,
            max_grad_norm=0,
            save_strategy="no",
            seed=seed,
        )
        trainer = transformers.Trainer(
            model, arguments, train_dataset=dataset, optimizers=(sampler, None), callbacks=[callback]
        )
        trainer.train()
    return callback.trace


def held_out_nll(trace: Trace, rows: Tensor) -> float:
    """Return minus the log density of the rows under the draws' mixture, for each predicted token."""
    inputs = rows[:, :-1]
    labels = rows[:, 1:]  # each position predicts the next token
    loader = DataLoader(TensorDataset(inputs, labels), BATCH)
    per_row = trace.log_predictive_density(loader, lambda out: Categorical(logits=out.logits))
    return -per_row / labels.shape[1]


def generate(trace: Trace, prompt: Tensor, count: int) -> Iterator[Token]:
    """Go on from `prompt` `[length]`, each time with the token that is likeliest over all the draws."""
    for _ in range(count):
        inputs = {"input_ids": prompt.unsqueeze(0), "use_cache": False}
        each = trace.predictions(inputs, transform=lambda out: out.logits[0, -1].softmax(-1))
        mean = each.mean(0)
        index = mean.argmax()
        entropy = torch.special.entr(mean).sum()
        information = entropy - torch.special.entr(each).sum(-1).mean()
        spread = each[:, index].std()
        yield Token(int(index), float(mean[index]), float(spread), float(entropy), float(information))
        prompt = torch.cat([prompt, index.view(1).to(prompt.device)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--text", type=Path)
    parser.add_argument("--prompt", action="append")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--tokens", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    text = arguments.text.read_text(encoding="utf-8") if arguments.text else help_pages()
    tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
    if len(tokens) < 2 * HELD_OUT_ROWS * LENGTH:
        parser.error(f"--text has {len(tokens)} tokens, and needs at least {2 * HELD_OUT_ROWS * LENGTH}.")
    rows = tokens.unfold(0, LENGTH, LENGTH)
    rows = rows[torch.randperm(len(rows))]
    held_out = rows[:HELD_OUT_ROWS]
    train = rows[HELD_OUT_ROWS:][:TRAIN_ROWS]

    no_dropout = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
    model = with_lora(transformers.AutoModelForCausalLM.from_pretrained(MODEL, **no_dropout))
    with torch.no_grad():
        before = model(input_ids=held_out, labels=held_out).loss
    trace = sample(model, train, arguments.steps, arguments.seed)
    after = held_out_nll(trace, held_out)
    print(f"\nHeld-out NLL of a token: {before:.3f} before, and {after:.3f} with {len(trace)} draws")
    for prompt in arguments.prompt or PROMPTS:
        print(f"\n{prompt}\n{'token':16}{'probability':>16}{'entropy':>9}{'information':>13}")
        for token in generate(trace, torch.tensor(tokenizer(prompt)["input_ids"]), arguments.tokens):
            word = tokenizer.decode(token.id)
            probability = f"{token.probability:.2f} +- {token.spread:.2f}"
            print(f"{word!r:16}{probability:>16}{token.entropy:9.2f}{token.information:13.3f}")


def help_pages() -> str:
    """Return the paragraphs of Python's language reference, each once."""
    paragraphs = (" ".join(text.split()) for page in topics.values() for text in page.split("\n\n"))
    return " ".join(dict.fromkeys(text for text in paragraphs if text.endswith(".")))


if __name__ == "__main__":
    main()

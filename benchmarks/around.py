"""`sample_around` beside the checkpoint itself, and beside laplace-torch's default last-layer approximation.

python -m benchmarks.around --fashion-data DIR --wordnet-data DIR

Each checkpoint is trained by AdamW on some of the classes. The test set has the others too.
"""

import argparse
import copy
import time
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.utils.data import DataLoader, TensorDataset

from torch_pnsgld import sample_around

from .networks import data, models
from .networks.data import Data, Split
from .networks.markdown import heading, row
from .networks.methods import backward, batches, logits, score, trained


def known(split: Split, classes: int, count: int) -> Split:
    rows = (split.labels < classes).nonzero()[:count, 0]
    return Split(split.inputs[rows], split.labels[rows])


def with_classes(model: nn.Module, classes: int) -> nn.Module:
    """Give the model a new last layer, with fewer outputs."""
    name, last = [pair for pair in model.named_modules() if isinstance(pair[1], nn.Linear)][-1]
    model.set_submodule(name, nn.Linear(last.in_features, classes))
    return model


def loader(split: Split, batch: int, shuffle: bool = False) -> DataLoader:
    return DataLoader(TensorDataset(*split), batch, shuffle=shuffle)


def around(model: nn.Module, sets: Data, batch: int, steps: int) -> tuple[Tensor, float, str]:
    began = time.process_time()
    trace = sample_around(
        model,
        loader(sets.train, batch, shuffle=True),
        lambda output: Categorical(logits=output),
        validation=loader(sets.validation, 125),
        steps=steps,
        seed=0,
        progress=False,
    )
    seconds = time.process_time() - began
    mean, _ = trace.predict(list(sets.test.inputs.split(125)), transform=lambda out: out.double().softmax(-1))
    return mean, seconds, f"`sample_around`, {steps} steps, sd {trace.report.prior_sd:.2g}"


def laplace(model: nn.Module, sets: Data, batch: int, _: int) -> tuple[Tensor, float, str]:
    from laplace import Laplace

    began = time.process_time()
    plain = copy.deepcopy(model).to(memory_format=torch.contiguous_format)  # it takes views of the weights
    approximation = Laplace(plain, "classification")
    approximation.fit(loader(sets.train, batch))
    approximation.optimize_prior_precision(pred_type="glm")
    seconds = time.process_time() - began
    return torch.cat([approximation(x) for x in sets.test.inputs.split(125)]).double(), seconds, "Laplace"


METHODS = {"around": around, "laplace": laplace}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.around", description=__doc__)
    parser.add_argument("--fashion-data", type=Path)
    parser.add_argument("--wordnet-data", type=Path, default=Path("/usr/share/wordnet"))
    parser.add_argument("--problems", nargs="+", default=["mlp", "cnn", "lora"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    # The data, the model, the known classes, the batch, AdamW's lr and steps, and a sampler's steps.
    problems = {
        "mlp": (data.digits, models.mlp, 7, 64, 1e-3, 1000, 600),
        "cnn": (data.fashion, models.cnn, 7, 32, 3e-3, 800, 200),
        "lora": (data.definitions, models.LoRA, 3, 16, 3e-3, 120, 40),
    }
    heading("Around a checkpoint", "network", "method", "NLL", "accuracy", "sure of unseen", "AUROC", "CPU s")
    for name in args.problems:
        load, make_model, classes, batch, lr, fit_steps, steps = problems[name]
        whole = load(data.Folders(Path("results"), args.fashion_data, args.wordnet_data))
        test = Split(*(part[: 400 if name == "lora" else 1500] for part in whole.test))
        validation = known(whole.validation, classes, 100 if name == "lora" else 500)
        sets = whole._replace(train=known(whole.train, classes, 4000), validation=validation, test=test)
        torch.manual_seed(0)
        model = with_classes(make_model(), classes).train()
        optimizer = torch.optim.AdamW(trained(model), lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, fit_steps)
        for each in batches(sets.train, batch, fit_steps, 0):
            backward(model, optimizer, each)
            optimizer.step()
            schedule.step()
        checkpoint = logits(model, test).softmax(-1), 0.0, "checkpoint"
        for method in (lambda *_, result=checkpoint: result, *map(METHODS.get, args.methods)):
            probabilities, seconds, title = method(model, sets, batch, steps)
            figures = score(probabilities, test)
            cells = (f"{figures[key]:.3f}" for key in ("nll", "accuracy", "sure", "auroc"))
            row(name, title, *cells, f"{seconds:.1f}")


if __name__ == "__main__":
    main()

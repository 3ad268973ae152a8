"""`sample_around` beside the checkpoint itself, and beside laplace-torch's default last-layer approximation.

Each checkpoint is trained by AdamW on some of the classes. The test set has the others too.
"""

import copy
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.utils.data import DataLoader, TensorDataset

from torch_pnsgld import Trace, sample_around

from ..harness import Row, Run, Stopwatch, mean_sd, table
from ..networks import models
from ..networks.data import Data, Split, first_rows, known_classes
from ..networks.problems import PROBLEMS, Problem
from ..networks.training import TEST_BATCH, AdamW, Scores, logits, mixture, score

COLUMNS = {"nll": "NLL", "accuracy": "accuracy", "sure": "sure of unseen", "auroc": "AUROC"}


class Case(NamedTuple):
    problem: Problem  # of the checkpoint's training
    classes: int = 7  # that it knows
    validation_rows: int = 500
    test_rows: int = 1500


CASES = {
    "mlp": Case(PROBLEMS["digits"]._replace(steps=1000)),
    "cnn": Case(PROBLEMS["cnn"]._replace(steps=800, batch=32)),
    "lora": Case(PROBLEMS["lora"]._replace(steps=120), 3, 100, 400),
}


def loader(split: Split, batch: int, shuffle: bool = False) -> DataLoader:
    return DataLoader(TensorDataset(*split), batch, shuffle=shuffle)


def around(model: nn.Module, data: Data, case: Case, watch: Stopwatch, **options: Any) -> Trace:
    train = loader(data.train, case.problem.batch, shuffle=True)
    with watch:
        return sample_around(
            model, train, lambda output: Categorical(logits=output), progress=False, **options
        )


def laplace(model: nn.Module, data: Data, case: Case, watch: Stopwatch) -> Tensor:
    from laplace import Laplace

    with watch:
        # It takes views of the weights.
        plain = copy.deepcopy(model).to(memory_format=torch.contiguous_format)
        approximation = Laplace(plain, "classification")
        approximation.fit(loader(data.train, case.problem.batch))
        approximation.optimize_prior_precision(pred_type="glm")
    return torch.cat([approximation(x) for x in data.test.inputs.split(TEST_BATCH)]).double()


def compare(case: Case, data: Data, steps: int, seed: int) -> dict[str, Scores]:
    problem = case.problem._replace(
        make_model=lambda: models.with_classes(case.problem.make_model(), case.classes)
    )
    model = AdamW(problem, data, seed, lr=problem.adamw_lr).finish().model.eval()
    watches = {name: Stopwatch() for name in ("checkpoint", "`sample_around`", "Laplace")}
    validation = loader(data.validation, TEST_BATCH)
    trace = around(
        model, data, case, watches["`sample_around`"], validation=validation, steps=steps, seed=seed
    )
    one_run = Stopwatch()
    around(model, data, case, one_run, prior_sd=trace.report.prior_sd, steps=steps, seed=seed)
    probabilities = {
        "checkpoint": logits(model, data.test).softmax(-1),
        "`sample_around`": mixture(trace, data.test),
        "Laplace": laplace(model, data, case, watches["Laplace"]),
    }
    scores = {
        name: {**score(probabilities[name], data.test), "seconds": watches[name].seconds} for name in watches
    }
    scores["`sample_around`"]["over one run"] = watches["`sample_around`"].seconds / one_run.seconds
    return scores


@table(timed=True)
def checkpoints(run: Run) -> Iterator[Row]:
    """Its predictions beside the checkpoint's and a Laplace approximation's."""
    run.note_versions("laplace-torch")
    steps = run.setting("steps", 600, smoke=10)
    for name in run.cases(CASES):
        case = CASES[name]
        train, validation, test = case.problem.load(run)
        train = known_classes(train, case.classes, 4000)
        validation = known_classes(validation, case.classes, case.validation_rows)
        data = Data(train, validation, Split(test.inputs[: case.test_rows], test.labels[: case.test_rows]))
        if run.is_smoke:
            case = case._replace(problem=case.problem._replace(steps=2, batch=2))
            data = first_rows(data, (8, 4, 16))
        runs = [
            run.stored(f"{name} {seed}", partial(compare, case, data, steps, seed)) for seed in run.seeds()
        ]
        for method in runs[0]:
            scores = [each[method] for each in runs]
            costs = [each["over one run"] for each in scores if "over one run" in each]
            yield {
                "network": name,
                "method": method,
                **{column: mean_sd(each[figure] for each in scores) for figure, column in COLUMNS.items()},
                "seconds": f"{statistics.fmean(each['seconds'] for each in scores):.1f}",
                "over one run": mean_sd(costs, 2) if costs else "",
            }

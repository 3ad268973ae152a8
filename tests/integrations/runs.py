"""One conjugate problem, the mean of a Gaussian, in each of the real frameworks."""

import dataclasses
import functools
import inspect
from pathlib import Path
from typing import Any

import lightning
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader

from torch_pnsgld import PNSGLD, Trace
from torch_pnsgld.integrations import lightning as for_lightning
from torch_pnsgld.integrations import transformers as for_transformers

EXAMPLES, DECAY = 8, 0.5
LANGEVIN = functools.partial(PNSGLD, lr=0.4, num_data=EXAMPLES, weight_decay=DECAY, seed=0, fused=False)

# An epoch has under five batches, and a run that resumes saves no checkpoint of its own.
ignore_lightnings_advice = pytest.mark.filterwarnings(
    "ignore:The number of training batches .* is smaller than the logging interval",
    "ignore:Be aware that when using `ckpt_path`, callbacks used to create the checkpoint",
)


class Mean(nn.Module):
    """Each row of the data is N(x, I), where x is the weight followed by the bias."""

    def __init__(self, size):
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(size - 1)), nn.Parameter(torch.zeros(1))

    def forward(self, rows, labels=None):
        return {"loss": (rows - torch.cat([self.weight, self.bias])).square().sum(1).mean() / 2}


class Careless(Mean):
    """It takes the Trainer's `num_items_in_batch`, and ignores it, as BERT's classifier does."""

    def forward(self, rows, labels, **_):
        return super().forward(rows)


def data(size):
    rows = torch.randn(EXAMPLES, size, generator=torch.Generator().manual_seed(1)) + 1
    return [{"rows": row, "labels": 0} for row in rows]


def flat(trace):
    return torch.cat([x[0] for x in trace.draws().values()], dim=1)


@dataclasses.dataclass
class Result:
    trace: Trace
    logs: list[dict[str, float]]
    checkpoints: dict[int, Path]
    trainer: Any


class Module(lightning.LightningModule):
    def __init__(self, model, build, schedule=None):
        super().__init__()
        self.mean, self.build, self.schedule = model, build, schedule

    def training_step(self, batch, _):
        return self.mean(**batch)["loss"]

    def configure_optimizers(self):
        sampler = self.build(self.parameters())
        return sampler if self.schedule is None else ([sampler], [self.schedule(sampler)])


class Logger(lightning.pytorch.loggers.logger.DummyLogger):
    def __init__(self):
        super().__init__()
        self.rows = []

    def log_metrics(self, metrics, step):
        self.rows.append(metrics)


def in_lightning(
    folder,
    steps,
    build=LANGEVIN,
    *,
    size=4,
    batch=8,
    accumulate=1,
    resume=None,
    save=None,
    schedule=None,
    settings=None,
    model=None,
    dataset=None,
    stop=None,
    **options,
):
    callback, logger = for_lightning.TraceCallback(**options), Logger()
    stopper = lightning.pytorch.callbacks.LambdaCallback(
        on_train_batch_end=lambda trainer, *_: setattr(trainer, "should_stop", trainer.global_step == stop)
    )
    saver = lightning.pytorch.callbacks.ModelCheckpoint(
        folder, "{step}", every_n_train_steps=save, save_top_k=-1
    )
    trainer = lightning.Trainer(
        **{"accelerator": "cpu", "devices": 1, "max_steps": steps, **(settings or {})},
        accumulate_grad_batches=accumulate,
        callbacks=[callback, stopper, *([saver] if save else [])],
        enable_checkpointing=bool(save),
        logger=logger,
        log_every_n_steps=5,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    safely = {"weights_only": True} if "weights_only" in inspect.signature(trainer.fit).parameters else {}
    module = Module(model or Mean(size), build, schedule)
    trainer.fit(module, DataLoader(dataset or data(size), batch), ckpt_path=resume, **safely)
    checkpoints = {int(path.stem[5:]): path for path in folder.glob("step=*.ckpt")}
    return Result(callback.trace, logger.rows, checkpoints, trainer)


class Listener(transformers.TrainerCallback):
    """Like the reporting integrations, it comes before the user's callbacks."""

    def __init__(self, stop=None):
        self.rows, self.stop = [], stop

    def on_step_end(self, args, state, control, **_):
        control.should_training_stop |= state.global_step == self.stop

    def on_log(self, args, state, control, logs, **_):
        self.rows.append(dict(logs))


def in_transformers(
    folder,
    steps,
    build=LANGEVIN,
    *,
    size=4,
    batch=8,
    accumulate=1,
    resume=None,
    save=None,
    settings=None,
    sound=True,
    model=None,
    dataset=None,
    given=None,
    stop=None,
    prepare=None,
    is_late=False,
    **options,
):
    """`given` is `optimizer_cls_and_kwargs`, in place of `build`. `prepare` gets the Trainer first."""
    model, callback, listener = model or Mean(size), for_transformers.TraceCallback(**options), Listener(stop)
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=steps,
        per_device_train_batch_size=batch,
        gradient_accumulation_steps=accumulate,
        save_strategy="steps" if save else "no",
        save_steps=save or 1,
        logging_steps=5,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **{**({"max_grad_norm": 0, "lr_scheduler_type": "constant"} if sound else {}), **(settings or {})},
    )
    trainer = transformers.Trainer(
        model,
        arguments,
        train_dataset=dataset or data(size),
        callbacks=[listener] if is_late else [listener, callback],
        optimizers=(None if given else build(model.parameters()), None),
        optimizer_cls_and_kwargs=given,
    )
    if is_late:
        trainer.add_callback(callback)
    if prepare is not None:
        prepare(trainer)
    trainer.train(resume and str(resume))
    checkpoints = {int(path.name[11:]): path for path in folder.glob("checkpoint-*")}
    return Result(callback.trace, listener.rows, checkpoints, trainer)

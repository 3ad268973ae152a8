"""A callback for the `Trainer` of Transformers. It needs the `transformers` extra."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._extras import require
from .._warnings import warn
from ..optimizer import Sampler
from ..trace import Trace
from . import _settings
from ._forecast import stalling_lr
from ._recording import Directory, Recording, only_sampler, refuse_shards

if TYPE_CHECKING:
    import transformers
else:
    transformers = require("transformers", "transformers", "The callback for Transformers")

__all__ = ["TraceCallback"]

_FILE = "trace.pt"  # in each checkpoint's folder
_OWN_SAMPLER = "Make the sampler yourself, and pass Trainer(optimizers=(sampler, None))"


class TraceCallback(transformers.TrainerCallback):
    """Record the draws of the `Trainer`'s sampler.

    The trace is kept in each checkpoint's folder, and resumes from it with no gap or repeat. The logs get
    `trace/draws`, `trace/outside_fraction` and `trace/temperature`. Before the first step, it warns of
    settings that change the posterior or stall the chain, as the defaults of `max_grad_norm` and
    `lr_scheduler_type` do.

    Args:
        burn_in, thin, max_draws, directory: as for `Trace`. A step is the sampler's, not a batch.

    Examples:
        >>> callback = TraceCallback(burn_in=1000, thin=10)
        >>> callback.trace is None  # until Trainer(model, callbacks=[callback], ...).train()
        True
    """

    def __init__(
        self, *, burn_in: int = 0, thin: int = 1, max_draws: int | None = None, directory: Directory = None
    ) -> None:
        self._recording = Recording(burn_in, thin, max_draws, directory)
        self._first_batches: _FirstBatches | None = None
        self._hook: RemovableHandle | None = None
        self._saved_at: int | None = None

    @property
    def trace(self) -> Trace | None:
        """The draws. It is `None` until training starts, and on every rank but the first."""
        return self._recording.trace

    def on_train_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        trainer, checkpoint = _running_trainer()
        if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled:
            raise refuse_shards()
        sampler = only_sampler([objects["optimizer"]], f"{_OWN_SAMPLER}.")
        if checkpoint is not None and state.global_step and not sampler.step_count:
            raise ValueError(
                f"{checkpoint} does not hold the sampler's state, so the chain cannot go on. Save with "
                "save_only_model=False. To start a new chain from these weights, load them into the model."
            )
        saved = None
        if checkpoint is not None and state.is_world_process_zero and Path(checkpoint, _FILE).exists():
            saved = torch.load(Path(checkpoint, _FILE), map_location="cpu", weights_only=True)
        self._recording.begin(sampler, objects["model"], saved, is_first_rank=state.is_world_process_zero)
        if not state.is_world_process_zero:
            return
        if checkpoint is not None and saved is None:
            self._recording.warn_if_draws_are_missing()
        for message in self._doubts(trainer, sampler):
            warn(message)
        self._first_batches = _FirstBatches(trainer, may_probe=not sampler.step_count)

        # The loggers are callbacks too, and see only what earlier ones have added.
        callbacks = trainer.callback_handler.callbacks
        callbacks.insert(0, callbacks.pop(callbacks.index(self)))

        # Older checkpoints are deleted before on_save, so the draws are written along with the sampler.
        def save_with_sampler(_: Any) -> None:
            if trainer.control.should_save:
                self._save(args, trainer.state)

        self._remove_hook()
        self._hook, self._saved_at = sampler.register_state_dict_pre_hook(save_with_sampler), None

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if self._first_batches is not None and self._recording.sampler is not None:
            first, self._first_batches = self._first_batches, None
            for message in first.doubts(self._recording.sampler, objects["train_dataloader"]):
                warn(message)
        self._recording.measure_temperature()

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        if logs is not None and ("loss" in logs or "train_loss" in logs):
            metrics = self._recording.metrics()
            logs.update(metrics)
            state.log_history[-1].update(metrics)

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._save(args, state)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._remove_hook()
        if self._first_batches is not None:  # there was no step to take
            self._first_batches.detach()
            self._first_batches = None

    def _remove_hook(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._hook = None

    def _save(self, args: Any, state: Any) -> None:
        folder = Path(args.output_dir, f"checkpoint-{state.global_step}")
        if self.trace is not None and self._saved_at != state.global_step and folder.is_dir():
            unfinished = folder / f".{_FILE}.partial"
            torch.save(self._recording.state_dict(), unfinished)
            unfinished.replace(folder / _FILE)
            self._saved_at = state.global_step

    def _doubts(self, trainer: Any, sampler: Sampler) -> Iterator[str]:
        args, recording = trainer.args, self._recording
        yield from _settings.clipping(
            "TrainingArguments' max_grad_norm", args.max_grad_norm, "max_grad_norm=0"
        )
        is_trainers = trainer.optimizer_cls_and_kwargs is not None
        cause = (
            "With optimizer_cls_and_kwargs, the Trainer makes two groups, whose weight_decay is that of "
            f"TrainingArguments, and 0. {_OWN_SAMPLER}."
        )
        yield from _settings.overridden_prior(
            sampler,
            in_any_group=is_trainers,
            remedy=cause if is_trainers else "Leave it out of the groups of the sampler in optimizers=.",
        )
        if args.weight_decay and all(g["weight_decay"] != args.weight_decay for g in sampler.param_groups):
            yield (
                f"TrainingArguments' weight_decay={args.weight_decay} does not reach the sampler, so it is "
                "not the prior. Give weight_decay to the sampler alone."
            )
        yield from _settings.split_constraint(
            sampler,
            cause
            if is_trainers
            else "Give the sampler in optimizers= one group; or, if that is meant, put "
            "the constraint in each group's dict.",
        )
        steps = trainer.state.max_steps - trainer.state.global_step
        yield from _settings.too_short(recording, steps, "max_steps or num_train_epochs")
        yield from stalling_lr(
            sampler,
            trainer.lr_scheduler,
            recording.steps_to_next_draw(),
            steps,
            "Pass lr_scheduler_type='constant' or 'constant_with_warmup', and no such scheduler in "
            "optimizers=.",
            shared=(trainer, trainer.model),
        )


class _FirstBatches:
    """Watches the batches of the first step, which the Trainer does not show to callbacks."""

    def __init__(self, trainer: Any, may_probe: bool) -> None:
        self.trainer, self.batch = trainer, None
        self.count: Tensor | None = None  # the Trainer's num_items_in_batch, if the loss must divide by it
        args, read = trainer.args, trainer.get_batch_samples
        is_divided = getattr(trainer, "loss_is_scaled_for_ga", None) is False
        self.excess = (1 if is_divided else args.gradient_accumulation_steps) * (
            args.world_size if args.average_tokens_across_devices else 1
        )

        def read_once(*arguments: Any, **keywords: Any) -> tuple[list[Any], Any]:
            self.detach()
            batches, count = read(*arguments, **keywords)
            self.batch = batches[0] if batches else None
            if may_probe and self.excess > 1 and isinstance(count, Tensor):
                count = self.count = count.float().requires_grad_()  # it gets a gradient only if it is used
            return batches, count

        self._replaced = vars(trainer).get("get_batch_samples")
        trainer.get_batch_samples = read_once

    def detach(self) -> None:
        vars(self.trainer).pop("get_batch_samples", None)
        if self._replaced is not None:
            self.trainer.get_batch_samples = self._replaced

    def doubts(self, sampler: Sampler, loader: Any) -> Iterator[str]:
        yield from _settings.wrong_num_data(sampler, loader, self.batch, 1, "train_dataset")
        if self.count is not None and self.count.grad is None:
            yield (
                "The Trainer leaves it to the loss to average over gradient_accumulation_steps and ranks, by "
                f"num_items_in_batch, but the loss ignores that. The gradient is {self.excess} times too "
                "large, and the draws are too close together. Set trainer.model_accepts_loss_kwargs = False; "
                "or, in a compute_loss_func, divide the summed loss by num_items_in_batch."
            )


def _running_trainer() -> tuple[Any, str | None]:
    """Return the Trainer whose `train` is running, and the checkpoint it resumed. Callbacks get neither."""
    frame = inspect.currentframe()
    while frame is not None:
        names = frame.f_locals
        if isinstance(names.get("self"), transformers.Trainer) and "resume_from_checkpoint" in names:
            return names["self"], names["resume_from_checkpoint"]
        frame = frame.f_back
    raise RuntimeError("TraceCallback works only within Trainer.train(). In another loop, make a Trace.")

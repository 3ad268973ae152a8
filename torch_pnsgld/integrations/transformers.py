"""A callback for the `Trainer` of Transformers. It needs the `transformers` extra."""

import contextlib
import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._extras import require
from .._warnings import warn
from ..optimizer import FisherPNSGLD, Sampler
from ..trace import Trace
from . import _early_stopping, _settings
from ._forecast import check_scheduler
from ._recording import Directory, Recording, only_sampler, refuse_shards

if TYPE_CHECKING:
    import transformers
else:
    transformers = require("transformers", "transformers", "The callback for Transformers")

from . import _trainer  # it imports transformers

__all__ = ["TraceCallback"]

_FILE = "trace.pt"  # in each checkpoint's folder
_OWN_SAMPLER = "Make the sampler yourself, and pass Trainer(optimizers=(sampler, None))"
_SCHEDULER_REMEDY = (
    "Pass lr_scheduler_type='constant' or 'constant_with_warmup', and no such one in optimizers=."
)
_VERSION = f"It was tested with transformers 5.0 to 5.27, and this is {transformers.__version__}."


class TraceCallback(transformers.TrainerCallback):
    """Record the draws of the `Trainer`'s sampler.

    The trace is kept in each checkpoint's folder, and resumes from it with no gap or repeat. The logs get
    `trace/draws`, `trace/outside_fraction` and `trace/temperature`. It warns of settings that change the
    posterior or stall the chain, as the default of `max_grad_norm` does, of a run that ends with no draws,
    and of sampling that loses the fit. If the model's loss ignores the Trainer's `num_items_in_batch`, it
    has the Trainer average over accumulated batches and devices. Under `FisherPNSGLD`, an
    `EarlyStoppingCallback` ends the fit, and the run goes on for its draws.

    Args:
        burn_in, thin, max_draws, directory: as for `Trace`. A step is the sampler's, not a batch. With none
            of them, about 20 draws of a `FisherPNSGLD` are kept, and every step of another sampler.

    Examples:
        >>> callback = TraceCallback()
        >>> callback.trace is None  # until Trainer(model, callbacks=[callback], ...).train()
        True
    """

    def __init__(
        self,
        *,
        burn_in: int = 0,
        thin: int | None = None,
        max_draws: int | None = None,
        directory: Directory = None,
    ) -> None:
        self._recording = Recording(burn_in, thin, max_draws, directory)
        self._batches: _Batches | None = None
        self._hooks = contextlib.ExitStack()
        self._saved_at: int | None = None
        self._stops_early: Sampler | None = None  # the sampler whose fit an EarlyStoppingCallback ends

    @property
    def trace(self) -> Trace | None:
        """The draws. It is `None` until training starts, and on every rank but the first."""
        return self._recording.trace

    def on_init_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        _trainer.note_checkpoints(_trainer.owner_of(state))

    def on_train_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        trainer = _trainer.owner_of(state)
        checkpoint = _trainer.resumed_checkpoint(trainer)
        _trainer.note_output_dir(trainer)
        if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled:
            raise refuse_shards()
        sampler = only_sampler([objects["optimizer"]], f"{_OWN_SAMPLER}.")
        if checkpoint is not None and not sampler.step_count:
            raise ValueError(
                f"{checkpoint} does not hold the sampler's state, so the chain cannot go on. Save with "
                "save_only_model=False. To start a new chain from these weights, load them into the model."
            )
        saved = None
        if checkpoint is not None and state.is_world_process_zero and Path(checkpoint, _FILE).exists():
            saved = torch.load(Path(checkpoint, _FILE), map_location="cpu", weights_only=True)
        rank = args.process_index
        resumes = checkpoint is not None
        self._recording.begin(sampler, trainer.model, saved, rank=rank, resumes=resumes)
        self._hooks.close()  # those of a run that raised
        self._batches = _Batches(trainer, sampler, self._recording)
        self._saved_at = None
        self._hooks.enter_context(
            _early_stopping.replaced(trainer, "training_step", self._batches.training_step)
        )

        # The loggers are callbacks too, and see only what earlier ones have added. On every rank, this also
        # makes several of these callbacks end in the reverse order, and so restore the Trainer's method.
        callbacks = trainer.callback_handler.callbacks
        callbacks.insert(0, callbacks.pop(callbacks.index(self)))
        self._redirect_early_stopping(callbacks, control, sampler)
        if not state.is_world_process_zero:
            return
        self._check(trainer, sampler)

        # Older checkpoints are deleted before on_save, and one made on preemption gets no on_save at all.
        # So the draws are written along with the sampler.
        def save_with_sampler(_: Any) -> None:
            if trainer.control.should_save or trainer.control.should_training_stop:
                self._save(args, trainer.state)

        self._hooks.enter_context(sampler.register_state_dict_pre_hook(save_with_sampler))
        # In on_pre_optimizer_step, transformers before 5.3 has yet to undo fp16's scaling of the gradients.
        hook = sampler.register_step_pre_hook(lambda *_: self._recording.measure_temperature())
        self._hooks.enter_context(hook)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if self._batches is not None:
            self._batches.end_step(objects["train_dataloader"])

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        control.should_training_stop |= _early_stopping.is_over(self._stops_early)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        if logs is not None and ("loss" in logs or "train_loss" in logs):
            metrics = self._recording.metrics()
            logs.update(metrics)
            state.log_history[-1].update(metrics)

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._save(args, state)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._hooks.close()
        self._batches = None
        self._recording.end()

    def _redirect_early_stopping(self, callbacks: list[Any], control: Any, sampler: Sampler) -> None:
        self._stops_early = None
        for stopper in callbacks:
            if isinstance(stopper, transformers.EarlyStoppingCallback) and isinstance(sampler, FisherPNSGLD):
                self._stops_early = sampler
                hook = _early_stopping.redirected(
                    stopper, "on_evaluate", sampler, control, "should_training_stop"
                )
                self._hooks.enter_context(hook)

    def _save(self, args: Any, state: Any) -> None:
        folder = Path(args.output_dir, f"checkpoint-{state.global_step}")
        if self.trace is not None and self._saved_at != state.global_step and folder.is_dir():
            unfinished = folder / f".{_FILE}.partial"
            torch.save(self._recording.state_dict(), unfinished)
            unfinished.replace(folder / _FILE)
            self._saved_at = state.global_step

    def _check(self, trainer: Any, sampler: Sampler) -> None:
        args = trainer.args
        recording = self._recording
        _settings.check_clipping("max_grad_norm", args.max_grad_norm, off=0)
        if trainer.optimizer_cls_and_kwargs is None:
            _settings.check_groups(sampler, "Give the sampler in optimizers= the parameters as one group.")
        else:
            remedy = f"With optimizer_cls_and_kwargs, the Trainer makes two groups. {_OWN_SAMPLER}."
            _settings.check_groups(sampler, remedy, are_users=False)
        if args.weight_decay not in (0, *(group.get("weight_decay") for group in sampler.param_groups)):
            warn(
                f"TrainingArguments' weight_decay={args.weight_decay} does not reach the sampler, so it has "
                "no effect, and is not the prior. Give it to the sampler alone."
            )
        steps = trainer.state.max_steps - trainer.state.global_step
        recording.check_length(steps, "max_steps or num_train_epochs")
        first = recording.steps_to_next_draw()
        shared = (trainer, trainer.model)
        check_scheduler(sampler, trainer.lr_scheduler, first, steps, _SCHEDULER_REMEDY, shared)


class _Batches:
    """Watches `Trainer.training_step`, as no callback is shown a batch or its loss.

    The Trainer counts the labels of a whole step, over accumulated batches and devices. If the model takes
    `**kwargs`, it leaves it to the loss to divide by that count, and many losses do not.
    """

    def __init__(self, trainer: Any, sampler: Sampler, recording: Recording) -> None:
        self.trainer = trainer
        self.sampler = sampler
        self.recording = recording
        self.losses: list[Tensor] = []  # of this step's batches
        self.is_first_step = True
        self.batch = None
        self.count: Tensor | None = None
        args = trainer.args
        self.devices = max(args.world_size, args.n_gpu) if args.average_tokens_across_devices else 1
        is_declared = getattr(trainer, "loss_is_scaled_for_ga", None) is not None
        self.accumulates = args.gradient_accumulation_steps > 1 and not is_declared
        self._training_step = trainer.training_step

    def training_step(self, model: Any, inputs: Any, count: Any = None) -> Tensor:
        if self.is_first_step:
            self.batch = copy.copy(inputs)  # the Trainer may take the labels out
            if isinstance(count, Tensor) and (self.accumulates or self.devices > 1):
                # The copy gets a gradient only if the loss depends on it.
                count = self.count = count.float().requires_grad_()
        self.losses.append(self._training_step(model, inputs, count))
        return self.losses[-1]

    def end_step(self, loader: Any) -> None:
        loss = torch.stack(self.losses).sum() if self.losses else None
        if self.is_first_step:
            if loss is None:
                warn(
                    "The Trainer did not call training_step, so TraceCallback cannot check num_data, the "
                    f"scale of the gradient or the fit. {_VERSION}"
                )
            elif self.count is not None and self.count.grad is None:
                loss = loss / self._average()
            if self.recording.trace is not None:
                _settings.check_num_data(self.sampler, loader, self.batch, loss, ranks=1)
        if loss is not None:
            self.recording.add_loss(loss)
        self.losses = []
        self.is_first_step = False
        self.batch = None

    def _average(self) -> int:
        """Deal with a loss that ignores the count. Return what this step's gradient was divided by."""
        trainer = self.trainer
        excess = self.devices * (len(self.losses) if self.accumulates else 1)
        if not trainer.model_accepts_loss_kwargs and not trainer.compute_loss_func:
            return 1  # another TraceCallback has dealt with it
        if trainer.compute_loss_func or type(trainer).compute_loss is not transformers.Trainer.compute_loss:
            # The user's own code may have averaged in another way.
            warn(
                "The Trainer leaves it to the loss to average over gradient_accumulation_steps and devices, "
                f"by num_items_in_batch, but the loss ignores that. The gradient is {excess} times too "
                "large, and the draws are too close together. Set trainer.model_accepts_loss_kwargs = False; "
                "or, in a compute_loss_func, divide the summed loss by num_items_in_batch."
            )
            return 1
        trainer.model_accepts_loss_kwargs = False  # from the next step on, the Trainer averages
        for param in trainer.model.parameters():
            if param.grad is not None:
                param.grad /= excess
        return excess

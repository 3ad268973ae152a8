"""A callback for Lightning's `Trainer`. It needs the `lightning` extra."""

import contextlib
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import nn

from .._extras import require
from .._warnings import warn
from ..optimizer import FisherPNSGLD, Sampler
from ..trace import Trace, unwrap_model
from . import _early_stopping, _settings
from ._forecast import check_scheduler
from ._recording import Directory, Recording, only_sampler, refuse_shards

if TYPE_CHECKING:
    import lightning.pytorch as pl
else:
    pl = require("lightning.pytorch", "lightning", "The callback for Lightning")

__all__ = ["TraceCallback"]

_REMEDY = (
    "In configure_optimizers, return no lr_scheduler, or one that levels off by the end of burn_in, or "
    "schedules.CyclicalCosine."
)


class TraceCallback(pl.Callback):
    """Record the draws of the sampler that `configure_optimizers` returns.

    The trace is kept in Lightning's checkpoints, and resumes from them with no gap or repeat. The logger gets
    `trace/draws`, `trace/outside_fraction` and `trace/temperature`. It warns of settings that change the
    posterior or stall the chain, of a run that ends with no draws, and of sampling that loses the fit.
    Under `FisherPNSGLD`, an `EarlyStopping` ends the fit, and the run goes on for its draws.

    Args:
        burn_in, thin, max_draws, directory: as for `Trace`. A step is the sampler's, not a batch. With none
            of them, about 20 draws of a `FisherPNSGLD` are kept, and every step of another sampler.
        model: what `trace.predict` runs, if that is a submodule. By default, the `LightningModule`.

    Examples:
        >>> callback = TraceCallback()
        >>> callback.trace is None  # until Trainer(callbacks=[callback]).fit(module)
        True
    """

    def __init__(
        self,
        *,
        burn_in: int = 0,
        thin: int | None = None,
        max_draws: int | None = None,
        directory: Directory = None,
        model: nn.Module | None = None,
    ) -> None:
        self._recording = Recording(burn_in, thin, max_draws, directory)
        self._model = unwrap_model(model)
        self._loaded: dict[str, Any] | None = None  # Lightning loads callbacks before it makes the optimizers
        self._has_begun = self._has_checked = False
        self._stops_early: Sampler | None = None  # the sampler whose fit an EarlyStopping ends
        self._hooks = contextlib.ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_stops_early": None, "_hooks": contextlib.ExitStack()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_stops_early": None, "_hooks": contextlib.ExitStack(), **state})

    @property
    def trace(self) -> Trace | None:
        """The draws. It is `None` until training starts, and on every rank but the first."""
        return self._recording.trace

    def setup(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule", stage: str) -> None:
        self._loaded = None
        if stage == "fit":
            self._has_begun = self._has_checked = False
            # By name, as pytorch_lightning has classes of its own.
            if any(c.__name__ in ("FSDPStrategy", "DeepSpeedStrategy") for c in type(trainer.strategy).mro()):
                raise refuse_shards()

    def state_dict(self) -> dict[str, Any]:
        return self._loaded or self._recording.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._loaded = state_dict

    def on_train_start(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule") -> None:
        sampler = only_sampler(trainer.optimizers, "Return one from configure_optimizers.")
        model = pl_module if self._model is None else self._model
        resumes = trainer.ckpt_path is not None
        self._recording.begin(sampler, model, self._loaded, rank=trainer.global_rank, resumes=resumes)
        self._loaded = None
        self._has_begun = True
        self._redirect_early_stopping(trainer, sampler)
        if trainer.is_global_zero and trainer.train_dataloader is not None:
            self._check(trainer, sampler)

    def on_before_optimizer_step(
        self, trainer: "pl.Trainer", pl_module: "pl.LightningModule", optimizer: Any
    ) -> None:
        if optimizer is self._recording.sampler:
            self._recording.measure_temperature()

    def on_train_batch_end(
        self, trainer: "pl.Trainer", pl_module: "pl.LightningModule", outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else None
        if loss is not None:
            loss = loss * trainer.accumulate_grad_batches  # Lightning has divided it
            self._recording.add_loss(loss)
        sampler = self._recording.sampler
        if not self._has_checked and sampler is not None:
            self._has_checked = True
            _settings.check_num_data(sampler, trainer.train_dataloader, batch, loss, trainer.world_size)
        if _early_stopping.is_over(self._stops_early):
            trainer.should_stop = True
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.trace is not None and (trainer.is_last_batch or (every and trainer.global_step % every == 0)):
            pl_module.log_dict(self._recording.metrics(), batch_size=1, rank_zero_only=True)

    def on_train_end(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule") -> None:
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            self._recording.end()

    def teardown(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule", stage: str) -> None:
        self._hooks.close()

    def on_exception(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule", exception: Any) -> None:
        self._hooks.close()

    def on_fit_end(self, trainer: "pl.Trainer", pl_module: "pl.LightningModule") -> None:
        if not self._has_begun and self._loaded is not None:  # the checkpoint's run was over already
            self.on_train_start(trainer, pl_module)

    def _redirect_early_stopping(self, trainer: "pl.Trainer", sampler: Sampler) -> None:
        self._hooks.close()
        self._stops_early = None
        if not isinstance(sampler, FisherPNSGLD):
            return
        for stopper in trainer.early_stopping_callbacks:
            self._stops_early = sampler
            for hook in ("on_train_epoch_end", "on_validation_end"):
                self._hooks.enter_context(
                    _early_stopping.redirected(stopper, hook, sampler, trainer, "should_stop")
                )

    def _check(self, trainer: "pl.Trainer", sampler: Sampler) -> None:
        _settings.check_clipping("gradient_clip_val", trainer.gradient_clip_val, off=None)
        _settings.check_groups(sampler, "In configure_optimizers, pass the parameters as one group.")
        batches = trainer.num_training_batches
        together = trainer.accumulate_grad_batches
        rest = int(batches) % together if math.isfinite(batches) else 0
        if rest:
            warn(
                f"An epoch's {batches} batches leave {rest} for its last step, whose loss Lightning still "
                f"divides by accumulate_grad_batches={together}, so the draws spread wider than the "
                "posterior. Make accumulate_grad_batches divide the number of batches."
            )
        if trainer.lightning_module.automatic_optimization:  # else the number of steps is not known
            self._check_length(trainer, sampler, batches / together)
        spawns = getattr(trainer.strategy.launcher, "_start_method", None) is not None
        if spawns and self._recording.directory is None:
            warn(
                "This strategy trains in other processes, and their draws are lost when fit returns. Pass "
                "directory= to TraceCallback and open it with Trace.load, or use strategy='ddp'."
            )

    def _check_length(self, trainer: "pl.Trainer", sampler: Sampler, per_epoch: float) -> None:
        recording = self._recording
        total = trainer.estimated_stepping_batches  # -1 for a stream with no end
        per_epoch = math.ceil(per_epoch) if math.isfinite(per_epoch) else math.inf
        if total in (-1, math.inf) or trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        steps = int(total) - trainer.global_step
        recording.check_length(steps, "max_steps or max_epochs")
        first = recording.steps_to_next_draw()
        shared = (trainer, trainer.lightning_module)
        for config in trainer.lr_scheduler_configs:
            if config.scheduler.optimizer is sampler:
                between = config.frequency * (1 if config.interval == "step" else per_epoch)
                check_scheduler(sampler, config.scheduler, first / between, steps / between, _REMEDY, shared)

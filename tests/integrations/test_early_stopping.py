"""A framework's early stopping starts `FisherPNSGLD`'s sampling."""

import lightning
import pytest
import transformers
from torch.utils.data import DataLoader

from torch_pnsgld import FisherPNSGLD
from torch_pnsgld.integrations.lightning import TraceCallback

from .runs import EXAMPLES, Mean, Module, data, ignore_lightnings_advice, in_transformers

pytestmark = [ignore_lightnings_advice, pytest.mark.slow]
STEPS = 1000
# No validation counts as better than the first, so the third stops the fit. Ten steps finish its decay.
DRAWS = list(range(18, 107, 4))


def build(params):
    return FisherPNSGLD(params, 0.05, num_data=EXAMPLES, total_steps=STEPS, prior_sd=1.0, seed=0)


def test_in_lightning():
    class Validated(Module):
        def validation_step(self, batch, _):
            self.log("loss", self.mean(**batch)["loss"], batch_size=1)

    callback = TraceCallback()
    stopper = lightning.pytorch.callbacks.EarlyStopping("loss", min_delta=1e3, patience=2)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(accelerator="cpu", max_steps=STEPS, callbacks=[callback, stopper], **quiet)
    trainer.fit(Validated(Mean(4), build), DataLoader(data(4), 4), DataLoader(data(4), 8))
    assert trainer.global_step == DRAWS[-1]
    assert callback.trace.steps == DRAWS
    assert "on_validation_end" not in vars(stopper)


def test_in_transformers(tmp_path):
    def prepare(trainer):
        trainer.eval_dataset = data(4)
        trainer.args.eval_strategy = transformers.IntervalStrategy.STEPS
        trainer.add_callback(transformers.EarlyStoppingCallback(2, 1e3))

    settings = {"eval_steps": 2, "metric_for_best_model": "loss"}
    result = in_transformers(
        tmp_path, STEPS, build, save=2, settings={**settings, "save_total_limit": 1}, prepare=prepare
    )
    assert result.trainer.state.global_step == DRAWS[-1]
    assert result.trace.steps == DRAWS

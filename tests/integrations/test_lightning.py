import functools
import os
import socket
import subprocess
import sys
import types
from pathlib import Path

import pytest
import pytorch_lightning
import torch
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from tests.optimizer.test_distributed import ON_LOOPBACK, ROOT
from torch_pnsgld import FisherPNSGLD, Trace, schedules
from torch_pnsgld.integrations.lightning import TraceCallback

from .runs import LANGEVIN, Mean, data, flat, ignore_lightnings_advice, in_lightning

pytestmark = ignore_lightnings_advice
HERE = Path(__file__).parent


def test_clipping_and_an_unfinished_accumulation(tmp_path):
    with pytest.warns(UserWarning, match="gradient_clip_val=1.0 clips"):
        in_lightning(tmp_path, 1, settings={"gradient_clip_val": 1.0})
    with pytest.warns(UserWarning, match="4 batches leave 1 .*accumulate_grad_batches=3"):
        in_lightning(tmp_path, 1, batch=2, accumulate=3)


def each_step(kind, *arguments, **options):
    return lambda sampler: {"scheduler": kind(sampler, *arguments, **options), "interval": "step"}


@pytest.mark.parametrize(
    "schedule",
    [
        functools.partial(lr_scheduler.CosineAnnealingLR, T_max=10),  # by epochs
        each_step(lr_scheduler.OneCycleLR, 0.4, total_steps=20, cycle_momentum=False),
        each_step(lr_scheduler.ExponentialLR, 0.5),
    ],
)
def test_an_lr_that_decays_to_zero(schedule, tmp_path):
    with pytest.warns(UserWarning, match="takes lr from 0.4 to .*configure_optimizers"):
        in_lightning(tmp_path, -1, batch=4, schedule=schedule, settings={"max_epochs": 10})


@pytest.mark.parametrize(
    ("schedule", "last_lr"),
    [
        (each_step(schedules.CyclicalCosine, 20, 0.5), 0.4),
        (each_step(schedules.PolynomialDecay, 1, 1.0), 0.4 / 21),
        (each_step(lr_scheduler.CosineAnnealingWarmRestarts, 21 // 3), 0.0198),
        (functools.partial(lr_scheduler.CosineAnnealingLR, T_max=20), 0.2),  # by epochs, of which 10 pass
        (each_step(lr_scheduler.LinearLR, 1.0, 0.01, 5), 0.004),  # it levels off within the burn-in
    ],
)
def test_a_sound_schedule_is_quiet_and_untouched(schedule, last_lr, tmp_path):
    run = in_lightning(tmp_path, -1, batch=4, schedule=schedule, burn_in=5, settings={"max_epochs": 10})
    assert run.trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(last_lr, rel=0.01)


def test_a_scheduler_that_is_left_in_leaves_a_planned_run_as_it_is(tmp_path):
    build = functools.partial(FisherPNSGLD, lr=0.05, num_data=8, total_steps=40, seed=0)
    options = {"batch": 2, "accumulate": 2, "settings": {"max_epochs": 20}}
    run = in_lightning(tmp_path, -1, build, schedule=each_step(lr_scheduler.CosineAnnealingLR, 40), **options)
    assert torch.equal(flat(run.trace), flat(in_lightning(tmp_path, -1, build, **options).trace))


def test_a_checkpoint_without_a_trace(tmp_path):
    path = in_lightning(tmp_path, 4, save=4).checkpoints[4]
    torch.save({**torch.load(path), "callbacks": {}}, path)
    with pytest.warns(UserWarning, match="holds no trace.*burn_in=2 counts from here"):
        assert in_lightning(tmp_path, 7, resume=path, burn_in=2).trace.steps == [7]


@pytest.mark.parametrize("name", ["state_1.pt", "state_2.pt"])
def test_a_state_of_each_format_opens(name, tmp_path):
    path, state = in_lightning(tmp_path, 4, save=4).checkpoints[4], torch.load(HERE / name)
    torch.save({**torch.load(path), "callbacks": {"TraceCallback": state}}, path)
    trace = in_lightning(tmp_path, 6, resume=path).trace  # the state has burn_in=2 and thin=2
    assert trace.steps == [4, 6] and torch.equal(flat(trace)[:1], state["trace"]["draws"][0]["iterates"][0])


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty")  # it resumes there
@pytest.mark.skipif(
    pytorch_lightning.__version__.startswith("2.5."), reason="2.5.0 refuses the other package's callbacks"
)
def test_the_package_pytorch_lightning_serves_too(tmp_path):
    class Module(pytorch_lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.mean = Mean(4)

        def training_step(self, batch, _):
            return self.mean(**batch)["loss"]

        def configure_optimizers(self):
            return LANGEVIN(self.parameters())

    def fit(steps, resume=None):
        callback = TraceCallback(thin=2)
        trainer = pytorch_lightning.Trainer(
            accelerator="cpu", max_steps=steps, callbacks=[callback], logger=False, default_root_dir=tmp_path
        )
        trainer.fit(Module(), DataLoader(data(4), 8), ckpt_path=resume)
        return callback.trace, trainer.checkpoint_callback.best_model_path

    trace, _ = fit(8, resume=fit(4)[1])
    assert torch.equal(flat(trace), flat(in_lightning(tmp_path, 8, thin=2).trace))
    sharding = types.SimpleNamespace(strategy=pytorch_lightning.strategies.FSDPStrategy())
    with pytest.raises(ValueError, match="sharded"):
        TraceCallback().setup(sharding, Module(), "fit")


@pytest.mark.slow
def test_two_ranks_give_one_trace(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {**ON_LOOPBACK, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    command = [sys.executable, "-m", "tests.integrations.ranks", tmp_path]
    subprocess.run(command, cwd=ROOT, env=shared, timeout=600, check=True)
    alone = in_lightning(tmp_path / "alone", 12, burn_in=2, thin=2).trace
    for name in ("lightning", "transformers"):
        assert os.listdir(tmp_path / name / "draws") == ["rank-0"]
        trace = Trace.load(tmp_path / name / "draws")
        assert trace.chains == 1 and trace.steps == alone.steps
        torch.testing.assert_close(flat(trace), flat(alone))

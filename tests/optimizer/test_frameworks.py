"""torch.compile and Lightning."""

import shutil
from inspect import signature

import lightning
import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.data import DataLoader

from tests.optimizer.cases import assert_same_chain, builder, every_case, loss_at, network, train, unbroken
from torch_pnsgld import schedules


@pytest.mark.slow
@every_case
def test_a_compiled_step_is_right_and_is_not_recompiled(build, device):
    torch.compiler.reset()
    counter = CompileCounterWithBackend("aot_eager")
    model = network(device)
    eager = network(device)
    sampler = build(model.parameters())
    expected = build(eager.parameters())
    schedule = schedules.PolynomialDecay(sampler, 2)

    @torch.compile(backend=counter)
    def step_and_measure():
        sampler.step()
        return model[0].weight.square().sum()

    for step in range(6):
        sampler.zero_grad()
        loss_at(model, step).backward()
        with torch._dynamo.config.patch(error_on_recompile=step > 1):
            size = step_and_measure()
        schedule.step()
        torch.testing.assert_close(size, model[0].weight.square().sum())
    assert counter.frame_count == 1
    assert_same_chain(sampler, train(eager, expected, range(6), schedules.PolynomialDecay(expected, 2)))


@pytest.mark.slow
def test_a_compiled_model(device):
    torch.compiler.reset()
    backend = "inductor" if shutil.which("g++") else "aot_eager"
    for fused in (False, None):
        build = builder("feasible", fused)
        model = torch.compile(network(device), backend=backend)
        sampler = train(model, build(model.parameters()), range(4))
        torch.testing.assert_close(sampler.iterates(), unbroken(build, 4, device).iterates())


class Module(lightning.LightningModule):
    def __init__(self, build, seed):
        super().__init__()
        self.model = network(seed=seed)
        self.build = build
        self.seed = seed

    def training_step(self, *_):
        return loss_at(self.model, self.global_step)

    def configure_optimizers(self):
        sampler = self.build(self.parameters(), seed=self.seed)
        schedule = schedules.CyclicalCosine(sampler, 5, 0.5)
        return {"optimizer": sampler, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


@pytest.mark.slow
@every_case
@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty")  # it resumes there
def test_lightning_fits_and_resumes(build, device, tmp_path):
    def fit(epochs, seed, **options):
        trainer = lightning.Trainer(
            accelerator=device,
            devices=1,
            max_epochs=epochs,
            default_root_dir=tmp_path,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(Module(build, seed), DataLoader(range(3)), **options)
        return trainer

    safely = {"weights_only": True} if "weights_only" in signature(lightning.Trainer.fit).parameters else {}
    resumed = fit(3, seed=5, ckpt_path=fit(1, seed=0).checkpoint_callback.best_model_path, **safely)
    model = network(device)
    sampler = build(model.parameters(), seed=0)
    train(model, sampler, range(9), schedules.CyclicalCosine(sampler, 5, 0.5))
    model.cpu()
    assert_same_chain(resumed.optimizers[0], sampler)

import functools
import shutil

import pytest
import torch
import transformers
from accelerate import Accelerator

from torch_pnsgld import PNSGLD, FisherPNSGLD, Moments, SamplerWarning, Trace, constraints, diagnostics
from torch_pnsgld.integrations.transformers import TraceCallback

from .runs import LANGEVIN, Careless, Mean, data, flat, in_transformers


def test_each_default_of_the_trainer_is_reported(tmp_path):
    given = PNSGLD, {**LANGEVIN.keywords, "constraint": constraints.L2Ball(3.0)}
    with pytest.warns(UserWarning) as caught:
        in_transformers(tmp_path, 10, given=given, sound=False)
    messages = [str(warning.message) for warning in caught if warning.category is SamplerWarning]
    expected = [
        ("max_grad_norm=1.0", "max_grad_norm=0"),
        ("weight_decay=0.5", "optimizer_cls_and_kwargs"),
        ("L2Ball holds for each of 2", "optimizer_cls_and_kwargs"),
        ("lr from 0.4 to 0 ", "lr_scheduler_type"),
    ]
    for message, (fault, argument) in zip(messages, expected, strict=True):
        assert fault in message and argument in message


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "cosine"])
def test_the_trainers_scheduler_leaves_a_planned_run_as_it_is(kind, tmp_path):
    options = {"lr": 0.05, "num_data": 8, "total_steps": 60, "seed": 0}
    build, settings = functools.partial(FisherPNSGLD, **options), {"lr_scheduler_type": kind}
    run = in_transformers(tmp_path, 60, build, settings=settings, save=20)
    resumed = in_transformers(tmp_path, 60, build, settings=settings, resume=run.checkpoints[20])
    expected = flat(in_transformers(tmp_path, 60, build).trace)
    assert torch.equal(flat(run.trace), expected) and torch.equal(flat(resumed.trace), expected)


def test_the_arguments_weight_decay_is_not_the_prior(tmp_path):
    with pytest.warns(UserWarning, match="weight_decay=0.1 does not reach the sampler"):
        in_transformers(tmp_path, 1, settings={"weight_decay": 0.1})
    with pytest.warns(UserWarning, match=r"override that with \[0.5, 0.0\]"):
        in_transformers(tmp_path, 1, given=(PNSGLD, dict(LANGEVIN.keywords)), settings={"weight_decay": 0.5})


def test_a_sampler_that_the_trainer_makes_resumes_too(tmp_path):
    options = {"given": (PNSGLD, {**LANGEVIN.keywords, "weight_decay": 0}), "batch": 2, "save": 3}
    options["settings"] = {"lr_scheduler_type": "constant_with_warmup", "warmup_steps": 2}
    options["dataset"] = data(4)[:1] * 8  # transformers 5.0 does not restore the order within an epoch
    whole = in_transformers(tmp_path, 9, **options)
    run = in_transformers(tmp_path, 9, resume=whole.checkpoints[6], **options)  # within an epoch
    assert torch.equal(flat(run.trace), flat(whole.trace))
    assert run.trainer.state.log_history[-1]["trace/draws"] == 8  # the first step has lr = 0


def test_the_draws_are_saved_before_older_checkpoints_are_deleted(tmp_path, monkeypatch):
    seen = []
    is_method = hasattr(transformers.Trainer, "_rotate_checkpoints")  # as in 5.0
    monkeypatch.setattr(
        f"transformers.trainer.{'Trainer._' if is_method else ''}rotate_checkpoints",
        lambda *_, **__: seen.append(len(list(tmp_path.glob("*/trace.pt")))),
    )
    in_transformers(tmp_path, 4, save=2)
    assert seen == [1, 2]


def test_a_checkpoint_without_the_sampler_is_refused(tmp_path):
    first = in_transformers(tmp_path, 2, save=2, settings={"save_only_model": True})
    with pytest.raises(ValueError, match="save_only_model=False"):
        in_transformers(tmp_path, 4, resume=first.checkpoints[2])


def test_training_again_goes_on_in_the_same_trace(tmp_path):
    run = in_transformers(tmp_path, 3, burn_in=1)
    run.trainer.train()
    assert run.trace.steps == [2, 3, 4, 5, 6]


@pytest.mark.parametrize(("gpus", "accumulate"), [(1, 2), (2, 1), (2, 2)])
def test_a_model_that_ignores_the_trainers_count_gives_the_same_draws(gpus, accumulate, tmp_path):
    def pretend(trainer):  # with no GPU, DataParallel runs the model in place
        trainer.args._n_gpu = gpus
        trainer._train_batch_size = trainer.args.train_batch_size

    options = {"batch": 8 // (gpus * accumulate), "accumulate": accumulate, "prepare": pretend, "save": 2}
    expected = flat(in_transformers(tmp_path, 4).trace)
    run = in_transformers(tmp_path, 4, model=Careless(4), **options)
    resumed = in_transformers(tmp_path, 4, model=Careless(4), resume=run.checkpoints[2], **options)
    torch.testing.assert_close(flat(run.trace), expected)
    torch.testing.assert_close(flat(resumed.trace), expected)
    assert "training_step" not in vars(run.trainer)


@pytest.mark.parametrize("counts", [False, True])
def test_two_callbacks_leave_the_gradient_right(counts, tmp_path):
    class Counting(Mean):
        def forward(self, rows, labels, num_items_in_batch, **_):
            return {"loss": super().forward(rows)["loss"] * len(rows) / num_items_in_batch}

    options = {"batch": 4, "accumulate": 2, "prepare": lambda trainer: trainer.add_callback(TraceCallback())}
    run = in_transformers(tmp_path, 3, model=(Counting if counts else Careless)(4), **options)
    torch.testing.assert_close(flat(run.trace), flat(in_transformers(tmp_path, 3).trace))
    assert "training_step" not in vars(run.trainer)


def test_two_callbacks_restore_the_trainer_on_the_other_ranks_too(tmp_path):
    def prepare(trainer):
        trainer.add_callback(TraceCallback())
        trainer.is_world_process_zero = lambda: False

    assert "training_step" not in vars(in_transformers(tmp_path, 2, prepare=prepare).trainer)


def test_the_users_own_loss_is_reported_if_it_ignores_the_count(tmp_path):
    def run(loss):
        class Bare(Mean):
            def forward(self, rows, labels=None):
                return {"mean": super().forward(rows)["loss"]}

        options = {"batch": 4, "accumulate": 2, "model": Bare(4)}
        return in_transformers(
            tmp_path, 1, prepare=lambda t: setattr(t, "compute_loss_func", loss), **options
        )

    with pytest.warns(SamplerWarning, match="2 times too large.*compute_loss_func"):
        run(lambda output, labels, num_items_in_batch: output["mean"])
    right = run(lambda output, labels, num_items_in_batch: output["mean"] * len(labels) / num_items_in_batch)
    torch.testing.assert_close(flat(right.trace), flat(in_transformers(tmp_path, 1).trace))


@pytest.mark.parametrize("event", ["on_step_begin", "on_pre_optimizer_step", "on_step_end", "on_epoch_end"])
def test_a_checkpoint_made_on_preemption_holds_the_draws(event, tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # the test process keeps its own handler

    def preempt(trainer):
        saver = next(c for c in trainer.callback_handler.callbacks if hasattr(c, "jit_manager"))
        handle = getattr(saver, event)

        def after_the_signal(args, state, control, **objects):
            saver.jit_manager.is_checkpoint_requested = (
                state.global_step == 6 and not control.should_training_stop
            )
            handle(args, state, control, **objects)

        setattr(saver, event, after_the_signal)

    first = in_transformers(tmp_path, 10, thin=2, settings={"enable_jit_checkpoint": True}, prepare=preempt)
    run = in_transformers(tmp_path, 10, thin=2, resume=first.checkpoints[6])
    assert torch.equal(flat(run.trace), flat(in_transformers(tmp_path, 10, thin=2).trace))


def test_the_temperature_is_not_multiplied_by_the_loss_scale(tmp_path, monkeypatch):
    def scale(trainer):
        trainer.accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)

    scaled, plain = (in_transformers(tmp_path, 15, prepare=prepare) for prepare in (scale, None))
    assert scaled.trainer.optimizer.scaler.get_scale() == 1024
    assert scaled.logs[-1]["trace/temperature"] == pytest.approx(plain.logs[-1]["trace/temperature"])


def test_a_trainer_whose_insides_have_moved_is_reported(tmp_path):
    class Bypassing(transformers.TrainerCallback):
        def on_step_begin(self, *_, **__):
            self.trainer.training_step = functools.partial(type(self.trainer).training_step, self.trainer)

    def bypass(trainer):
        trainer.add_callback(callback := Bypassing())
        callback.trainer = trainer

    with pytest.warns(SamplerWarning, match="did not call training_step.*tested with transformers"):
        in_transformers(tmp_path, 2, prepare=bypass)
    with pytest.raises(RuntimeError, match="state of no Trainer"):
        TraceCallback().on_train_begin(None, transformers.TrainerState(), None)


def test_a_callback_that_is_added_late_finds_its_checkpoint_or_says_how_to_name_it(tmp_path):
    def resumed(folder, checkpoint, **settings):
        run = in_transformers(tmp_path / folder, 4, resume=checkpoint, is_late=True, settings=settings)
        return flat(run.trace)

    first = in_transformers(tmp_path / "first", 4, save=2, is_late=True)
    in_transformers(tmp_path / "other", 2, functools.partial(LANGEVIN, seed=1), save=2)
    assert torch.equal(resumed("other", first.checkpoints[2]), flat(first.trace))
    moved = shutil.move(first.checkpoints[2], tmp_path / "moved")
    with pytest.raises(ValueError, match="resume_from_checkpoint"):
        resumed("other", moved)
    assert torch.equal(resumed("other", moved, resume_from_checkpoint=str(moved)), flat(first.trace))


def test_a_language_model_may_count_tokens_and_accumulate(tmp_path):
    config = transformers.GPT2Config(
        vocab_size=9, n_embd=4, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0
    )
    dataset = [{"input_ids": row, "labels": row} for row in torch.randint(9, (8, 6))]
    build = functools.partial(LANGEVIN, lr=0.01, num_data=8 * 5)
    model = transformers.GPT2LMHeadModel(config)
    trace = in_transformers(tmp_path, 2, build, model=model, dataset=dataset, batch=4, accumulate=2).trace
    inputs = {"input_ids": torch.randint(9, (3, 6)), "use_cache": False}
    each = trace.predictions(inputs, transform=lambda output: output.logits)
    torch.testing.assert_close(each[-1], model.eval()(**inputs).logits)


def test_accelerate_alone(tmp_path):
    model, accelerator, rows = Mean(4), Accelerator(cpu=True), torch.stack([row["rows"] for row in data(4)])
    model, sampler = accelerator.prepare(model, LANGEVIN(model.named_parameters()))
    trace, moments = Trace(sampler, model), Moments(sampler, model)
    for _ in range(3):
        sampler.zero_grad()
        accelerator.backward(model(rows)["loss"])
        assert diagnostics.temperatures(sampler) == diagnostics.temperatures(sampler.optimizer)
        sampler.step()
    accelerator.register_for_checkpointing(trace)
    accelerator.save_state(tmp_path)
    sampler.step()
    accelerator.load_state(tmp_path)
    moments.close()
    assert len(moments) == 4 and len(trace) == 3
    sampler.step()
    torch.testing.assert_close(moments.mean["weight"], trace.draws()["weight"][0].mean(0))
    assert trace.steps == [1, 2, 3, 4]

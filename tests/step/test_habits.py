"""What training scripts do, under `FisherPNSGLD`, against closed forms."""

import pytest
import torch
from torch import nn

from tests.helpers import z_limit
from tests.optimizer.cases import assert_same_chain, network, through_a_file, train
from torch_pnsgld import PNSGLD, FisherPNSGLD, Trace

CHAINS = 400


def descend(sampler, x, gradient, steps):
    for step in range(steps):
        x.grad = gradient(x.detach(), step)
        sampler.step()


def assert_normal(x, mean, sd):
    z = (x.detach() - mean) / sd
    error = z_limit(20) / len(z) ** 0.5
    assert z.mean(0).abs().max() < 0.05 + error, z.mean(0)
    assert (z.std(0) - 1).abs().max() < 0.06 + error / 2**0.5, z.std(0)


def test_start_sampling_finishes_the_decay_and_samples_the_posterior():
    x = torch.zeros(CHAINS, 2, requires_grad=True)
    sampler = FisherPNSGLD([x], 0.05, num_data=1, total_steps=10**6, chains=CHAINS, seed=0)
    descend(sampler, x, lambda x, _: (x - 0.5) / 0.02**2, 80)
    sampler.start_sampling(250)
    assert sampler.sampling_steps() == range(106, 331)
    descend(sampler, x, lambda x, _: (x - 0.5) / 0.02**2, 250)
    assert_normal(x, 0.5, 0.02)


def test_a_plan_reaches_new_groups_and_checkpoints():
    def build(model):
        return FisherPNSGLD(model[0].parameters(), num_data=9, total_steps=1000, seed=0)

    model = network()
    sampler = build(model)
    with pytest.raises(ValueError, match="before the first step"):
        sampler.start_sampling(40)
    with pytest.raises(ValueError, match="steps"):
        train(model, sampler, range(5)).start_sampling(0)
    sampler.start_sampling(40)
    fresh = network()
    resumed = build(fresh)
    fresh.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    for each, other in ((model, sampler), (fresh, resumed)):
        other.add_param_group({"params": each[2].parameters()})
        assert not train(each, other, range(8)).is_fitting
    assert_same_chain(resumed, sampler)


@pytest.mark.parametrize("prior_sd", [1.0, None])
def test_after_set_num_data_it_fits_again(prior_sd):
    x = torch.zeros(CHAINS, 1, requires_grad=True)
    options = {"fit_fraction": 0.5, "prior_sd": prior_sd, "chains": CHAINS, "seed": 0}
    sampler = FisherPNSGLD([x], 0.05, num_data=10, total_steps=320, **options)
    descend(sampler, x, lambda x, _: x, 320)
    sampler.set_num_data(10_000)
    assert sampler.sampling_steps() == range(480, 640)
    descend(sampler, x, lambda x, _: x - 1, 400)
    assert_normal(x, 1, 0.01)


def test_a_few_more_rows_do_not_interrupt_the_draws():
    model = network()
    sampler = train(model, FisherPNSGLD(model.parameters(), num_data=1000, total_steps=20), range(16))
    sampler.set_num_data(1010)
    assert not sampler.warming_up


@pytest.mark.parametrize("form", [lambda sd: {"x": sd}, lambda sd: [sd]], ids=["mapping", "sequence"])
def test_each_entry_can_have_its_own_prior_sd(form):
    def build(x):
        options = {"fit_fraction": 0, "prior_sd": form(sds), "chains": CHAINS, "seed": 0}
        return FisherPNSGLD([("x", x)], num_data=4, total_steps=100, **options)

    sds = torch.tensor([0.02, 0.3, 1.0])
    x = torch.zeros(CHAINS, 3, requires_grad=True)
    sampler = build(x)
    descend(sampler, x, lambda x, _: x, 150)
    resumed = build(x)
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    descend(resumed, x, lambda x, _: x, 150)
    assert_normal(x, 0, (4 + sds**-2).rsqrt())


@pytest.mark.parametrize(
    ("sd", "message"),
    [([torch.ones(4)], "shape"), ([torch.zeros(3)], "positive"), ([1.0, 1.0], "2 tensors"), (["a"], "'a'")],
)
def test_a_bad_prior_sd_is_named(sd, message):
    with pytest.raises((ValueError, TypeError), match=f"prior_sd.*{message}"):
        FisherPNSGLD([torch.zeros(3, requires_grad=True)], num_data=1, total_steps=9, prior_sd=sd)


@pytest.mark.parametrize("background", [0.0, 1e-3])
def test_a_rare_gradient_is_not_clipped_away(background):
    """One batch in twenty pulls toward 1, and the others weakly toward 0."""
    x = torch.zeros(3, requires_grad=True)
    sampler = FisherPNSGLD([x], 0.02, num_data=100, total_steps=800, fit_fraction=1, rank=0, max_side=0)
    descend(sampler, x, lambda x, step: x - 1 if step % 20 == 19 else background * x, 800)
    torch.testing.assert_close(x.detach(), torch.full((3,), 1 / (1 + 19 * background)), atol=0.005, rtol=0)


def test_the_fit_does_not_depend_on_the_units():
    fits = []
    for unit in (1.0, 2.0**17):
        x = torch.zeros(3, requires_grad=True)
        sampler = FisherPNSGLD(
            [x], 0.05 * unit, num_data=10, total_steps=60, fit_fraction=1, max_side=0, rank=0
        )
        descend(sampler, x, lambda x, _, unit=unit: (x / unit - 1) / unit, 60)
        fits.append(x.detach() / unit)
    torch.testing.assert_close(*fits)


@pytest.mark.parametrize("how", ["unfrozen", "added", "frozen since the start"])
def test_a_tensor_that_missed_the_fit_gets_a_prior_as_wide_as_a_walk_of_its_steps(how):
    early = torch.zeros(3, requires_grad=True)
    late = torch.ones(2000, requires_grad=how != "unfrozen")
    params = [early] if how == "added" else [early, late]
    sampler = FisherPNSGLD(params, 0.01, num_data=100, total_steps=50, fit_fraction=0.5, rank=0, seed=0)
    late.requires_grad_(how == "added")
    descend(sampler, early, lambda x, _: x - 1, 30)
    if how == "added":
        sampler.add_param_group({"params": [late]})
    descend(sampler, late.requires_grad_(), lambda x, _: 0 * x, 200)
    assert_normal(late[:, None], 1, 0.01 * 25**0.5)


@pytest.mark.parametrize("options", [{}, {"prior_sd": 1.0, "max_side": 3, "rank": 2}])
def test_a_padding_row_stays_zero_and_a_row_that_only_starts_there_does_not(options):
    def run(sampler, steps):
        for _ in range(steps):
            sampler.zero_grad()
            (words(torch.arange(6)) - torch.randn(6, 4)).square().mean().backward()
            sampler.step()
        return sampler

    words = nn.Embedding(6, 4, padding_idx=2)
    words.weight.data[4] = 0
    first, second = (
        FisherPNSGLD(words.parameters(), num_data=9, total_steps=20, **options) for _ in range(2)
    )
    second.load_state_dict(through_a_file(run(first, 12).state_dict()))
    run(second, 12)
    assert words.weight.any(1).tolist() == [True, True, False, True, True, True]


@pytest.mark.parametrize("kind", [FisherPNSGLD, PNSGLD])
@pytest.mark.parametrize("limit", [0.5, 1e3])
def test_clipping_that_acts_is_named_once(kind, limit, recwarn):
    x = torch.zeros(5, requires_grad=True)
    options = {"total_steps": 10} if kind is FisherPNSGLD else {}
    sampler = kind([x], 1e-3, num_data=100, seed=0, **options)
    for _ in range(140):
        x.grad = x.detach() + torch.randn(5)
        nn.utils.clip_grad_norm_([x], limit)
        sampler.step()
    assert ["clip_grad_norm_" in str(each.message) for each in recwarn] == [True] * (limit < 1)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_trace_spaces_its_draws_over_an_early_plan_and_resumes(is_stored, tmp_path):
    def build():
        return FisherPNSGLD(model.parameters(), num_data=9, total_steps=10**6, seed=0)

    model = network()
    sampler = build()
    directory = tmp_path if is_stored else None
    trace = Trace(sampler, model, directory=directory)
    train(model, sampler, range(6)).start_sampling(44)
    train(model, sampler, range(6, 30))
    saved = through_a_file({"sampler": sampler.state_dict(), "trace": trace.state_dict()})
    trace.close()
    resumed = build()
    resumed.load_state_dict(saved["sampler"])
    trace = Trace(resumed, model, directory=directory)
    trace.load_state_dict(saved["trace"])
    train(model, resumed, range(30, 50))
    assert trace.steps == list(range(12, 51, 2))

"""A group may hold the user's own keys, but one that looks like a misspelt option is warned of."""

import pytest
import torch

from torch_pnsgld import PNSGLD, FisherPNSGLD, SamplerWarning


def group(**keys):
    return {"params": [torch.zeros(2, requires_grad=True)], **keys}


@pytest.mark.parametrize(
    ("key", "meant"), [("prior_std", "prior_sd"), ("LR", "lr"), ("constraints", "constraint")]
)
def test_a_misspelt_option_is_named(key, meant):
    with pytest.warns(SamplerWarning, match=f"{key}=0.1, which FisherPNSGLD ignores.*option {meant} "):
        FisherPNSGLD([group(**{key: 0.1})], num_data=50, total_steps=99)


def test_the_keys_of_users_and_of_schedulers_are_quiet():
    sampler = PNSGLD(
        [group(name="head", lr_scale=0.5, weight_decay_scale=1.0)],
        0.1,
        num_data=50,
        momentum=0.9,
        fused=False,
    )
    torch.optim.lr_scheduler.OneCycleLR(sampler, 0.1, total_steps=10)
    sampler.add_param_group({**sampler.param_groups[0], **group()})


def test_a_metric_that_cannot_fit_is_refused_and_changes_nothing():
    sampler = FisherPNSGLD([group()], num_data=9, total_steps=99)
    with pytest.raises(ValueError, match=r"max_side=10000000.*GB"):
        sampler.add_param_group({"params": [torch.zeros(10**6, 2, requires_grad=True)], "max_side": 10**7})
    assert len(sampler.param_groups) == len(sampler.state) == 1

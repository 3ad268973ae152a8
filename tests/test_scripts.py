"""Small scripts with the habits of well-known ones. Only the optimizer is swapped, and none may warn."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler

from torch_pnsgld import FisherPNSGLD, Trace

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*not mixed", "ignore:With so few draws")]
STEPS = 150


def by_decay(model, decay):
    matrices = [param for param in model.parameters() if param.ndim > 1]
    others = [param for param in model.parameters() if param.ndim < 2]
    return [{"params": matrices, "weight_decay": decay}, {"params": others, "weight_decay": 0.0}]


def test_a_classifier_with_batchnorm_a_chain_of_schedulers_a_scaler_and_an_average():
    y = torch.randint(3, (400,))
    x = torch.randn(400, 3, 4, 4) + F.one_hot(y)[:, :, None, None]
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(16, 3))
    sampler = FisherPNSGLD(by_decay(model, 0.05), 0.02, num_data=300, total_steps=STEPS)
    stages = [
        lr_scheduler.LinearLR(sampler, 0.01, total_iters=10),
        lr_scheduler.CosineAnnealingLR(sampler, 140),
    ]
    schedule = lr_scheduler.SequentialLR(sampler, stages, [10])
    average = torch.optim.swa_utils.AveragedModel(model, use_buffers=True)
    scaler = torch.amp.GradScaler("cpu")
    trace = Trace(sampler, model)
    for rows in torch.randint(300, (STEPS, 32)):
        loss = F.cross_entropy(model.train()(x[rows].flip(-1)), y[rows], label_smoothing=0.05)
        sampler.zero_grad()
        scaler.scale(loss).backward()
        scaler.step(sampler)
        scaler.update()
        schedule.step()
        average.update_parameters(model)
        with torch.inference_mode():
            model.eval()(x[300:])
    assert (trace.predict(x[300:])[0].argmax(1) == y[300:]).float().mean() > 0.9


def test_a_language_model_with_tied_weights_accumulation_and_a_rate_set_by_hand():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True, norm_first=True)
    model = nn.Sequential(nn.Embedding(7, 8), layer, nn.LayerNorm(8), nn.Linear(8, 7, bias=False))
    model[3].weight = model[0].weight
    words = torch.randint(7, (200, 5))
    sampler = FisherPNSGLD(by_decay(model, 0.1), 0.03, num_data=words.numel(), total_steps=STEPS)
    trace = Trace(sampler, model)
    for step in range(STEPS):
        for group in sampler.param_groups:
            group["lr"] = 0.03 * min((step + 1) / 10, 0.55 + 0.45 * math.cos(math.pi * step / STEPS))
        for rows in torch.randint(200, (2, 8)):
            (F.cross_entropy(model(words[rows]).mT, (words[rows] + 1) % 7) / 2).backward()
        sampler.step()
        sampler.zero_grad(set_to_none=True)
    assert torch.equal(trace.predict(words)[0].argmax(-1), (words + 1) % 7)


def test_a_recommender_with_sparse_gradients_and_padding():
    model = nn.Sequential(nn.EmbeddingBag(20, 4, mode="sum", sparse=True, padding_idx=0), nn.Linear(4, 1))
    items = torch.randint(20, (1000, 3))
    logits = (2 * torch.randn(20) * (torch.arange(20) > 0))[items].sum(1, keepdim=True)
    clicks = torch.bernoulli(logits.sigmoid())
    sampler = FisherPNSGLD(model.parameters(), 0.05, num_data=1000, total_steps=STEPS)
    trace = Trace(sampler, model)
    for rows in torch.randint(1000, (STEPS, 128)):
        sampler.zero_grad()
        F.binary_cross_entropy_with_logits(model(items[rows]), clicks[rows]).backward()
        sampler.step()
    assert (trace.predict(items, transform=torch.sigmoid)[0] - logits.sigmoid()).abs().mean() < 0.07
    assert not trace.draws()["0.weight"][0, :, 0].any()


def test_a_physics_informed_network_with_a_closure_and_two_terms():
    """It solves u' = -u with u(0) = 1."""
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
    t = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None].requires_grad_()
    sampler = FisherPNSGLD(model.parameters(), 0.03, num_data=30, total_steps=3 * STEPS)
    trace = Trace(sampler, model)

    def closure():
        sampler.zero_grad()
        u = model(t)
        residual = torch.autograd.grad(u.sum(), t, create_graph=True)[0] + u
        loss = (residual.square().mean() + (u[0, 0] - 1).square()) / (2 * 0.02**2)
        loss.backward()
        return loss

    for _ in range(3 * STEPS):
        sampler.step(closure)
    assert (trace.predict(t.detach())[0] - (-t).exp()).abs().max() < 0.06


def test_a_segmentation_with_channels_last_ignored_pixels_and_a_faster_head():
    x = torch.randn(60, 2, 4, 4).to(memory_format=torch.channels_last)
    y = (x[:, 0] > 0).long().masked_fill(x[:, 1] > 1, 255)
    model = nn.Sequential(nn.Conv2d(2, 8, 1), nn.GELU(), nn.ConvTranspose2d(8, 2, 3, padding=1))
    model.to(memory_format=torch.channels_last)
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.05}]
    sampler = FisherPNSGLD(groups, 0.01, num_data=int((y != 255).sum()), total_steps=STEPS)
    schedule = lr_scheduler.PolynomialLR(sampler, STEPS, 0.9)
    trace = Trace(sampler, model)
    for rows in torch.randint(60, (STEPS, 16)):
        sampler.zero_grad(set_to_none=False)
        F.cross_entropy(model(x[rows]), y[rows], ignore_index=255).backward()
        sampler.step()
        schedule.step()
    assert (trace.predict(x)[0].argmax(1) == y)[y != 255].float().mean() > 0.93

"""An Ensemble of a large model: what its chains share, attention in one pass, and chunks."""

import contextlib
import copy
import io
import itertools
import pickle
import warnings

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn import functional as F

from tests.conftest import needs_cuda
from torch_pnsgld import PNSGLD, Ensemble, SamplerWarning, Trace

CHAINS = 4


def assert_like_its_members(ensemble, x, per_chain=False, **tolerance):
    """Compare the outputs, the gradients and the buffers with those of plain models."""
    members = [ensemble.member(index) for index in range(ensemble.chains)]
    ensemble.zero_grad()
    output = ensemble(x, per_chain=per_chain)
    output.sin().sum().backward()
    for index, member in enumerate(members):
        own = member(x[index] if per_chain else x)
        own.sin().sum().backward()
        torch.testing.assert_close(output[index].detach(), own.detach(), **tolerance)
        torch.testing.assert_close(ensemble.member(index).state_dict(), member.state_dict(), **tolerance)
        for stack, param in zip(ensemble.parameters(), member.parameters(), strict=True):
            if param.requires_grad:
                torch.testing.assert_close(stack.grad[index], param.grad, **tolerance)


def counting(module):
    calls = []
    module.register_forward_hook(lambda _, __, output: calls.append(output))
    return calls


def adapted(backbone=None, **options):
    backbone = backbone or nn.Sequential(nn.Linear(4, 300), nn.BatchNorm1d(300), nn.Linear(300, 300)).eval()
    backbone.requires_grad_(False)
    return Ensemble(lambda: nn.Sequential(copy.deepcopy(backbone), nn.Linear(300, 1)), CHAINS, **options)


def models_stored(ensemble):
    def nbytes(model):
        storages = (tensor.untyped_storage() for tensor in (*model.parameters(), *model.buffers()))
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())

    return nbytes(ensemble) / nbytes(ensemble.member(0))


def loaded(state, **options):
    ensemble = adapted()
    ensemble.load_state_dict(state, **options)
    return ensemble


def with_copies(ensemble):
    states = [ensemble.member(index).state_dict() for index in range(CHAINS)]
    return {name: torch.stack([state[name] for state in states]) for name in states[0]}


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e,
        lambda e: nn.Sequential(e).double().float()[0],
        copy.deepcopy,
        lambda e: pickle.loads(pickle.dumps(e)),
        lambda e: loaded(safetensors.torch.load(safetensors.torch.save(e.state_dict()))),
        lambda e: loaded(e.state_dict(), assign=True),
        lambda e: loaded(with_copies(e)),
        lambda e: loaded(with_copies(e), assign=True),
    ],
)
def test_a_frozen_backbone_is_stored_once(change, device):
    ensemble = adapted()
    x = torch.randn(5, 4)
    expected = ensemble(x).detach()
    ensemble = change(ensemble).to(device)
    assert models_stored(ensemble) < 1.1
    file = io.BytesIO()
    torch.save(ensemble.state_dict(), file)
    assert file.tell() < 1.1 * 4 * sum(p[0].numel() for p in ensemble.parameters())
    torch.testing.assert_close(ensemble(x.to(device)).cpu(), expected, atol=1e-4, rtol=0)
    assert_like_its_members(ensemble, x.to(device))


def test_a_frozen_backbone_runs_once():
    ensemble = adapted(nn.Sequential(nn.Conv1d(1, 300, 1), nn.BatchNorm1d(300), nn.Flatten()).eval())
    calls = counting(ensemble.get_submodule("0"))
    ensemble(torch.randn(500, 1, 1))
    assert [torch._C._functorch.is_batchedtensor(output) for output in calls] == [False]


def test_frozen_tensors_that_differ_stay_apart():
    apart = Ensemble(lambda: nn.Sequential(nn.Linear(4, 3).requires_grad_(False), nn.Linear(3, 1)), CHAINS)
    assert models_stored(apart) == models_stored(adapted(share_frozen=False)) == CHAINS
    state = with_copies(adapted())
    state["0.2.weight"][2] += 1
    state["0.1.running_mean"][1] += 1
    torch.testing.assert_close(with_copies(loaded(state)), state)
    with pytest.raises(RuntimeError, match="size mismatch"):
        Ensemble(lambda: nn.Linear(2, 1), 3).load_state_dict(
            Ensemble(lambda: nn.Linear(2, 1), 1).state_dict()
        )


@pytest.mark.parametrize(
    "unfreeze", [lambda p: p.requires_grad_(), lambda p: setattr(p, "requires_grad", True)]
)
def test_unfreezing_gives_each_chain_its_own(unfreeze):
    ensemble = adapted()
    sampler = PNSGLD(ensemble.parameters(), 0.01, num_data=5, chains=CHAINS, fused=False)
    unfreeze(weight := ensemble.get_parameter("0.0.weight"))
    assert_like_its_members(ensemble, torch.randn(5, 4))
    sampler.step()
    assert not torch.equal(weight[0], weight[1])


class Tracking(nn.Linear):
    """It writes what depends on its chain into a frozen tensor."""

    def __init__(self, way):
        super().__init__(4, 2)
        self.way = way
        self.register_buffer("seen", torch.zeros(2))
        self.codebook = nn.Parameter(torch.zeros(2), requires_grad=False)

    def forward(self, x):
        mean = super().forward(x).detach().mean(0)
        if self.way == "replaces":
            self.seen = self.seen + mean
        else:
            (self.seen if self.way == "adds" else self.codebook.data).add_(mean)
        return super().forward(x) + self.seen + self.codebook


@pytest.mark.parametrize(
    ("way", "options"),
    [
        *itertools.product(["replaces", "adds", "normalizes"], [{}, {"vectorize": True}, {"chunk_size": 2}]),
        ("hides", {}),
        ("adds", {"vectorize": False}),
    ],
)
def test_a_shared_tensor_that_the_model_writes_becomes_each_chains_own(way, options):
    def make():
        norm = nn.BatchNorm1d(2).requires_grad_(False)
        return nn.Sequential(nn.Linear(4, 2), norm) if way == "normalizes" else Tracking(way)

    ensemble = Ensemble(make, CHAINS, **options)
    for _ in range(2):
        assert_like_its_members(ensemble, torch.randn(5, 4))


def test_a_trace_predicts_with_the_shared_backbone():
    ensemble = adapted()
    x = torch.randn(5, 4)
    sampler = PNSGLD(ensemble.parameters(), 0.01, num_data=5, chains=CHAINS, fused=False)
    trace = Trace(sampler, ensemble)
    ensemble.loss(F.mse_loss, x, x[:, :1]).backward()
    sampler.step()
    copies = adapted(share_frozen=False)
    copies.load_state_dict(ensemble.state_dict())
    for model in (ensemble, copies):  # both have the fingerprint of the run's backbone
        torch.testing.assert_close(trace.predictions(x, model=model), ensemble(x))


class Attending(nn.Module):
    def __init__(self, way):
        super().__init__()
        self.way = way
        self.layer = nn.TransformerEncoderLayer(16, 2, 8, dropout=0.0, batch_first=True)
        self.bias = nn.Parameter(torch.randn(2, 5, 5))

    def forward(self, x):
        causal = torch.ones(5, 5, dtype=torch.bool, device=x.device).triu(1)
        padding = (x[..., 0] > 0) & causal[0]
        if self.way in ("causal", "padded"):
            masks = (causal, None, True) if self.way == "causal" else (None, padding)
            return self.layer(x, *masks) + self.bias.sum()
        hidden = self.layer(x)
        if self.way == "one head":
            return F.scaled_dot_product_attention(hidden, x, x, self.bias[0], scale=0.3)
        heads = hidden.unflatten(-1, (2, 8)).transpose(1, 2)
        return F.scaled_dot_product_attention(heads, heads[:1], heads[:1], attn_mask=self.bias)


@pytest.mark.parametrize("per_chain", [False, True])
@pytest.mark.parametrize("way", ["causal", "padded", "one head", "learnt bias"])
def test_attention_runs_in_one_pass(way, per_chain, device):
    ensemble = Ensemble(lambda: Attending(way), CHAINS).to(device)
    x = torch.randn(CHAINS, 3, 5, 16).to(device)
    x = x if per_chain else x[0]
    assert_like_its_members(ensemble, x, per_chain, atol=1e-3, rtol=1e-3)
    output = ensemble(x, per_chain=per_chain)
    calls = counting(ensemble.layer)
    with torch.no_grad():  # a plain layer would now take its fused path
        torch.testing.assert_close(ensemble.eval()(x, per_chain=per_chain), output, atol=1e-3, rtol=1e-3)
    assert len(calls) == 1


@needs_cuda
@pytest.mark.parametrize("way", ["causal", "padded", "learnt bias"])
def test_attention_under_autocast_on_cuda(way):
    ensemble = Ensemble(lambda: Attending(way), CHAINS, vectorize=True).cuda()
    with torch.autocast("cuda", torch.float16):
        assert_like_its_members(ensemble, torch.randn(3, 5, 16, device="cuda"), atol=0.3, rtol=0.1)


def test_each_chain_has_its_own_dropout_in_a_shared_attention(device):
    layer = nn.MultiheadAttention(8, 1, dropout=0.5).requires_grad_(False)
    layer.out_proj.requires_grad_()
    x = torch.randn(6, 2, 8).to(device)
    output, _ = Ensemble(lambda: layer, 2, vectorize=True).to(device)(x, x, x, need_weights=False)
    assert not torch.allclose(*output)


def normed(dropout=0.0):
    return nn.Sequential(nn.Linear(4, 64), nn.BatchNorm1d(64), nn.Dropout(dropout), nn.Linear(64, 1))


@pytest.mark.parametrize("per_chain", [False, True])
def test_chunks_give_the_same_gradients_and_keep_no_activations(per_chain, device):
    ensemble = Ensemble(normed, 5, chunk_size=2).to(device)
    x = torch.randn(5, 100, 4).to(device)
    x = x if per_chain else x[0]
    assert_like_its_members(ensemble, x, per_chain, atol=1e-3, rtol=1e-3)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()) or t, lambda t: t):
        ensemble(x, per_chain=per_chain)
    assert sum(saved) < 100 * 64


def test_a_chunk_has_the_same_dropout_in_its_backward_pass(device):
    ensemble = Ensemble(lambda: normed(0.5), CHAINS, chunk_size=2).to(device)
    head = ensemble.get_submodule("3")
    total = ensemble(torch.randn(9, 4).to(device)).sum()
    total.backward()  # the output is linear in the head
    from_gradients = sum((param * param.grad).sum() for param in head.parameters())
    torch.testing.assert_close(from_gradients.item(), total.item(), atol=1e-4, rtol=1e-4)


def test_chains_run_in_chunks_while_memory_is_short():
    ensemble = Ensemble(normed, 8)
    x = torch.randn(9, 4)
    sizes = []
    room = 3

    def allocate(module, _):
        is_batched = torch._C._functorch.is_batchedtensor(module.weight)
        sizes.append(len(torch._C._functorch.get_unwrapped(module.weight)) if is_batched else 1)
        if sizes[-1] > room:
            raise torch.OutOfMemoryError("CUDA out of memory")

    ensemble(x)
    ensemble.get_submodule("3").register_forward_pre_hook(allocate)
    ensemble(x)
    assert sizes == [8, 4, 2, 2, 2, 2]
    assert ensemble.get_buffer("1.num_batches_tracked").tolist() == [2] * 8
    assert_like_its_members(ensemble, x, atol=1e-4, rtol=1e-4)
    room = 8
    for _ in range(16):
        ensemble(x)
    assert sizes[-2:] == [8, 8]
    room = 0
    with pytest.raises(torch.OutOfMemoryError):
        ensemble(x)


@pytest.mark.parametrize(
    ("loss", "is_a_mean"),
    [
        (lambda out, y: (out - y).square().mean() / 2, True),
        (lambda out, y: 0.5 * F.mse_loss(out, y.expand_as(out)), True),
        (lambda out, y: nn.CrossEntropyLoss()(out.flatten(0, 1), y.argmax(1).repeat(CHAINS)), True),
        (lambda out, y: -torch.distributions.Normal(out, 1.0).log_prob(y).sum(-1).mean(), True),
        (lambda out, y: torch.stack([F.mse_loss(own, y) for own in out]).mean(), True),
        (lambda out, y: (out - y).square().mean((1, 2)).sum(), False),
        (lambda out, y: (out - y).square().sum(0).mean(), False),
        (lambda out, y: (out - y).square().mean() * CHAINS / 2, False),
        (lambda out, y: sum(F.mse_loss(own, y) for own in out), False),
        (lambda out, y: (out.mean(), out.square().sum())[1], False),
    ],
)
def test_a_mean_over_the_chains_is_named_once(loss, is_a_mean):
    ensemble = Ensemble(lambda: nn.Linear(4, 2), CHAINS)
    x = torch.randn(8, 4)
    y = torch.randn(8, 2)
    warnings.simplefilter("error")
    with pytest.warns(SamplerWarning, match="2 times too wide") if is_a_mean else contextlib.nullcontext():
        loss(ensemble(x), y).backward()
    first, ensemble.weight.grad = ensemble.weight.grad, None
    loss(output := ensemble(x), y).backward()
    assert type(output) is torch.Tensor and torch.equal(ensemble.weight.grad, first)


def test_the_first_outputs_behave_as_plain_tensors():
    ensemble = Ensemble(lambda: nn.Linear(4, 2), CHAINS)
    x = torch.randn(8, 4)
    loss = ensemble(x).sum()
    assert f"{loss:.3f}" == f"{loss.item():.3f}" and repr(loss).startswith("tensor(")
    assert type(loss.detach()) is type(pickle.loads(pickle.dumps(loss))) is torch.Tensor
    slopes = torch.func.grad(lambda x: ensemble(x).sum())(x)
    torch.testing.assert_close(slopes[0], ensemble.weight.sum((0, 1)))

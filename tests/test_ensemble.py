import copy
import dataclasses
import functools
import io
import pickle
import types

import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.nn.functional import embedding, mse_loss
from torch.utils.checkpoint import checkpoint

from torch_pnsgld import PNSGLD, Ensemble, constraints

CHAINS = 3
BATCH = 32
every_way = pytest.mark.parametrize("vectorize", [None, True, False], ids=["default", "vmap", "loop"])


def mlp():
    return nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 2, bias=False))


def cnn():
    layers = nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 3, 2, padding=1), nn.BatchNorm2d(3), nn.ReLU(True)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(27, 2))


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4), nn.Linear(4, 2))
    model[2].weight = model[0].weight
    return model


def normed():
    return nn.utils.parametrizations.spectral_norm(nn.Linear(4, 2))


class Wrapped(nn.Module):
    def __init__(self, layer, run):
        super().__init__()
        self.layer = layer
        self.run = run
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1  # replaced, not updated in place
        return self.run(self.layer, x)


def views():
    return Wrapped(nn.Linear(4, 2), lambda layer, x: layer(x).view(-1).view(-1, 2))


def square():
    """The layer's input is stacked, with a batch as long as its width."""
    layers = nn.ModuleList([nn.Linear(4, BATCH), nn.Linear(BATCH, 2)])
    return Wrapped(layers, lambda layers, x: layers[1](layers[0](x).t().cumsum(0)))


def branches():
    return Wrapped(mlp(), lambda layer, x: out if (out := layer(x)).sum() > 0 else -out)


def recurrent():
    return Wrapped(nn.LSTM(2, 2, batch_first=True), lambda layer, x: layer(x.view(-1, 2, 2))[0][:, -1])


def attention():
    layer = nn.TransformerEncoderLayer(2, 1, 4, dropout=0.0, batch_first=True)
    return Wrapped(layer, lambda layer, x: layer(x.view(-1, 2, 2)).mean(1))


def tokens(x):
    return (3 * x).abs().long() % 4


def embedded(**options):
    return Wrapped(nn.Embedding(4, 2, **options), lambda layer, x: layer(tokens(x)).mean(1))


def padded():
    return embedded(padding_idx=1)


def padded_by_hand():
    return Wrapped(nn.Embedding(4, 2), lambda layer, x: embedding(tokens(x), layer.weight, 1).mean(1))


def renormalized():
    return embedded(max_norm=0.5)


VMAPPABLE = [mlp, cnn, tied, views, square]
CASES = [(make, way) for make in VMAPPABLE for way in (None, True, False)]
CASES += [(make, None) for make in (normed, branches, recurrent, attention)]
CASES += [(make, None) for make in (embedded, padded, padded_by_hand, renormalized)]


@pytest.mark.parametrize("per_chain", [False, True], ids=["shared", "per_chain"])
@pytest.mark.parametrize(("make", "vectorize"), CASES)
def test_each_chain_trains_like_a_plain_model(make, vectorize, per_chain, device):
    torch.manual_seed(1)
    models = [make().to(device, torch.float64) for _ in range(CHAINS)]
    torch.manual_seed(1)
    ensemble = Ensemble(make, CHAINS, vectorize=vectorize).to(device, torch.float64)
    optimizers = [torch.optim.SGD(model.parameters(), lr=0.1) for model in models]
    sampler = PNSGLD(ensemble.parameters(), lr=0.1, num_data=9, chains=CHAINS, temperature=0, fused=False)
    for _ in range(2):
        x, y = torch.randn(CHAINS, BATCH, 6, dtype=torch.float64).to(device).split([4, 2], dim=-1)
        x = x.contiguous()
        sampler.zero_grad()
        ensemble.loss(mse_loss, *((x, y) if per_chain else (x[0], y[0])), per_chain=per_chain).backward()
        sampler.step()
        for i, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            optimizer.zero_grad()
            mse_loss(model(x[i * per_chain]), y[i * per_chain]).backward()
            optimizer.step()
    for i, model in enumerate(models):
        assert type(ensemble.member(i)).__name__ == type(model).__name__
        torch.testing.assert_close(ensemble.member(i).state_dict(), model.state_dict())
    outputs = ensemble.eval()(x[0])
    torch.testing.assert_close(outputs, torch.stack([model.eval()(x[0]) for model in models]))
    torch.testing.assert_close(ensemble.member(-1)(x[0]), outputs[-1])
    assert outputs.is_contiguous()


@pytest.mark.parametrize(
    ("make", "batch", "calls"), [(mlp, 32, 1), (cnn, 32, 1), (cnn, 20_000, CHAINS), (branches, 32, CHAINS)]
)
def test_default_vectorizes_where_it_can_and_pays(make, batch, calls):
    ensemble = Ensemble(make, CHAINS)
    x = torch.randn(batch, 4)
    seen = []
    ensemble(x)
    next(ensemble.children()).register_forward_pre_hook(lambda *_: seen.append(1))
    ensemble(x)
    assert len(seen) == calls


def test_the_fastest_way_works_on_this_torch():
    ensemble = Ensemble(mlp, CHAINS)
    ensemble(torch.randn(BATCH, 4))
    assert not ensemble._runner.failed


@every_way
@pytest.mark.parametrize("first", [True, False])
def test_dropout_masks_differ_between_chains(vectorize, first):
    layers = [nn.Dropout(0.5), nn.Linear(50, 50)]
    model = nn.Sequential(*(layers if first else layers[::-1]))
    ensemble = Ensemble(lambda: model, 2, vectorize=vectorize)
    x = torch.randn(BATCH, 50)
    assert not torch.equal(*ensemble(x))
    torch.testing.assert_close(ensemble.eval()(x), model.eval()(x).expand(2, -1, -1))


def test_a_failed_vmap_leaves_no_mark_on_the_random_stream():
    def make():
        return Wrapped(nn.Sequential(nn.Linear(4, 2), nn.Dropout()), branches().run)

    outputs = []
    for vectorize in (None, False):
        torch.manual_seed(3)
        outputs.append(Ensemble(make, CHAINS, vectorize=vectorize)(torch.ones(BATCH, 4)))
    assert torch.equal(*outputs)


@every_way
def test_a_bad_input_raises_and_changes_nothing(vectorize):
    ensemble = Ensemble(mlp, CHAINS, vectorize=vectorize)
    before = copy.deepcopy(ensemble.state_dict())
    with pytest.raises(RuntimeError, match=r"shapes|size"):
        ensemble(torch.randn(BATCH, 7))
    torch.testing.assert_close(ensemble.state_dict(), before)
    assert not ensemble._runner.failed
    assert pickle.loads(pickle.dumps(ensemble))(torch.randn(BATCH, 4)).shape == (CHAINS, BATCH, 2)


def reloaded(ensemble):
    buffer = io.BytesIO()
    torch.save(ensemble.state_dict(), buffer)
    other = Ensemble(mlp, CHAINS)
    other.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True), assign=True)
    return other


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e,
        copy.deepcopy,
        lambda e: pickle.loads(pickle.dumps(e)),
        lambda e: e.double().float(),
        lambda e: nn.Sequential(e).to("meta").to_empty(device="cpu")[0],
        lambda e: copy.deepcopy(nn.Sequential(e))[0],
        reloaded,
    ],
)
def test_sampler_refuses_an_ensemble_without_its_chains(change):
    ensemble = change(Ensemble(mlp, CHAINS))
    for chains in (None, 2):
        with pytest.raises(ValueError, match="chains=3"):
            PNSGLD(ensemble.parameters(), 0.1, num_data=1, constraint=constraints.L2Ball(1.0), chains=chains)
    ensemble(torch.randn(BATCH, 4)).sum().backward()
    assert all(param.grad is not None for param in ensemble.parameters())
    PNSGLD(ensemble.member(0).parameters(), 0.1, num_data=1, fused=False)


def test_names_are_the_plain_models_and_members_are_copies():
    ensemble = Ensemble(mlp, CHAINS)
    assert list(ensemble.state_dict()) == list(mlp().state_dict())
    before = copy.deepcopy(ensemble.state_dict())
    member = ensemble.member(1)
    member(torch.randn(BATCH, 4))
    nn.init.zeros_(member[0].weight)
    torch.testing.assert_close(ensemble.state_dict(), before)


@every_way
def test_nested_inputs_and_outputs(vectorize):
    class Model(nn.Linear):
        def forward(self, x, shift, *, scale=1.0):
            return {"y": super().forward(x) * scale + shift}

    ensemble = Ensemble(lambda: Model(4, 1), CHAINS, vectorize=vectorize)
    x = torch.randn(CHAINS, 5, 4)
    shift = torch.randn(CHAINS, 5, 1)
    expected = (x @ ensemble.weight.mT + ensemble.bias[:, None]) * 2 + shift
    torch.testing.assert_close(ensemble(x, shift, scale=2.0, per_chain=True)["y"], expected)
    prior = ensemble.loss(lambda out, y: ensemble.weight.norm(), (x[0], shift[0]), None)
    torch.testing.assert_close(prior, ensemble.weight.flatten(1).norm(dim=1).sum())


@every_way
def test_autocast_and_meta_tensors(vectorize):
    ensemble = Ensemble(tied, CHAINS, vectorize=vectorize)
    x = torch.randn(BATCH, 4)
    with torch.autocast("cpu", torch.bfloat16):
        output = ensemble(x)
    assert output.dtype == torch.bfloat16
    torch.testing.assert_close(output.float(), ensemble(x), atol=0.03, rtol=0)
    assert ensemble.to("meta")(x.to("meta")).shape == (CHAINS, BATCH, 2)


def test_activation_checkpointing_is_refused():
    """Its second forward pass would broadcast over the stacked weights: a silently wrong gradient."""
    ensemble = Ensemble(
        lambda: Wrapped(nn.PReLU(), functools.partial(checkpoint, use_reentrant=True)), CHAINS
    )
    with pytest.raises(ValueError, match="activation checkpointing"):
        ensemble(torch.randn(3, 3, requires_grad=True))


@pytest.mark.slow
def test_compiled_ensemble_agrees():
    ensemble = Ensemble(mlp, CHAINS)
    x = torch.randn(BATCH, 4)
    twin = copy.deepcopy(ensemble)
    for model in (torch.compile(ensemble, backend="aot_eager"), twin):
        for _ in range(2):
            model(x).square().sum().backward()
    torch.testing.assert_close(ensemble.state_dict(), twin.state_dict())
    grads = ([param.grad for param in model.parameters()] for model in (ensemble, twin))
    torch.testing.assert_close(*grads, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Ensemble(mlp(), 2), TypeError, "lambda"),
        (lambda: Ensemble(mlp, 0), ValueError, "chains"),
        (lambda: Ensemble(mlp, 2, vectorize="yes"), TypeError, "vectorize"),
        (lambda: Ensemble(lambda: None, 2), TypeError, "nn.Module"),
        (lambda: Ensemble(nn.ReLU, 2), ValueError, "no parameters"),
        (lambda: Ensemble(lambda: nn.LazyLinear(2), 2), ValueError, "lazy"),
        (lambda: Ensemble(iter([mlp(), cnn()]).__next__, 2), ValueError, "same architecture"),
        (lambda: Ensemble(mlp, 2).member(2), IndexError, "0 to 1"),
        (lambda: Ensemble(mlp, 2)(torch.ones(5, 4), per_chain=True), ValueError, "leading axis"),
        (lambda: Ensemble(mlp, 2).loss(torch.sub, torch.ones(5, 4), 0), ValueError, "scalar"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_vmap_is_refused_where_its_gradients_are_wrong():
    with pytest.raises(ValueError, match="padding_idx"):
        Ensemble(padded, CHAINS, vectorize=True)(torch.randn(CHAINS, BATCH, 4), per_chain=True)


def test_a_failed_way_leaves_the_input_to_the_next():
    ensemble = Ensemble(lambda: Wrapped(nn.Linear(4, 2), lambda layer, x: layer(x.div_(2)).view(-1)), CHAINS)
    x = torch.randn(BATCH, 4)
    torch.testing.assert_close(ensemble(x.clone())[0], ensemble.member(0)(x))


def test_a_mode_restored_by_assignment_reaches_the_model():
    ensemble = Ensemble(lambda: nn.BatchNorm1d(4), CHAINS).eval()
    for module in ensemble.modules():  # as Lightning does after validation
        module.training = True
    assert ensemble(torch.randn(BATCH, 4) + 5).mean().abs() < 1e-5


@dataclasses.dataclass
class Box:
    y: torch.Tensor


def returning(wrap, vectorize):
    """The chains, the batch and the outputs have one length, so that a wrong broadcast would not raise."""
    return Ensemble(
        lambda: Wrapped(nn.Linear(4, CHAINS), lambda layer, x: wrap(layer(x))), CHAINS, vectorize=vectorize
    )


@every_way
@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: D.Normal(y, y[0, 0].exp()),
        lambda y: D.Categorical(logits=y),
        lambda y: D.Independent(D.LogNormal(y, 1.0), 1),
        lambda y: D.MultivariateNormal(y, scale_tril=y[0].exp().diag()),
        lambda y: D.MixtureSameFamily(D.Categorical(logits=y), D.Normal(y, 1.0)),
        lambda y: D.TransformedDistribution(D.Normal(y, 1.0), D.AffineTransform(y[0], y[1, 1])),
    ],
)
def test_distributions_gain_a_batch_axis(wrap, vectorize):
    if vectorize and torch.__version__ < "2.7":  # its check of the arguments cannot run under vmap
        D.Distribution.set_default_validate_args(False)
    ensemble = returning(wrap, vectorize)
    x = torch.randn(CHAINS, 4)
    stacked = ensemble(x)
    each = [ensemble.member(i)(x) for i in range(CHAINS)]
    assert type(stacked) is type(each[0]) and stacked.batch_shape == (CHAINS, *each[0].batch_shape)
    log_probs = stacked.log_prob(values := stacked.sample())
    torch.testing.assert_close(
        log_probs, torch.stack([d.log_prob(v) for d, v in zip(each, values, strict=True)])
    )
    log_probs.sum().backward()
    assert ensemble.layer.weight.grad.flatten(1).any(1).all()


@every_way
def test_objects_are_stacked_and_split(vectorize):
    ensemble = returning(lambda y: types.SimpleNamespace(box=Box(y), name="y"), vectorize)
    x = torch.randn(5, 4)
    output = ensemble(x)
    torch.testing.assert_close(
        output.box.y, torch.stack([ensemble.member(i)(x).box.y for i in range(CHAINS)])
    )
    assert output.name == "y"
    loss = ensemble.loss(
        lambda out, box: mse_loss(out.box.y, box.y), x.expand(CHAINS, 5, 4), Box(output.box.y), per_chain=True
    )
    assert loss < 1e-10


def test_what_cannot_be_stacked_is_refused():
    x = torch.randn(CHAINS, 4)
    numbers = returning(lambda y: (y, y.sum().item()), None)(x)
    torch.testing.assert_close(numbers[1], numbers[0].sum((1, 2)))
    for wrap in (
        lambda y: lambda: y,
        lambda y: y.detach().numpy(),
        lambda y: {str(y.sum().item()): y},
        lambda y: D.RelaxedBernoulli(y[0, 0].exp(), logits=y),
        lambda y: D.MixtureSameFamily(D.Categorical(logits=y[0]), D.Normal(y, 1.0)),
    ):
        with pytest.raises(TypeError, match="cannot be stacked"):
            returning(wrap, None)(x)


@every_way
def test_a_loss_that_captured_the_parameters_gets_its_own_chains(vectorize):
    ensemble = Ensemble(tied, CHAINS, vectorize=vectorize)
    x = torch.randn(5, 4)
    params = list(ensemble.parameters())
    ensemble.loss(mse_loss, x, torch.zeros(5, 2))
    for _ in range(2):
        prior = ensemble.loss(lambda *_: sum(param.norm() for param in params), x, None)
        torch.testing.assert_close(prior, sum(param.flatten(1).norm(dim=1).sum() for param in params))

"""Predictions around real networks: any inputs, any outputs, and no state but the draw's."""

import copy
import dataclasses
import types

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

from tests.draws import trace_of
from torch_pnsgld import PNSGLD, Ensemble, Trace, constraints

from .runs import make_model
from .test_moments import walk

X = torch.linspace(-1, 2, 15).view(5, 3)


@dataclasses.dataclass(frozen=True, slots=True)
class Output:
    mean: torch.Tensor
    name: str = "output"


class Wrapping(nn.Linear):
    def __init__(self, wrap=lambda output: output):
        super().__init__(3, 2)
        self.wrap = wrap

    def forward(self, x):
        self.kept = super().forward(x)
        return self.wrap(self.kept)


class Masked(nn.Linear):
    def forward(self, x, mask=None):
        return super().forward(x if mask is None else x * mask)


def sampled(model, steps=5, **options):
    """Return a trace, and a copy of the model at each of its draws, chain after chain."""
    chains = getattr(model, "chains", None)
    params = [param for param in model.parameters() if param.requires_grad]
    sampler = PNSGLD(params, 0.1, num_data=1, chains=chains, fused=False, **options)
    trace = Trace(sampler, model)
    copies = []
    for _ in range(steps):
        walk(sampler, 1)
        copies.append([model.member(i) for i in range(chains)] if chains else [copy.deepcopy(model)])
    return trace, [member for chain in zip(*copies, strict=True) for member in chain]


def each(members, function):
    return torch.stack([function(member) for member in members]).detach()


@pytest.mark.parametrize("chains", [None, 2])
@pytest.mark.parametrize(
    ("wrap", "read"),
    [
        (Output, lambda output: output.mean),
        (lambda y: Normal(y, 1.0), lambda output: output.mean),
        (lambda y: types.SimpleNamespace(inner=[Output(y)]), lambda output: output.inner[0].mean),
        (lambda y: lambda: y, lambda output: output()),
        (lambda y: y.detach().numpy(), lambda output: output),
    ],
)
def test_any_output_reaches_the_transform(wrap, read, chains):
    trace, members = sampled(Ensemble(lambda: Wrapping(wrap), chains) if chains else Wrapping(wrap))
    expected = each(members, lambda member: nn.Linear.forward(member, X))
    torch.testing.assert_close(trace.predictions(X, transform=read), expected)


def test_containers_give_containers():
    trace, members = sampled(Wrapping(Output))
    y = each(members, lambda member: member(X).mean)
    for inputs in (X, DataLoader(X, batch_size=2)):
        mean, std = trace.predict(inputs)
        torch.testing.assert_close((mean.mean, std.mean), (y.mean(0), y.std(0)))
        found = trace.predictions(
            inputs, transform=lambda out: (out.mean, {"top": out.mean.argmax(1), "no": None})
        )
        torch.testing.assert_close(found, (y, {"top": y.argmax(2), "no": None}))
    mean, std = trace.predict(X, transform=lambda out: (out.mean, out.mean.sum().item(), 2.0))
    torch.testing.assert_close(
        (mean[1:], std[1:]),
        ((y.sum((1, 2)).mean(), torch.tensor(2.0)), (y.sum((1, 2)).std(), torch.tensor(0.0))),
    )
    with pytest.raises(TypeError, match=r"Distribution.*predictive"):
        trace.predict(X, transform=lambda out: Normal(out.mean, 1.0))
    with pytest.raises(ValueError, match="shape depends on the weights"):
        trace.predict(X, transform=lambda out: out.mean[out.mean > y.median()])


def test_results_of_several_batches():
    trace, members = sampled(nn.Linear(3, 1))
    y = each(members, lambda member: member(X))
    loader = DataLoader(X, batch_size=2)
    torch.testing.assert_close(trace.predictions(loader, transform=torch.squeeze), y[..., 0])
    means = torch.stack([batch.mean((1, 2)) for batch in y.split(2, dim=1)], dim=1)
    for transform in (torch.mean, lambda output: output.mean().item()):
        torch.testing.assert_close(trace.predictions(loader, transform=transform), means)
    with pytest.warns(UserWarning, match="put the batch there"):
        trace.predict(loader, transform=lambda output: output.mean(0))
    with pytest.raises(ValueError, match="different lengths"):
        trace.predict([torch.ones(2, 4, 3), torch.ones(2, 6, 3)])


def test_several_inputs():
    trace, members = sampled(Masked(3, 1))
    mask = torch.rand(5, 3)
    y = torch.zeros(5)
    nested = DataLoader([((a, b), c) for a, b, c in zip(X, mask, y, strict=True)], batch_size=2)
    for inputs in ((X, mask), torch.stack([X, mask]).unbind(), {"x": X, "mask": mask}, nested):
        torch.testing.assert_close(trace.predictions(inputs), each(members, lambda member: member(X, mask)))
    for inputs in (X.split(2), (*X[:4].split(2), X[4:]), [X[:2], X[2:]], DataLoader(TensorDataset(X, y))):
        torch.testing.assert_close(trace.predictions(inputs), each(members, lambda member: member(X)))
    with pytest.warns(UserWarning, match="only the first"):
        trace.predict(DataLoader(TensorDataset(X, mask, y)))

    trace, members = sampled(nn.Bilinear(3, 3, 1))
    for inputs in ((X, mask), [X, mask], DataLoader(TensorDataset(X, mask, y), batch_size=2)):
        torch.testing.assert_close(trace.predictions(inputs), each(members, lambda member: member(X, mask)))

    trace, members = sampled(nn.Linear(3, 3))
    torch.testing.assert_close(trace.predictions((X, y)), each(members, lambda member: member(X)))
    with pytest.raises(ValueError, match="several batches as a list"):
        trace.predict((X, mask))


@pytest.mark.parametrize("chains", [None, 2])
@pytest.mark.parametrize("read", ["attribute", "captured", "returned", "kept", "hooked"])
def test_a_transform_sees_the_draws_own_state(read, chains):
    model = Ensemble(Wrapping, chains) if chains else Wrapping()
    hooked = {}
    (trace, members), bias = sampled(model), model.bias
    plain = model._runner.model if chains else model
    plain.register_forward_hook(lambda _, __, output: hooked.update(output=output))
    model(X)  # it leaves stale values behind
    transform, expected = {
        "attribute": (lambda y: y * model.bias, lambda m: m(X) * m.bias),
        "captured": (lambda y: y * bias, lambda m: m(X) * m.bias),
        "returned": (lambda y: bias, lambda m: m.bias),
        "kept": (lambda y: plain.kept + 1, lambda m: m(X) + 1),
        "hooked": (lambda y: hooked["output"] + 1, lambda m: m(X) + 1),
    }[read]
    torch.testing.assert_close(trace.predictions(X, transform=transform), each(members, expected))


def test_a_transform_may_have_side_effects():
    (trace, _), seen, generator = sampled(nn.Linear(3, 1)), [], np.random.default_rng(0)
    outputs = trace.predictions(X, transform=lambda y: seen.append(y + generator.normal()) or seen[-1])
    assert torch.equal(outputs, torch.stack(seen))


def test_a_model_that_keeps_its_parameters_in_a_plain_list_too():
    class Listed(nn.Linear):
        def __init__(self):
            super().__init__(3, 3)
            self.terms = [self.weight, self.bias]

        def forward(self, x):
            return x @ self.terms[0] + self.terms[1]

    for model in (Listed(), Ensemble(Listed, 3)):
        trace, members = sampled(model)
        torch.testing.assert_close(trace.predictions(X), each(members, lambda member: member(X)))


@pytest.mark.parametrize("chains", [None, 2])
def test_frozen_weights_are_used_in_place(chains):
    def make():
        return nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Tanh(), nn.Linear(4, 1))

    model = Ensemble(make, chains) if chains else make()
    addresses = set()
    trace, members = sampled(model)
    first = next(model.children())
    first.register_forward_pre_hook(lambda layer, _: addresses.add(layer.weight.untyped_storage().data_ptr()))
    with torch.inference_mode():
        torch.testing.assert_close(trace.predictions(X), each(members, lambda member: member(X)))
    assert addresses == {first.weight.untyped_storage().data_ptr()}


def test_a_buffer_that_changes_in_eval_mode_is_each_draws_own():
    class Counting(nn.Linear):
        def forward(self, x):
            self.calls += 1
            return super().forward(x) * self.calls

    model = Counting(3, 1)
    model.register_buffer("calls", torch.ones(()))
    trace, members = sampled(model)
    torch.testing.assert_close(trace.predictions([X[:2], X[2:]]), each(members, lambda member: member(X)))
    assert model.calls == 1


def test_buffers_that_were_not_recorded_are_reported():
    model = make_model()
    x = torch.randn(4, 2)
    model.register_buffer("cache", torch.zeros(2), persistent=False)
    sampler = PNSGLD(model.named_parameters(), 0.1, num_data=1, fused=False)
    whole = Trace(sampler, model)
    bare = Trace(sampler)
    walk(sampler, 3)
    whole.predict(x)
    with pytest.warns(UserWarning, match=r"buffers \['1.running_mean'.*Trace\(sampler, model\)"):
        bare.predict(x, model=model)
    model.cache += 1
    with pytest.warns(UserWarning, match=r"buffers \['cache'\]"):
        whole.predict(x)


@pytest.mark.parametrize("chains", [None, 2])
def test_compiled_submodules_keep_their_plain_names(tmp_path, chains):
    def make():
        model = make_model()
        model[1] = torch.compile(model[1], backend="eager")
        return torch.compile(model, backend="eager")

    model = Ensemble(make, chains) if chains else make()
    x = torch.randn(4, 2)
    sampler = PNSGLD(model.named_parameters(), 0.1, num_data=1, chains=chains, fused=False)
    trace = Trace(sampler, model, directory=tmp_path)
    bare = Trace(sampler)
    for buffer in model.buffers():
        buffer += 1
    walk(sampler, 3)
    assert list(trace.draws()) == list(bare.draws()) == [name for name, _ in make_model().named_parameters()]
    torch.testing.assert_close(Trace.load(tmp_path, make_model()).predictions(x), trace.predictions(x))


def test_a_wrapped_sampler_is_accepted():
    model = nn.Linear(3, 1)
    sampler = PNSGLD(model.parameters(), 0.1, num_data=1, fused=False)
    trace = Trace(types.SimpleNamespace(optimizer=sampler), model)
    walk(sampler, 2)
    assert len(trace) == 2


def test_under_keep_feasible_predictions_use_the_weights_that_the_model_held(tmp_path):
    trace, members = sampled(nn.Linear(3, 1), 20, constraint=constraints.Box(0.0), keep_feasible=True)
    trace.save(tmp_path)
    assert trace.outside_fraction > 0.5
    for source in (trace, Trace.load(tmp_path, nn.Linear(3, 1))):
        torch.testing.assert_close(source.predictions(X), each(members, lambda member: member(X)))


def test_draws_outside_are_reported_only_if_that_matters():
    def predict(weights, constraint):
        trace = trace_of({"weight": weights[None, :, None]}, constraint)
        assert trace.outside_fraction > 0
        trace.predict(torch.ones(1, 500), model=nn.Linear(500, 1, bias=False))

    weights = torch.randn(300, 500)
    predict(weights, constraints.Box(-3.0))  # many draws cross a wall, but no wall is crossed often
    for count in (2, 300):
        predict(22.4 * nn.functional.normalize(weights[:count]), constraints.L2Ball(22.0))
    one_wall = torch.full([500], -9.0).index_fill(0, torch.tensor(7), -0.5)
    for constraint in (constraints.Box(one_wall), constraints.L2Ball(15.0)):
        with pytest.warns(UserWarning, match="outside the constraint.*feasible='auto'") as caught:
            predict(weights, constraint)
        assert caught[0].filename == __file__


def test_one_batch_of_a_loader_is_not_taken_for_several():
    trace, members = sampled(nn.Linear(3, 1))
    for y in (torch.zeros(5), torch.zeros(5, 1), torch.zeros(5, 3, dtype=torch.long)):
        torch.testing.assert_close(trace.predictions([X, y]), each(members, lambda member: member(X)))
    with pytest.warns(UserWarning, match=r"one batch \[x, y\]"):
        assert trace.predictions([X, X + 1]).shape == (5, 10, 1)


def test_attention_predicts_without_a_warning_from_vmap():
    class Attending(nn.Linear):
        def forward(self, x):
            heads = super().forward(x)[None, None]
            return nn.functional.scaled_dot_product_attention(heads, heads, heads)[0, 0]

    trace, members = sampled(Attending(3, 4))
    torch.testing.assert_close(trace.predictions(X), each(members, lambda member: member(X)))

"""Checks that run on two gloo ranks. `test_distributed` starts them all at once, and reports each."""

import contextlib
import functools
import gc
import io
import json
import os
import re
import runpy
import sys
import traceback
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel

from tests.optimizer.cases import CASES, assert_identical, assert_same_chain, builder, loss_at, network, train
from torch_pnsgld import PNSGLD, DivergenceError, Trace, constraints, skews

CHECKS = {}
HAS_CPU_FSDP = hasattr(torch.cpu.Stream, "record_event")  # torch 2.6 lacks it
EXAMPLES = Path(__file__).parents[2] / "examples" / "distributed"


def check(function):
    CHECKS[function.__name__] = function


def cases_for(fused):
    """`FisherPNSGLD` has one path."""
    return [case for case in CASES if fused is None or not case.startswith("fisher")]


def from_each_rank(tensor):
    tensors = [torch.empty_like(tensor) for _ in range(2)]
    dist.all_gather(tensors, tensor)
    return tensors


def own_batches(steps):
    return [2 * step + dist.get_rank() for step in steps]


def train_on_both_batches(model, sampler, steps):
    for step in steps:
        sampler.zero_grad()
        ((loss_at(model, 2 * step) + loss_at(model, 2 * step + 1)) / 2).backward()
        sampler.step()
    return sampler


def sharded(model, mesh=None):
    return fully_shard(model, mesh=mesh or init_device_mesh("cpu", (2,)))


@check
def ddp_replicas_stay_identical_and_follow_one_process(fused, _):
    for case in cases_for(fused):
        build = builder(case, fused)
        model = DistributedDataParallel(network(seed=dist.get_rank()))
        sampler = train(model, build(model.parameters()), own_batches(range(5)))
        assert torch.equal(*from_each_rank(sampler.iterates()[0]))
        alone = network()
        torch.testing.assert_close(
            sampler.iterates(), train_on_both_batches(alone, build(alone.parameters()), range(5)).iterates()
        )


@check
def a_trace_counts_replicas_once_and_independent_chains_apart(fused, folder):
    for chains in (1, 2):
        model = DistributedDataParallel(network()) if chains == 1 else network()
        sampler = builder("ball", fused)(model.parameters(), seed=dist.get_rank() % chains)
        directory = folder / f"draws-{fused}-{chains}"
        trace = Trace(sampler, model, thin=2, directory=directory)
        train(model, sampler, own_batches(range(4)))
        last = torch.cat(from_each_rank(sampler.iterates()[0]))  # it also waits for the other's files
        loaded = Trace.load(directory, network(seed=9))
        x = torch.ones(2, 4)
        assert (loaded.chains, loaded.steps) == (chains, [2, 4])
        assert list(loaded.draws()) == list(network().state_dict())
        assert torch.equal(
            torch.cat([t[:, -1].flatten(1) for t in loaded.draws().values()], 1), last[:chains]
        )
        torch.testing.assert_close(loaded.predict(x)[0], sum(from_each_rank(trace.predict(x)[0])) / 2)


@check
def a_missing_seed_is_explained(fused, _):
    with pytest.raises(ValueError, match=r"2 ranks.*same seed.*different seeds"):
        builder("plain", fused)(network().parameters(), seed=None)


@check
def one_rank_alone_can_build_and_step(fused, _):
    if dist.get_rank() == 0:  # a collective would time out
        model = network()
        assert train(model, builder("feasible", fused)(model.parameters()), range(2)).step_count == 2


@check
def shards_follow_one_process_at_temperature_zero(fused, _):
    vector = torch.linspace(0.05, 0.3, 43)
    for constraint in (
        constraints.Box(-vector, 0.2),
        constraints.L2Ball(1.0),
        constraints.L2Ball(1.0, vector),
    ):
        for keep_feasible in (False, True):
            options = {
                "constraint": constraint,
                "keep_feasible": keep_feasible,
                "temperature": 0.0,
                "momentum": 0.5,
            }
            build = builder("plain", fused)
            model = sharded(network())
            alone = network()
            sampler = train(model, build(model.parameters(), **options), own_batches(range(4)))
            expected = train_on_both_batches(alone, build(alone.parameters(), **options), range(4))
            torch.testing.assert_close(sampler.iterates(), expected.iterates())


def only_once(function):
    """For a check that does not depend on `fused`."""
    return functools.wraps(function)(lambda fused, folder: fused is None and function(folder))


def distributed(tensor, dim):
    return distribute_tensor(tensor.detach().clone(), init_device_mesh("cpu", (2,)), [Shard(dim)])


@check
@only_once
def fisher_gives_sharded_sides_the_metric_of_one_process(_):
    shapes = [(9, 5), (9, 5), (3, 4), (4, 3, 3), (1, 7)]  # frames and eigenbases; one shard may be empty
    starts = [torch.randn(shape, dtype=torch.float64) / 4 for shape in shapes]
    for dim, constraint in ((0, None), (1, None), (0, constraints.L2Ball(2.0))):
        options = {"total_steps": 22, "fit_fraction": 1, "max_side": 4, "rank": 3, "constraint": constraint}
        whole = [nn.Parameter(start.clone()) for start in starts]
        parts = [nn.Parameter(distributed(start, dim)) for start in starts]
        expected, sampler = (builder("fisher", None)(params, **options) for params in (whole, parts))
        for _ in range(22):
            for param, part in zip(whole, parts, strict=True):
                param.grad = torch.randn_like(param) * torch.arange(1, 1 + param.shape[-1])
                part.grad = distributed(param.grad, dim)
            expected.step()
            sampler.step()
        torch.testing.assert_close(sampler.iterates(), expected.iterates(), atol=1e-4, rtol=0)
        assert sampler.state[parts[0]]["row_frame"].abs().max() > 0.3


@check
@only_once
def fisher_maps_a_sharded_set_as_one_process_does(_):
    """With the noise taken out, the map's Jacobian still pushes."""
    start = torch.randn(5, 3, dtype=torch.float64)
    for constraint in (constraints.L2Ball(1.0), constraints.Box(torch.linspace(-1, 0, 15))):
        options = {"total_steps": 8, "fit_fraction": 0.5, "prior_sd": 1.0, "constraint": constraint}
        whole = nn.Parameter(start.clone())
        part = nn.Parameter(distributed(start, 0))
        samplers = [builder("fisher", None)([x], max_side=0, rank=0, **options) for x in (whole, part)]
        for _ in range(12):
            whole.grad = torch.randn_like(start) / 10 - start
            part.grad = distributed(whole.grad, 0)
            for sampler in samplers:
                sampler._moving()[0].draw_noise = lambda out, *_: out.zero_()
                sampler.step()
        # The fit ends on the wall, where rounding decides how deep z starts.
        torch.testing.assert_close(*(sampler.iterates() for sampler in samplers), atol=1e-4, rtol=0)


@check
@only_once
def fisher_holds_a_padding_row_that_one_rank_has(_):
    start = torch.randn(4, 3) * torch.arange(4)[:, None]
    x = nn.Parameter(distributed(start, 0))
    sampler = builder("fisher", None)([x], total_steps=4)
    for _ in range(6):
        x.grad = distributed(start, 0)
        sampler.step()
    assert sampler.iterates()[0].view(4, 3).any(1).tolist() == [False, True, True, True]


@check
@only_once
def fisher_samples_through_a_sharded_frame(_):
    # Like tensors are stacked, so they serve as chains.
    params = [nn.Parameter(distributed(torch.randn(6, 5), 0)) for _ in range(20)]
    options = {"total_steps": 40, "fit_fraction": 0, "prior_sd": 1.0, "max_side": 5, "rank": 5}
    sampler = builder("fisher", None)(params, num_data=1, **options)
    params[0].grad = torch.zeros_like(params[0])
    squares = []
    for step in range(200):
        sampler.step()
        if step in (79, 139, 199):
            squares.append(torch.cat([param.detach().to_local() for param in params]).square())
    squares = torch.cat(from_each_rank(torch.cat(squares)))
    assert abs(squares.mean() - 1) < 0.03 + 4 * (2 / len(squares)) ** 0.5
    assert torch.equal(*from_each_rank(sampler.state[params[0]]["gradient_mean_row_head"].contiguous()))


@check
@only_once
def replicas_agree_though_their_solvers_do_not(_):
    solve = torch.linalg.eigh

    def eigh(matrix):
        values, vectors = solve(matrix * (1 + 1e-7 * dist.get_rank()))
        return torch.return_types.linalg_eigh((values, -vectors if dist.get_rank() else vectors))

    replicated = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicas", "shards"))
    for model in (DistributedDataParallel(network()), sharded(network(), replicated)):
        with mock.patch.object(torch.linalg, "eigh", eigh):
            sampler = train(model, builder("fisher_frames", None)(model.parameters()), own_batches(range(8)))
        assert torch.equal(*from_each_rank(sampler.iterates()[0]))


@check
@only_once
def one_rank_alone_can_train_the_module_of_a_wrapper(_):
    wrapper = DistributedDataParallel(network())
    if dist.get_rank() == 0:  # a collective would time out
        sampler = builder("fisher", None)(wrapper.parameters())
        assert train(wrapper.module, sampler, range(5)).step_count == 5


@check
@only_once
def shards_that_are_ordinary_tensors_are_refused_by_name(_):
    for case in ("plain", "adaptive", "fisher"):
        build = builder(case, None)
        with pytest.raises(ValueError, match=r"ZeroRedundancyOptimizer.*same noise.*fully_shard"):
            ZeroRedundancyOptimizer(network().parameters(), lambda groups, b=build: b(groups))
    for use_orig_params in (False, True):
        model = FullyShardedDataParallel(
            network(), device_id=torch.device("cpu"), use_orig_params=use_orig_params
        )
        with pytest.raises(ValueError, match="FSDP1"):
            build(model.parameters())

    # DeepSpeed's stages 1 and 2 put a slice of the flattened tensors in their place. Stage 3 marks them.
    sampler = build(network().parameters())
    sampler.param_groups[0]["params"] = [torch.zeros(22, requires_grad=True)]
    with mock.patch.dict(sys.modules, deepspeed=mock.Mock()), pytest.raises(ValueError, match="DeepSpeed"):
        sampler.step()
    model = network()
    model[0].weight.ds_id = 0
    with pytest.raises(ValueError, match="DeepSpeed"):
        build(model.parameters())


@check
def a_model_that_stays_unsharded_between_passes_takes_the_same_steps(fused, _):
    for case in ("ball", "fisher_frames"):
        samplers = []
        for reshards in (True, False):
            model = network()
            for module in (model[0], model[2], model):
                fully_shard(module, mesh=init_device_mesh("cpu", (2,)), reshard_after_forward=reshards)
            sampler = builder(case, fused)(model.parameters())
            samplers.append(train(model, sampler, own_batches(range(4))))
        assert_same_chain(*samplers)


@check
@only_once
def fisher_refuses_shards_that_are_off_their_meshs_device(_):
    params = list(sharded(network()).parameters())
    offloaded = mock.patch.object(type(params[0].device_mesh), "device_type", "cuda", create=True)
    with offloaded, pytest.raises(ValueError, match="CPUOffloadPolicy"):
        builder("fisher", None)(params)


@check
def a_joint_ball_costs_one_all_reduce(fused, _):
    model = sharded(network())
    sampler = train(model, builder("ball", fused)(model.parameters(), check_finite=False), range(1))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        sampler.step()
    assert all_reduce.call_count == 1


@check
def noise_is_independent_for_shards_and_equal_for_replicas(fused, _):
    for shape in ((1, 2), (2, 1)):
        mesh = init_device_mesh("cpu", shape)
        x = nn.Parameter(distribute_tensor(torch.zeros(40_000), mesh, [Replicate(), Shard(0)]))
        x.grad = torch.zeros_like(x)
        PNSGLD([x], lr=0.5, num_data=1, seed=0, fused=fused).step()
        first, second = from_each_rank(x.detach().to_local())
        assert abs(first.std() - 1) < 4.5 / (2 * len(first)) ** 0.5
        assert (
            torch.equal(first, second)
            if shape == (2, 1)
            else abs((first * second).mean()) < 4.5 / len(first) ** 0.5
        )


@check
def a_skew_within_each_shard_preserves_the_target(fused, _):
    mesh = init_device_mesh("cpu", (2,))
    n = 30_000
    precision = distribute_tensor(torch.tensor([1.0, 2.0, 4.0]).repeat(n // 3), mesh, [Shard(0)])
    for skew in (skews.Circulant(1.0), skews.TanhCross(1.0)):
        x = nn.Parameter(distribute_tensor(torch.randn(n), mesh, [Shard(0)]) / precision.sqrt())
        sampler = PNSGLD([x], lr=0.005, num_data=1, skew=skew, noise="averaged", seed=0, fused=fused)
        for _ in range(150):
            x.grad = precision * x.detach()
            sampler.step()
        scaled = (sampler.iterates()[0].view(-1, 3).square() * torch.tensor([1.0, 2.0, 4.0])).mean(0)
        assert (scaled - 1).abs().max() < 4.5 * (2 / (n // 3)) ** 0.5


@check
def a_divergence_is_raised_on_all_ranks(fused, _):
    model = sharded(network())
    sampler = train(model, builder("feasible", fused)(model.named_parameters()), range(1))
    before = sampler.iterates()
    if dist.get_rank() == 1:
        model[2].bias.grad.to_local().fill_(torch.nan)
    with pytest.raises(
        DivergenceError, match=["another rank|next iterate", r"gradient of tensor 2\.bias"][dist.get_rank()]
    ):
        sampler.step()
    assert_identical(sampler.iterates(), before)


@check
def what_cannot_be_sharded_is_refused_by_name(fused, _):
    params = list(sharded(network()).parameters())
    for options, name in (
        ({"constraint": constraints.L1Ball(1.0)}, "L1Ball"),
        ({"skew": skews.Dense(torch.zeros(43, 43))}, "Dense"),
        ({"fused": True}, "fused=True"),
    ):
        with pytest.raises(ValueError, match=f"{name}.*sharded"):
            builder("plain", fused)(params, **options)
    with pytest.raises(ValueError, match="4 of group 0 is not sharded"):
        builder("plain", fused)([*params, torch.zeros(2, requires_grad=True)])


@check
def a_rank_may_hold_an_empty_shard(fused, _):
    model = sharded(nn.Linear(4, 1))
    sampler = builder("feasible", fused)(model.parameters(), constraint=constraints.L2Ball(0.1))
    model(torch.ones(4)).sum().backward()
    sampler.step()
    held = torch.cat([p.full_tensor().flatten() for p in model.parameters()])
    assert held.norm().item() == pytest.approx(0.1)


@check
def a_sharded_run_resumes(fused, folder):
    """Shards take the reference step on either path, so each run needs only one precision."""
    cases = [case for case in cases_for(fused) if case != "averaged"]  # its set cannot be sharded
    for index, case in enumerate(cases):
        dtype = torch.bfloat16 if (index + (fused is None)) % 2 else torch.float32
        build = builder(case, fused)
        path = folder / f"{case}-{fused}"
        model = sharded(network(dtype=dtype))
        fresh = sharded(network(dtype=dtype, seed=9))
        sampler = train(model, build(model.parameters()), own_batches(range(3)))
        resumed = build(fresh.parameters(), seed=77)
        dcp.save(dict(zip("ms", get_state_dict(model, sampler), strict=True)), checkpoint_id=path)
        state = dict(zip("ms", get_state_dict(fresh, resumed), strict=True))
        dcp.load(state, checkpoint_id=path)
        set_state_dict(fresh, resumed, model_state_dict=state["m"], optim_state_dict=state["s"])
        steps = own_batches(range(3, 5))
        assert_same_chain(train(fresh, resumed, steps), train(model, sampler, steps))


def example_fits_its_data(name):
    """Run the script as torchrun would, but in this process group, which spares three imports of torch."""
    printed = io.StringIO()
    with (
        mock.patch.dict(os.environ, LOCAL_WORLD_SIZE="2", LOCAL_RANK=str(dist.get_rank())),
        mock.patch.multiple(dist, init_process_group=mock.DEFAULT, destroy_process_group=mock.DEFAULT),
        mock.patch.object(torch.cuda, "device_count", lambda: 0),
        mock.patch.multiple(sys, argv=[name], path=[str(EXAMPLES), *sys.path]),
        contextlib.redirect_stdout(printed),
    ):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    if dist.get_rank() == 0:
        assert_fitted(printed.getvalue())


def assert_fitted(printed):
    assert float(re.search(r"RMSE (\S+);", printed)[1]) < 0.15  # a constant would give 0.7


@check
@only_once
def the_ddp_example_fits_its_data(_):
    example_fits_its_data("ddp.py")


@check
@only_once
def the_fsdp_example_fits_its_data(_):
    example_fits_its_data("fsdp.py")


def main(rank, folder):
    torch.set_num_threads(1)
    gc.freeze()  # each new sampler searches the collector's objects for wrappers, and no import holds one
    if not HAS_CPU_FSDP:  # a CPU has nothing to wait for
        torch.cpu.Stream.record_event = lambda _: torch.cpu.Event()
        torch.cpu.Stream.wait_event = lambda *_: None
        # That version also asks gloo for an average, and gets a sum.
        collectives = torch.distributed.fsdp._fully_shard._fsdp_collectives
        collectives._get_gradient_divide_factors = lambda group, *_: (1.0, float(group.size()))
    dist.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(seconds=120), world_size=2, rank=rank
    )
    failures = {}
    for name, function in CHECKS.items():
        for fused in (False, None):
            try:
                torch.manual_seed(0)
                function(fused, folder)
                failures[f"{name}-{fused}"] = ""
            except BaseException:
                failures[f"{name}-{fused}"] = traceback.format_exc()
            (folder / f"{rank}.json").write_text(json.dumps(failures))
            dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))

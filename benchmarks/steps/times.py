"""The time of a step, beside other samplers and optimizers."""

from collections.abc import Iterator, Mapping
from functools import partial

from ..harness import Row, Run, race, significant, table
from . import workloads
from .contenders import FIELD, OURS, VARIANTS, Contender, adaptive, ours
from .workloads import RESNET

# The model and its chains. Seven contenders' copies of "100M" need about 12 GB.
CASES = [("97", 1), ("100k", 1), ("100k", 64), (RESNET, 1), ("100M", 1)]
SMOKE_CASES = [("97", 1), ("97", 2)]


def times(run: Run, field: Mapping[str, Contender], size: str, chains: int, whole: bool) -> dict[str, float]:
    steps = {name: make(workloads.make(size, chains, run.device), whole) for name, make in field.items()}
    return race(steps, run.rounds(), run.device)


def beside_peers(run: Run, cases: list[tuple[str, int]], whole: bool) -> Iterator[Row]:
    run.note_versions("numba", "torch-sgld", "posteriors")
    cases = run.size(cases, SMOKE_CASES)
    sizes = run.cases(dict(cases))
    for size, chains in cases:
        if size in sizes:
            seconds = times(run, FIELD, size, chains, whole)
            own = seconds.pop(OURS)
            ratios = {name: significant(each / own, 2) for name, each in seconds.items()}
            yield {"parameters": size, "chains": chains, "`PNSGLD`, ms": significant(1e3 * own, 2), **ratios}


@table(timed=True)
def gpu(run: Run) -> Iterator[Row]:
    """The Triton kernel's step in ms, beside the reference step and fused Adam. It needs --device cuda."""
    if not run.device.startswith("cuda"):
        return
    # With `fused=True`, a kernel that fails its probe is an error, and not a slow row.
    field = {
        "`PNSGLD`": partial(ours, fused=True),
        "`check_finite=False`": partial(ours, fused=True, check_finite=False),
        "`fused=False`": partial(ours, fused=False),
        "`AdaptivePNSGLD`": partial(adaptive, fused=True),
        "its `fused=False`": partial(adaptive, fused=False),
        "fused Adam": FIELD["fused Adam"],
    }
    for size in run.cases(dict(run.size(CASES, SMOKE_CASES))):
        seconds = times(run, field, size, 1, whole=False)
        yield {"parameters": size, **{name: significant(1e3 * each, 2) for name, each in seconds.items()}}


@table(timed=True)
def step(run: Run) -> Iterator[Row]:
    """The step alone: the others' time over PNSGLD's."""
    return beside_peers(run, CASES, whole=False)


@table(timed=True)
def iteration(run: Run) -> Iterator[Row]:
    """Forward, backward and step: the others' time over PNSGLD's."""
    # At 100M the passes vary by as much as the step takes.
    return beside_peers(run, [("100k", 1), ("100k", 64), (RESNET, 1)], whole=True)


@table(timed=True)
def variants(run: Run) -> Iterator[Row]:
    """ResNet-18's step with one change, over that with a ball and a skew."""
    seconds = times(run, {OURS: ours, **VARIANTS}, run.size(RESNET, "100k"), 1, whole=False)
    yield {name: f"{seconds[name] / seconds[OURS]:.1f}" for name in VARIANTS}

"""What a run needs to go on, as the named tensors that its trace keeps. One of them holds JSON."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from ..constraints.geometry import Chart, Geometry
from ..trace import Trace
from ..trace.storage import check_version
from ._metric import Dense, Diagonal, LowRank, Metric
from ._placement import cast
from ._potential import Potential
from ._target import Target
from ._transition import Transition
from ._warmup import Tuned

VERSION = 1
_METRICS = {Dense: ("factor", "inverse"), Diagonal: ("scale",), LowRank: ("scale", "axes", "widths")}


def pack(tuned: Tuned, function: Potential, steps: int) -> dict[str, Tensor]:
    transition, state, step_size, _ = tuned
    facts = {
        "version": VERSION,
        "steps": steps,
        "names": list(function.forms) if function.is_named else None,
        "device": str(function.start.device),
        "set": _outline(transition.target.geometry),
        "tuning": {name: getattr(transition, name) for name in ("friction", "steepest", "usual_bounces")},
    }
    tensors = {"step_size": step_size, "mapped": transition.chart.mapped, "tails": transition.chart.tails}
    tensors |= {name: getattr(transition.metric, name) for name in _METRICS[type(transition.metric)]}
    tensors |= {f"position/{name}": x for name, x in function.split(state.x).items()}
    encoded = json.dumps(facts).encode()
    tensors["facts"] = torch.tensor(list(encoded), dtype=torch.uint8, device="cpu")
    return {name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()}


def unpack(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return the tensors and the facts, and as `"init"` the last position, on its device if that is here."""
    if not tensors:
        raise ValueError(
            "init is a Trace that holds no tuned step: it is not from sample, or from an older release. To "
            "start from its last draws, pass {name: x[:, -1] for name, x in trace.draws().items()}."
        )
    facts = json.loads(bytes(tensors["facts"].tolist()))
    check_version("The run in init", facts["version"], VERSION)
    position = {name: tensors[f"position/{name}"] for name in facts["names"] or ["x"]}
    with contextlib.suppress(AssertionError, RuntimeError):  # torch's ways to say that it has no such device
        position = {name: x.to(facts["device"]) for name, x in position.items()}
    return {**tensors, **facts, "init": position if facts["names"] else position["x"]}


def last_position(trace: Trace) -> Any:
    """Return where the chains of a run of `sample` stopped, in the form of its `init`."""
    return unpack(trace._source.continuation)["init"]


def warn_of_unused(options: Mapping[str, Any]) -> None:
    """Warn of the options of a first run that are not None."""
    given = " and ".join(f"{name}={value}" for name, value in options.items() if value is not None)
    if given:
        warn(
            f"init is a Trace, whose chains go on as they were tuned, so there is no use for {given}. Leave "
            "that out, or start anew from an init that is no Trace."
        )


def resume(run: dict[str, Any], target: Target, x: Tensor, noise: torch.Generator, turn: Any) -> Tuned:
    """Return the chains at x as they were tuned. They get fresh velocities."""
    geometry = target.geometry
    on_hull = target.geometry.onto_hull(x)
    off_hull = (on_hull - x).abs().max() > 1e3 * target.resolution * x.abs().max()
    if _outline(geometry) != run["set"] or off_hull or not target.admits(on_hull).all():
        raise ValueError("init is a Trace of a run on another set. Pass the constraint that it was given.")
    chart = Chart(geometry, run["mapped"], run["tails"])
    metric: Metric
    if "factor" in run:
        metric = Dense(run["factor"], run["inverse"])
    elif "axes" in run:
        metric = LowRank(run["scale"], chart.geometry, run["axes"], run["widths"])
    else:
        metric = Diagonal(run["scale"], chart.geometry)
    transition = Transition(target, chart, metric, generator=noise, turning=turn, **run["tuning"])
    state = transition.start(on_hull, *target(on_hull))
    if not state.energy.isfinite().all():
        raise ValueError("The potential is not finite where init's chains stopped. Pass the one that it had.")
    return Tuned(transition, state, cast(run["step_size"], state.x), 0)


def _outline(geometry: Geometry) -> list[int]:
    """Return a few counts that tell most sets apart."""
    return [geometry.dimension, geometry.face_count, len(geometry.walls)]

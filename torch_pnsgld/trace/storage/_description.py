"""A layout as plain values and tensors, so that it can be stored without pickle."""

from typing import Any

import torch
from torch import Tensor

from ...constraints import describe, rebuild
from .._layout import GroupLayout, Layout, plain_name

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def describe_layout(layout: Layout) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return what JSON can hold, and the tensors of the fingerprints and the constraints."""
    groups = []
    tensors = {
        f"unsampled/{name}": torch.tensor(values, dtype=torch.float64, device="cpu")
        for name, values in layout.unsampled.items()
    }
    for index, group in enumerate(layout.groups):
        description = group.kind and {"format_version": 1, "kind": group.kind, "arguments": None}
        if group.constraint is not None:
            description, held = describe(group.constraint)
            tensors |= {f"constraint/{index}/{name}": tensor for name, tensor in held.items()}
        facts = {
            "shapes": [[name, list(shape)] for name, shape in group.shapes.items()],
            "dtype": str(group.dtype).removeprefix("torch."),
            "constraint": description,
            "keep_feasible": group.keep_feasible,
            "mirrors": group.mirrors,
        }
        groups.append(facts)
    run = {"num_data": layout.num_data, "planned_steps": layout.planned_steps}  # since format 3
    return {"chains": layout.chains, "groups": groups, **run}, tensors


def rebuild_layout(facts: dict[str, Any], tensors: dict[str, Tensor]) -> Layout:
    unsampled = {name: values.tolist() for name, values in under("unsampled/", tensors).items()}
    layout = Layout(facts["chains"], [], unsampled, facts.get("num_data"), facts.get("planned_steps"))
    for index, stored in enumerate(facts["groups"]):
        shapes = {plain_name(name): tuple(shape) for name, shape in stored["shapes"]}
        group = GroupLayout(shapes, _DTYPES[stored["dtype"]])
        # Format 1 did not store these two.
        group.keep_feasible = stored.get("keep_feasible", False)
        group.mirrors = stored.get("mirrors", False)
        if stored["constraint"] is not None:
            group.kind = stored["constraint"]["kind"]
            constraint = rebuild(stored["constraint"], under(f"constraint/{index}/", tensors))
            group.constraint = None if constraint is None else constraint.to("cpu", group.dtype)
        layout.groups.append(group)
    return layout


def under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}

"""Export to ArviZ, whose containers changed between 0.x and 1.0."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..diagnostics import _arviz


def export(draws: dict[str, Tensor], inside: Tensor, steps: list[int]) -> Any:
    arviz = _arviz("to_arviz()")
    # "chain" and "draw" name the axes, and a slash would start a path.
    renamed = {n.replace("/", ".") + "_" * (n in ("chain", "draw")): x.numpy() for n, x in draws.items()}
    statistics = {"inside": inside.numpy(), "step": torch.tensor(steps).repeat(len(inside), 1).numpy()}
    groups = {"posterior": renamed, "sample_stats": statistics}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(More chains|chain dimension to be longer)"
        )  # they are not swapped
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

"""Export to ArviZ, whose containers changed between 0.x and 1.0."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._extras import require_arviz


def export(draws: dict[str, Tensor], inside: Tensor, steps: list[int], stats: dict[str, Tensor]) -> Any:
    arviz = require_arviz("to_arviz()")
    # "chain" and "draw" name the axes, and a slash would start a path.
    renamed = {}
    for name, x in draws.items():
        suffix = "_" if name in ("chain", "draw") else ""
        renamed[name.replace("/", ".") + suffix] = x.numpy()
    statistics = {**stats, "inside": inside, "step": torch.tensor(steps, device="cpu").repeat(len(inside), 1)}
    groups = {"posterior": renamed}
    for path, x in statistics.items():  # such as "step", or "log_likelihood/y"
        group, name = path.split("/", 1) if "/" in path else ("sample_stats", path)
        groups.setdefault(group, {})[name.replace("/", ".")] = x.numpy()
    with warnings.catch_warnings():
        # The axes are not swapped.
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension to be longer)")
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

"""The temperature that a chain really has. It reads only what any `torch.optim.Optimizer` exposes."""

import itertools
from typing import Any

import torch


def temperatures(sampler: Any) -> dict[str, float]:
    """Return name -> x.g / (d T) for each sampled tensor, its configurational temperature over T.

    g = num_data grad + (x - prior_mean) / prior_sd^2 is the gradient of the potential, and d counts the
    tensor's entries in all chains. Away from walls the value averages 1 on a faithful chain (Wenzel et al.,
    2020). Minibatch noise or a large step can move it either way: above 1, the tensor's draws are too
    wide. One step's value is noisy, so average it over many.

    Call it between `backward` and `step`, and after `GradScaler.unscale_`. With sharded tensors, all ranks
    must call it. Tensors have the names that the sampler was given, else their positions. A group that takes
    no step, or has temperature 0, is left out.

    Examples:
        >>> x = torch.randn(100_000, requires_grad=True)  # an exact draw
        >>> sampler = PNSGLD([("x", x)], lr=0.01, num_data=1)
        >>> (x.square().sum() / 2).backward()
        >>> round(temperatures(sampler)["x"], 1)
        1.0
    """
    groups = getattr(sampler, "param_groups", None)
    if not groups or any("num_data" not in group for group in groups):
        raise TypeError(f"sampler must be a PNSGLD or another sampler, got a {type(sampler).__name__}.")
    if all(group["temperature"] == 0 for group in groups):
        raise ValueError("The sampler has temperature=0, so it optimizes. Measure one that samples.")
    if all(param.grad is None for group in groups for param in group["params"]):
        raise ValueError("No parameter has a gradient. Call temperatures after backward() and before step().")
    return {name: value for (name, _), value in each_temperature(sampler)}


@torch.no_grad()
def each_temperature(sampler: Any) -> list[tuple[tuple[str, int], float]]:
    """Return each measured tensor's name and number of entries, with its value."""
    positions = map(str, itertools.count())
    tensors = []
    values = []
    for group in sampler.param_groups:
        numbers = [next(positions) for _ in group["params"]]
        if group["temperature"] == 0 or all(param.grad is None for param in group["params"]):
            continue
        for name, param in zip(group.get("param_names") or numbers, group["params"], strict=True):
            if param.requires_grad and param.numel():
                virial = _virial(param, sampler.state.get(param, {}), group)
                tensors.append((name, param.numel()))
                values.append(virial / (param.numel() * float(group["temperature"])))
    # One read, so one wait for the device.
    read = torch.stack([t.to(values[0].device) for t in values]).tolist() if values else []
    return list(zip(tensors, read, strict=True))


def _virial(param: Any, state: dict[str, Any], group: dict[str, Any]) -> torch.Tensor:
    """Return x.g for one tensor, summed over its chains and shards."""
    x = param.to(torch.promote_types(param.dtype, torch.float32))
    precision = group["num_data"] * group.get("weight_decay", 0.0)
    if "prior_sd" in state:  # one for each chain
        along_chains = (-1, *[1] * (x.ndim - 1)) if x.ndim else ()
        precision = state["prior_sd"].to(x.dtype).pow(-2).reshape(along_chains)
    centered = x - state["prior_mean"] if "prior_mean" in state else x
    gradient = centered * precision
    if param.grad is not None:
        dense = param.grad if param.grad.layout is torch.strided else param.grad.to_dense()
        gradient.add_(dense, alpha=group["num_data"])
    total = (x * gradient).sum()
    return total.full_tensor() if hasattr(total, "full_tensor") else total

"""Handing graphs to Inductor."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace as Namespace

import torch
from torch import Tensor, fx

from .._warnings import warn
from ..step import try_compiling
from ._batched import Batched

Compiled = Callable[..., Sequence[Tensor]]

# In the time of one eager operation. They only have to be right to a factor of two.
_FIXED_COST = 5e6
_COST_OF_A_NODE = 1e4
_STEP_NODES = 100  # beside the potential's
# torch keeps compiled code with its function, so a graph that has been seen takes the same one again.
_FORWARDS: dict[object, Compiled] = {}


def compile_potential(batched: Batched, wanted: bool | None, steps: int, x: Tensor) -> bool:
    """Compile a potential's graph if that is wanted and can be done, and say whether it was.

    Unasked, it does so for a run that saves what a cold compilation costs. It reads no clock, so that a seed
    repeats.
    """
    if not batched.is_plain_graph:
        if wanted and not batched.obstacle:
            warn("sample goes on without compiling: the potential has side effects, or could not be traced.")
        return False
    nodes = len(batched.module.graph.nodes) + _STEP_NODES
    if wanted is None:
        wanted = steps * nodes > _FIXED_COST + _COST_OF_A_NODE * nodes
    if not wanted:
        return False
    graph = compiled(batched.module, x.clone())
    if graph is None:
        return False
    batched.graph = graph
    return True


def compiled(module: fx.GraphModule, *inputs: Tensor) -> Compiled | None:
    """Return the graph as compiled code for inputs like these, or warn and return None."""
    constants = {node.target: getattr(module, node.target) for node in module.graph.find_nodes(op="get_attr")}
    forms = tuple((t.shape, t.stride(), t.dtype, t.device) for t in (*inputs, *constants.values()))
    forward = _FORWARDS.setdefault((module.code, forms), type(module).forward)

    def first_call() -> Compiled:
        function = partial(torch.compile(forward, fullgraph=True, dynamic=False), Namespace(**constants))
        function(*inputs)
        return function

    return try_compiling("sample", first_call)

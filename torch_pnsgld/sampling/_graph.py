"""Recording the operations of one call as a graph, with guards that say where else the graph is right.

It does the job of `make_fx`, which takes seconds to import, keeps the work on constants in its graph, and
either refuses a value that Python reads or freezes it. Here each such value becomes a guard.
"""

import operator
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

aten = torch.ops.aten


def _log_sigmoid_backward(gradient: Tensor, x: Tensor, buffer: Tensor) -> Tensor:
    return gradient * (-x).sigmoid()


# Under vmap, a view may lack the strides that it needs, and `_is_all_true` would judge all chains as one.
# torch's own gradient of logsigmoid prints a warning there, whenever all chains share its first argument.
_STAND_INS: dict[Any, Any] = {
    aten.view.default: aten.reshape.default,
    aten._unsafe_view.default: aten.reshape.default,
    aten._is_all_true.default: aten.all.default,
    aten._is_any_true.default: aten.any.default,
    aten.log_sigmoid_backward.default: _log_sigmoid_backward,
}
_VIEWS = (aten.view.default, aten._unsafe_view.default, aten.expand.default, aten.detach.default)
_PUTS = (aten.index_put_.default, aten.index_put.default)
_READS = ("tolist", "numpy", "__array__", "__dlpack__", "__float__", "__int__", "__index__", "__bool__")


def record(function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> tuple[fx.GraphModule, list[str]]:
    """Call `function` once, and return its graph and the user's line behind each guard.

    The graph returns the outputs, and then a boolean for each guard. That holds where Python would have read
    the value that it did read. Raise RuntimeError if no graph can stand for the function.
    """
    recorder = _Recorder(inputs)
    with _Reads(recorder), recorder:
        outputs = function(*inputs)
    if recorder.obstacle:
        raise RuntimeError(recorder.obstacle)
    recorder.graph.output((*map(recorder.node, outputs), *recorder.guards))
    _skip_views(recorder.trivial_views)
    return fx.GraphModule(recorder.constants, recorder.graph), list(recorder.guards.values())


def users_line(frames: Sequence[traceback.FrameSummary]) -> str:
    """Return the last of the frames that is in neither torch nor this library."""
    libraries = (torch.__path__[0], __file__.rpartition("sampling")[0])
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    return f"{own[-1].filename}:{own[-1].lineno}" if own else "an unknown line"


class _Recorder(TorchDispatchMode):
    """A tensor is *live* if it depends on the inputs. Any other is a constant, whose making is left out."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.obstacle = ""
        self.constants: dict[str, Tensor] = {}
        self.guards: dict[fx.Node, str] = {}
        self.trivial_views: list[fx.Node] = []  # those that have the shape of their base
        self._nodes = WeakTensorKeyDictionary()
        self._written: dict[Any, fx.Node] = {}  # the storages of constants that live values were put into
        for index, tensor in enumerate(inputs):
            self._nodes[tensor] = self._input = self.graph.placeholder(f"input_{index}")

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first operation would import it

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        is_live = any(map(self.is_live, tensors)) and op is not aten.ones_like.default  # it seeds a gradient
        if torch.Tag.nondeterministic_seeded in op.tags:
            self.obstacle = f"{op} is random"
        for target in _written_by(op, args, kwargs):
            self._before_write(target, is_live)
        if not is_live:
            return op(*args, **kwargs)
        if torch.Tag.dynamic_output_shape in op.tags and op is not aten.index.Tensor:
            self.obstacle = f"the shape of {op} depends on values"
        arguments = tree_map_only(Tensor, self.node, (args, kwargs))
        try:
            result = op(*args, **kwargs)
        except Exception:  # the function may catch it, and take a path that serves these values alone
            self.guard(*tensors)
            raise
        if op in _PUTS and _fills_a_mask(*args):  # vmap has no rule for x[mask] = value
            x, (mask,), value = arguments[0][:3]
            filled = self._call(aten.where.self, mask, value, x)
            self._nodes[result] = self._call(aten.copy_.default, x, filled) if op is _PUTS[0] else filled
        elif isinstance(result, Tensor):
            self._nodes[result] = self.graph.call_function(_STAND_INS.get(op, op), *arguments)
            if op in _VIEWS and result.shape == args[0].shape:
                self.trivial_views.append(self._nodes[result])
        elif isinstance(result, list | tuple):
            whole = self.graph.call_function(op, *arguments)
            for index, output in enumerate(result):
                if isinstance(output, Tensor):
                    self._nodes[output] = self._call(operator.getitem, whole, index)
        elif op._schema.is_mutable:
            self.graph.call_function(op, *arguments)
        elif op is not aten.is_same_size.default:  # a number for Python, or a check that may raise
            self.guard(*tensors)
        return result

    def is_live(self, tensor: Tensor) -> bool:
        return tensor in self._nodes or _storage(tensor) in self._written

    def node(self, tensor: Tensor) -> fx.Node:
        if tensor in self._nodes:
            return self._nodes[tensor]
        whole = self._written.get(_storage(tensor))
        if whole is not None:
            place = (list(tensor.shape), list(tensor.stride()), tensor.storage_offset())
            return self._call(aten.as_strided.default, whole, *place)
        return self._constant(tensor)

    def guard(self, *tensors: Tensor) -> None:
        for tensor in filter(self.is_live, tensors):
            with torch._C._DisableTorchDispatch():
                seen = self._constant(tensor.detach().clone())
            same = self._call(aten.all.default, self._call(aten.eq.Tensor, self.node(tensor), seen))
            self.guards[same] = users_line(traceback.extract_stack())

    def _before_write(self, target: Any, is_live: bool) -> None:
        """Keep the values that the graph has read, and let a constant that gets live ones be made anew."""
        if not isinstance(target, Tensor) or self.is_live(target):
            return
        storage = _storage(target)
        self.constants |= {name: t.clone() for name, t in self.constants.items() if _storage(t) is storage}
        if is_live:
            size = [storage.nbytes() // target.itemsize]
            fresh = self._call(aten.new_empty.default, self._input, size, dtype=target.dtype)
            before = self._constant(target.as_strided(size, [1], 0).clone())
            self._written[storage] = self._call(aten.copy_.default, fresh, before)

    def _constant(self, tensor: Tensor) -> fx.Node:
        name = f"constant_{len(self.constants)}"
        self.constants[name] = tensor
        return self.graph.get_attr(name)

    def _call(self, op: Any, *args: Any, **kwargs: Any) -> fx.Node:
        return self.graph.call_function(op, args, kwargs)


class _Reads(TorchFunctionMode):
    """Guards the values that leave torch without an operation."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder = self.recorder
        kwargs = kwargs or {}
        guards = len(recorder.guards)
        result = function(*args, **kwargs)
        if getattr(function, "__name__", "") in _READS and len(recorder.guards) == guards:
            recorder.guard(_unwrapped(args[0]))
        elif isinstance(result, Tensor) and not recorder.is_live(_unwrapped(result)):
            # A constant made from a list of live tensors, as by torch.tensor([x, y]), has read them.
            listed = [value for value in (*args, *kwargs.values()) if isinstance(value, list | tuple)]
            recorder.guard(*(_unwrapped(leaf) for leaf in tree_leaves(listed) if isinstance(leaf, Tensor)))
        return result


def _written_by(op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """Return the arguments that an operation changes in place."""
    written: list[Any] = []
    if not op._schema.is_mutable:
        return written
    for place, argument in enumerate(op._schema.arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            written += tree_leaves(args[place] if place < len(args) else kwargs[argument.name])
    return written


def _skip_views(views: list[fx.Node]) -> None:
    """Let the users of each view take its base, unless one of the two is reshaped in place."""
    for view in views:
        base = view.all_input_nodes[0]
        tags = [tag for user in (*view.users, *base.users) for tag in getattr(user.target, "tags", ())]
        if torch.Tag.inplace_view not in tags:
            view.replace_all_uses_with(base)
            view.graph.erase_node(view)


def _unwrapped(tensor: Tensor) -> Tensor:
    """Return the tensor that operations see, within one of `torch.func`."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def _fills_a_mask(x: Tensor, indices: list[Any], value: Tensor, accumulate: bool = False) -> bool:
    is_mask = len(indices) == 1 and indices[0].dtype == torch.bool and indices[0].shape == x.shape
    return is_mask and value.numel() == 1 and not accumulate


def _storage(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided else None

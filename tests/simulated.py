"""A second device that computes on the CPU, and refuses what a real accelerator would.

Its tensors are ordinary CPU tensors whose storage carries a mark. While `simulated()` is active they report
the device's name, so the package takes the branches that it would take there.
"""

import contextlib
import sys
from unittest import mock

import torch
import torch.utils._device
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_READS = {
    *("item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "__contains__"),
    *("nonzero", "equal", "allclose", "unique", "masked_select", "linalg_svd", "linalg_eigh"),
}
_MAY_MIX = {"copy_", "_foreach_copy_", "to", "type_as", "_has_compatible_shallow_copy_type", "__set__"}
_INDEXING = {"__getitem__", "__setitem__"}
_TorchGenerator = torch.Generator


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def is_on_device(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(_storage(tensor), "is_simulated")


def _tensors(tree):
    """It runs several times an operation, where torch's `tree_leaves` would be slow."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, dict):
        tree = list(tree.values())
    if not isinstance(tree, tuple | list):
        return []
    return [tensor for branch in tree for tensor in _tensors(branch)]


class _Generator(_TorchGenerator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.claimed = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return self.claimed


class Simulation(TorchFunctionMode):
    """`waits` lists the line behind each time that the host would have waited for the device."""

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.waits = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self._call(function, getattr(function, "__name__", ""), args, dict(kwargs or {}))

    def _call(self, function, name, args, kwargs):
        if name == "__get__":
            return self._attribute(function, *args)
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        if name == "pin_memory":
            return args[0].clone()
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        inputs = _tensors((args, kwargs))
        to_device = from_device = any(map(is_on_device, inputs))
        if kwargs.get("device") is None and function in torch.utils._device._device_constructors():
            kwargs["device"] = torch.utils._device.CURRENT_DEVICE
        if kwargs.get("device") is not None:
            to_device = self._is_ours(kwargs["device"])
            kwargs["device"] = "cpu" if to_device else kwargs["device"]
            if name in ("tensor", "as_tensor") and to_device != from_device:
                self._wait()
                return self._placed(function(*args, **kwargs).clone(), to_device)
        elif from_device:
            self._check(name, args, kwargs, inputs)
        if (generator := kwargs.get("generator")) and self._is_ours(generator.device) != to_device:
            raise RuntimeError(f"{name}: the generator is on {generator.device}, and the result is not")
        result = function(*args, **kwargs)
        return result if name == "copy_" else self._placed(result, to_device)

    def _check(self, name, args, kwargs, inputs):
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        on_host = [tensor for tensor in inputs if not is_on_device(tensor)]
        if name in _INDEXING and is_on_device(args[0]):  # an index may lie on the host
            if any(not is_on_device(index) or index.dtype == torch.bool for index in _tensors(args[1])):
                self._wait()
            on_host = [tensor for tensor in _tensors(args[2:]) if not is_on_device(tensor)]
        is_in_place = name.endswith("_") and not name.endswith("__")
        written = _tensors(kwargs.get("out")) + (_tensors(args[:1]) if is_in_place else [])
        if name not in _MAY_MIX and (any(t.ndim for t in on_host) or not all(map(is_on_device, written))):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got a cpu one")
        if name in _READS or (on_host and "copy_" in name):
            self._wait()
        # Two calls that corrupt memory on CUDA, with no error.
        if name == "_foreach_copy_" and len({target.dtype for target in args[0]}) > 1:
            raise RuntimeError("torch 2.6 to 2.10 would write every target with the first one's dtype")
        if name == "split_with_sizes_copy" and not args[0].is_contiguous():
            raise RuntimeError("CUDA would read a dense input as if it were contiguous")

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if not isinstance(tensor, Tensor) or not is_on_device(tensor):
            return getter(tensor)
        claims = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
        return claims[name] if name in claims else self._placed(getter(tensor), True)

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        if name != "to":
            args = (self.device if name == "cuda" else "cpu",)
        elif args and isinstance(args[0], Tensor):
            args = (self.device if is_on_device(args[0]) else args[0].device, args[0].dtype)
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        to_device = is_on_device(tensor) if device is None else self._is_ours(device)
        crosses = to_device != is_on_device(tensor)
        if crosses and not (to_device and non_blocking):
            self._wait()
        moved = tensor.to("cpu" if to_device else device, dtype, copy=copy or crosses, memory_format=layout)
        return self._placed(moved, to_device)

    def _placed(self, result, on_device):
        for tensor in _tensors(result) if on_device else ():
            if self.device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            _storage(tensor).is_simulated = True
        return result

    def _is_ours(self, device):
        return torch.device(device).type == self.device.type

    def _wait(self):
        frame = sys._getframe()
        while frame and "/torch_pnsgld/" not in frame.f_code.co_filename:
            frame = frame.f_back
        self.waits.append(f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "the test")


@contextlib.contextmanager
def simulated(kind="cuda", *, is_default=False):
    """Simulate "cuda", or "mps", which has no float64. It may be torch's default device too."""
    simulation = Simulation(kind)
    default = torch.utils._device.DeviceContext(simulation.device) if is_default else contextlib.nullcontext()
    driver = mock.patch.multiple(
        getattr(torch, kind),
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
        is_current_stream_capturing=lambda: False,
        create=True,
    )
    # Where there is a real GPU, Triton would launch there on this device's addresses.
    no_kernel = mock.patch("torch_pnsgld.step.kernels._triton._launch.is_interpreted", lambda: True)
    kernel = no_kernel if torch.cuda.is_available() else contextlib.nullcontext()
    with kernel, mock.patch.object(torch, "Generator", _Generator), driver, default, simulation:
        yield simulation


class Graph(TorchDispatchMode):
    """A CUDA graph's rules: a capture changes no memory, and a replay repeats only its operations."""

    def __init__(self):
        super().__init__()
        self.calls = []
        self._before = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.ops.aten._local_scalar_dense.default or kwargs.get("generator"):
            raise RuntimeError(f"{function} is not permitted when a stream is capturing")
        for storage in map(_storage, _tensors((args, kwargs))):
            if storage.data_ptr() not in self._before:
                self._before[storage.data_ptr()] = storage, storage.clone()
        result = function(*args, **kwargs)
        if not function.is_view:
            self.calls.append((function, args, kwargs, result))
        return result

    @contextlib.contextmanager
    def capture(self):
        with mock.patch.object(torch.cuda, "is_current_stream_capturing", lambda: True), self:
            yield self
        with torch._C.DisableTorchFunction():
            for storage, saved in self._before.values():
                storage.copy_(saved)

    @torch.no_grad()
    def replay(self):
        with torch._C.DisableTorchFunction():
            for function, args, kwargs, result in self.calls:
                fresh = function(*args, **kwargs)
                for kept, new in zip(_tensors(result), _tensors(fresh), strict=True):
                    kept.copy_(new)

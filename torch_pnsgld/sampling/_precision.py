"""Keeping float32 products in float32.

TF32 keeps 10 bits of each factor. A potential then moves in jumps that its gradient does not show, and its
minimum lies where the rounded data put it.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 and bfloat16 off for float32 products and convolutions, and put the settings back."""
    backends: Any = torch.backends
    if not _has_switch_for_each_backend():
        with _older_switches_off():
            yield
        return
    switches = [backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn]
    # torch has an older switch beside each of these, and raises where the two disagree.
    with contextlib.ExitStack() as stack:
        for switch in switches:
            stack.callback(_restore, switch, switch.fp32_precision)
            switch.fp32_precision = "ieee"
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        if torch.cuda.is_initialized():
            switches = [backends.cudnn.conv, backends.cudnn.rnn]
            for switch in switches:
                stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            had_tf32 = any(switch.fp32_precision == "tf32" for switch in switches)
            stack.callback(setattr, backends.cudnn, "allow_tf32", had_tf32)
            backends.cudnn.allow_tf32 = False
            for switch in switches:
                switch.fp32_precision = "ieee"
        yield


def _has_switch_for_each_backend() -> bool:
    """The oldest torch that is supported has none."""
    return hasattr(torch.backends.mkldnn, "matmul")


@contextlib.contextmanager
def _older_switches_off() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        if torch.cuda.is_initialized():
            stack.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
            torch.backends.cudnn.allow_tf32 = False
        yield


def _restore(switch: Any, precision: str) -> None:
    switch.fp32_precision = "none"  # it then follows the general setting, as it may have done before
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision

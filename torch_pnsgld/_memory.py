"""How much memory is free, and the one check before an allocation that grows with a run."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import torch

_ASSUMED_MEMORY = 2**34  # where the system does not say
_UNCHECKED_BYTES = 2**24  # below this, asking the system costs more than allocating


def require_memory(nbytes: float, what: str, remedy: str, device: torch.device | str | None = None) -> None:
    """Raise ValueError unless `nbytes` more fit on the device, by default the CPU.

    The message reads "{what} would take 40 GB, but only 1 GB are free. {remedy}". Count working copies in
    `nbytes`. A device that does not report its free memory is not checked.
    """
    device = torch.device(device or "cpu")
    if nbytes < _UNCHECKED_BYTES or device.type not in ("cpu", "cuda"):
        return
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
        place = f" on {device}"
    else:
        free = free_memory(0)
        place = ""
    if nbytes > free:
        raise ValueError(
            f"{what} would take {nbytes / 1e9:.3g} GB, but only {free / 1e9:.3g} GB are free{place}. {remedy}"
        )


def free_memory(held: int) -> int:
    """Return how many more bytes this process may take, given that it holds at least `held`."""
    resident = _kilobytes("/proc/self/status", "VmRSS") or held
    mapped = _kilobytes("/proc/self/status", "VmSize") or held
    available = _kilobytes("/proc/meminfo", "MemAvailable")
    bounds = [_physical_memory() - held if available is None else available]
    bounds += [limit - resident for limit in _container_limits()]
    with contextlib.suppress(ImportError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            bounds.append(limit - mapped)
    return max(min(bounds), 0)


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def _container_limits() -> Iterator[int]:
    """Yield the limits of Linux's control groups, versions 1 and 2, as Docker and Slurm set them."""
    for controller, path in re.findall(r"^\d+:(memory|):/(.*)$", _text("/proc/self/cgroup"), re.MULTILINE):
        for folder in (Path(path), *Path(path).parents):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            limit = _text(Path("/sys/fs/cgroup", controller, folder, name)).strip()
            if limit.isdecimal():
                yield int(limit)


def _kilobytes(path: str, name: str) -> int | None:
    """Return in bytes a figure that the file gives in kB."""
    match = re.search(rf"^{name}:\s*(\d+) kB", _text(path), re.MULTILINE)
    return 1024 * int(match[1]) if match else None


def _text(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""

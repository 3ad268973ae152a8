"""The line under a table: its command, settings, commit and machine."""

import os
import platform
import re
import shlex
import subprocess
from pathlib import Path

import torch

from ._catalogue import ROOT
from ._timing import uses_process_time


def git(*arguments: str) -> str:
    """Return git's output, or nothing where there is no git or no repository."""
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return done.stdout.strip()


def commit() -> str:
    name = git("rev-parse", "--short=7", "HEAD")
    if not name:
        return "An unknown commit"
    changes = git("status", "--porcelain", "torch_pnsgld", "benchmarks")
    return f"Commit {name}" + (" with changes" if changes else "")


def machine(device: str, is_shared: bool) -> str:
    version = torch.__version__.partition("+")[0]
    if device.startswith("cuda"):
        return f"{torch.cuda.get_device_name(device)}, torch {version}"
    threads = f"{torch.get_num_threads()} of {os.cpu_count()} cores"
    return f"{'shared ' if is_shared else ''}{_processor()}, {threads}, torch {version}"


def clock(device: str) -> str:
    return f"{'process CPU' if uses_process_time(device) else 'wall'} time, runs alternating"


def stamp(arguments: list[str], *clauses: str) -> str:
    command = shlex.join(["python", "-m", "benchmarks", *arguments])
    return f"<small>`{command}`. {'; '.join(filter(None, clauses))}.</small>"


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", description.read_text()) if description.exists() else []
    return names[0] if names else platform.processor() or platform.machine()

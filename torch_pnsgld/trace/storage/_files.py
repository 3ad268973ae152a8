"""Versioned, checksummed safetensors files that are either whole or absent."""

import contextlib
import errno
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._extras import require

FORMAT_VERSION = 4
UNFINISHED = ".partial"


class DamagedFile(ValueError):
    """Its arguments are the path and the reason."""

    def __str__(self) -> str:
        return f"{self.args[0]} is damaged ({self.args[1]})."


def check_version(what: str, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"{what} has format version {version}, which is newer than this release's {newest}. Upgrade "
            "torch_pnsgld."
        )


def library(module: str = "safetensors.torch") -> Any:
    return require(module, "storage", "A trace's directory")


def write_atomically(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED}")
    try:
        with open(temporary, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # else a power cut could leave the name without its content
        os.replace(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make the folder's names outlast a power cut. Windows and some network file systems cannot."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP, errno.EPERM):
            raise


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def write(path: Path, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
    tensors = {name: tensor.contiguous() for name, tensor in tensors.items()}
    text = json.dumps(facts)
    metadata = {"format_version": str(FORMAT_VERSION), "facts": text, "crc32": _checksum(text, tensors)}
    write_atomically(path, library().save(tensors, metadata))


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    with _opened(path) as (file, metadata), torch.device("cpu"):  # safetensors 0.4 reads to the default one
        # A clone lets go of the mapped file, which may then be moved or deleted.
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if _checksum(metadata["facts"], tensors) != metadata["crc32"]:
            raise DamagedFile(path, "its checksum is wrong")
        return tensors, json.loads(metadata["facts"])


def read_facts(path: Path) -> dict[str, Any]:
    """Read no tensor. This notices a file that was cut short, but not a changed value."""
    with _opened(path) as (_, metadata):
        return json.loads(metadata["facts"])


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, dict[str, str]]]:
    safetensors = library("safetensors")
    path.open("rb").close()  # safetensors reports any failure to open as a missing file
    try:
        with safetensors.safe_open(path, framework="pt", device="cpu") as file:
            metadata = file.metadata() or {}
            if not metadata.get("format_version", "").isdecimal():
                raise DamagedFile(path, "it has no format version")
            check_version(str(path), int(metadata["format_version"]), FORMAT_VERSION)
            yield file, metadata
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError) as error:
        raise DamagedFile(path, error) from error


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    value = zlib.crc32(text.encode())
    for name, tensor in sorted(tensors.items()):
        value = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), value)
        if tensor.numel():
            value = zlib.crc32(tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"

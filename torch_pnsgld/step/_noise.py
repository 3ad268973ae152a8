"""Gaussian noise as a pure function of (seed, group, shard, step)."""

import functools
import hashlib
import struct
from typing import NamedTuple

import torch
from torch import Tensor

_TWISTER_WORDS = 624
# The fields of a CPU generator's state before its words: seed, draws left, is seeded, next word.
_TWISTER_HEADER = struct.pack("=QiiQ", 0, 1, 1, 0)
_TWISTER_STATE_BYTES = 5056


class Stream(NamedTuple):
    """One independent sequence of noise matrices, indexed by the step."""

    seed: int
    group: int
    shard: int

    def digest(self, size: int, step: int | None = None) -> bytes:
        return hashlib.shake_128(f"{self.seed},{self.group},{self.shard},{step}".encode()).digest(size)


@functools.lru_cache(maxsize=4096)
def philox_key(stream: Stream) -> int:
    return int.from_bytes(stream.digest(8), "little", signed=True)


def fill_with_torch(out: Tensor, stream: Stream, step: int) -> None:
    """Fill the contiguous tensor `out` with N(0, 1) values from a private torch generator."""
    if out.is_meta:
        return
    generator = torch.Generator(out.device)
    if out.device.type == "cpu":
        # manual_seed keeps 32 bits here, so two steps in 100,000 would share their noise. Set every word.
        state = _TWISTER_HEADER + stream.digest(8 * _TWISTER_WORDS, step)
        padded = bytearray(state.ljust(_TWISTER_STATE_BYTES, b"\0"))
        generator.set_state(torch.frombuffer(padded, dtype=torch.uint8))
    else:
        generator.manual_seed(int.from_bytes(stream.digest(8, step), "little"))
    out.normal_(generator=generator)

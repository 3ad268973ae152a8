"""Gaussian noise as a pure function of (seed, group, shard, step)."""

import contextlib
import functools
import hashlib
import math
import random
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from ._capture import is_capturing

# Noise is drawn in pieces, to stay in a CPU's cache and to spare an accelerator a full-size temporary.
CPU_PIECE = 2**15  # torch adds this many without waking its threads
_ACCELERATOR_PIECE = 2**22
_SHORTEST_LANE = 2**20
_MOST_LANES = 16

_TWISTER_WORDS = 624
# The fields of a CPU generator's state before its words: seed, draws left, is seeded, next word.
_TWISTER_HEADER = struct.pack("=QiiQ", 0, 1, 1, 0)
_TWISTER_STATE_BYTES = 5056


class Stream(NamedTuple):
    """One independent sequence of noise matrices, indexed by the step."""

    seed: int
    group: int
    shard: int
    tensor: int = 0  # the first that it serves, where a group draws noise for each stack

    def digest(self, size: int, step: int | None = None) -> bytes:
        suffix = f",{self.tensor}" if self.tensor else ""
        name = f"{self.seed},{self.group},{self.shard},{step}{suffix}"
        return hashlib.shake_128(name.encode()).digest(size)

    def integer(self, size: int, step: int | None = None) -> int:
        """Return a seed of `size` bytes for another generator."""
        return int.from_bytes(self.digest(size, step), "little")


# Adds a scale times the noise of a stream's step to a contiguous tensor.
AddNoise = Callable[[Tensor, float, Stream, int], None]
# Fills a contiguous tensor with the noise of a stream's step. The step is given as a number, and as an int64
# scalar on the tensor's device, which is what a captured graph must read.
DrawNoise = Callable[[Tensor, Stream, int, Tensor], None]


@functools.lru_cache(maxsize=4096)
def philox_key(stream: Stream) -> int:
    return int.from_bytes(stream.digest(8), "little", signed=True)


def add_torch_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add `scale` times N(0, 1) values from a private torch generator to the contiguous tensor `out`."""
    if out.numel() <= CPU_PIECE:
        _add_piece(out, scale, _generator(out.device, stream, step))
        return
    # torch's CPU generator is serial, so a long vector is cut into lanes, each with a generator of its own.
    count = max(1, min(_MOST_LANES, out.numel() // _SHORTEST_LANE)) if out.is_cpu else 1
    size = CPU_PIECE if out.is_cpu else max(_ACCELERATOR_PIECE, -(-out.numel() // 4))
    lanes = out.view(-1).tensor_split(count)

    def fill(lane: int) -> None:
        generator = _generator(out.device, stream, step, lane)
        for piece in lanes[lane].split(size):
            _add_piece(piece, scale, generator)

    if count == 1 or torch.get_num_threads() == 1 or type(out) is not Tensor:
        for lane in range(count):
            fill(lane)
    else:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(fill, range(count)))


def draw_torch_noise(out: Tensor, stream: Stream, step: int, counter: Tensor) -> None:
    """A generator is seeded on the host, so a graph gets the kernels' noise, in torch operations."""
    if is_capturing(out.device):
        out.view(-1).copy_(philox_normals(out.numel(), philox_key(stream), counter))
    elif out.is_cpu:
        add_torch_noise(out.zero_(), 1.0, stream, step)
    else:
        out.normal_(generator=_generator(out.device, stream, step))


def philox_normals(count: int, key: int, step: Tensor) -> Tensor:
    """Return the kernels' noise, by Philox4x32-10 and the Box-Muller transform, on the device of `step`."""
    low = 2**32 - 1
    index = torch.arange(-(-count // 4), device=step.device)
    words = [index & low, index >> 32, step & low, step >> 32]
    for turn in range(10):
        # A product may wrap into the sign, which leaves its 64 bits as they should be.
        first = words[0] * 0xD2511F53
        second = words[2] * 0xCD9E8D57
        words = [
            ((second >> 32) ^ words[1] ^ ((key + turn * 0x9E3779B9) & low)) & low,
            second & low,
            ((first >> 32) ^ words[3] ^ (((key >> 32) + turn * 0xBB67AE85) & low)) & low,
            first & low,
        ]
    uniforms = torch.stack(words, 1).view(-1, 2).float()
    radius = ((uniforms[:, :1] + 0.5) * 2.0**-32).log_().mul_(-2).sqrt_()
    angle = uniforms[:, 1:] * (2 * math.pi * 2.0**-32)
    return (radius * torch.cat([angle.cos(), angle.sin()], 1)).view(-1)[:count]


def _add_piece(piece: Tensor, scale: float, generator: torch.Generator | None) -> None:
    piece.add_(torch.empty_like(piece).normal_(generator=generator), alpha=scale)


def _generator(device: torch.device, stream: Stream, step: int, lane: int = 0) -> torch.Generator | None:
    if device.type == "meta":
        return None
    generator = torch.Generator(device)
    if device.type != "cpu":
        return generator.manual_seed(stream.integer(8, step))
    # manual_seed keeps 32 bits here, so two steps in 100,000 would share their noise. Set every word.
    words = stream.digest(8 * _TWISTER_WORDS * (lane + 1), step)[-8 * _TWISTER_WORDS :]
    if _CAN_SET_TWISTER:
        with contextlib.suppress(RuntimeError):
            return generator.set_state(_twister_state(words))
    return generator.manual_seed(int.from_bytes(words[:8], "little"))


def _twister_state(words: bytes) -> Tensor:
    state = (_TWISTER_HEADER + words).ljust(_TWISTER_STATE_BYTES, b"\0")
    return torch.frombuffer(bytearray(state), dtype=torch.uint8)


def _twister_layout_is_known() -> bool:
    """The layout is private to torch. It is as we think if a state gives what Python's own twister draws."""
    twister = random.Random(0)
    state = _twister_state(struct.pack(f"={_TWISTER_WORDS}Q", *twister.getstate()[1][:_TWISTER_WORDS]))
    try:
        generator = torch.Generator("cpu").set_state(state)
    except RuntimeError:
        return False
    drawn = torch.empty(_TWISTER_WORDS, dtype=torch.int32, device="cpu").random_(generator=generator)
    return drawn.tolist() == [twister.getrandbits(32) % 2**31 for _ in range(_TWISTER_WORDS)]


_CAN_SET_TWISTER = _twister_layout_is_known()

"""A fast path for 3 x 3 filters in `channels_last` order, which hold most of a convolutional network."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

TAPS, CHANNELS = 9, 16


def _vector_at(builder: Any, pointer: Any, offset: Any, length: int) -> Any:
    kind = ir.VectorType(ir.FloatType(), length)
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def _pick(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _transpose(to_memory: bool) -> Any:
    """Return a copy between `memory[tap * stride + channel]` and `entries[channel * TAPS + tap]`."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> None:
        memory, stride, entries = args
        size, index = TAPS * CHANNELS, stride.type
        block = _vector_at(builder, entries, index(0), size)
        taps = [_vector_at(builder, memory, builder.mul(stride, index(t)), CHANNELS) for t in range(TAPS)]
        if to_memory:
            whole = builder.load(block, align=4)
            for t, tap in enumerate(taps):
                builder.store(_pick(builder, whole, whole, list(range(t, size, TAPS))), tap, align=4)
            return
        whole = ir.Constant(ir.VectorType(ir.FloatType(), size), None)
        for t, tap in enumerate(taps):
            channels = builder.load(tap, align=4)
            spread = _pick(builder, channels, channels, [i // TAPS for i in range(size)])
            whole = _pick(builder, whole, spread, [i + size * (i % TAPS == t) for i in range(size)])
        builder.store(whole, block, align=4)

    return intrinsic(lambda _, memory, stride, entries: (types.none(memory, types.int64, entries), generate))


read_filters: Any = _transpose(to_memory=False)
write_filters: Any = _transpose(to_memory=True)

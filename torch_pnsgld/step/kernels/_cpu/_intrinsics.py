"""Pointers and bit casts for Numba.

Numba's arrays count references and wrap negative indices, and either stops a loop from vectorising.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._job import TILE, Job


def _cast_address_to(target: Any) -> Any:
    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        return target(types.int64), lambda context, builder, _, args: builder.inttoptr(
            args[0], context.get_value_type(target)
        )

    return cast


floats_at = _cast_address_to(types.CPointer(types.float32))
doubles_at = _cast_address_to(types.CPointer(types.float64))
integers_at = _cast_address_to(types.CPointer(types.int64))
job_at = _cast_address_to(numba.from_dtype(np.dtype(Job)))


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return cast


bits_of: Any = _reinterpret(types.float32, types.int32)
float_from_bits: Any = _reinterpret(types.int32, types.float32)


def _shifted(_: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer `count` entries further on."""
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


def _scratch(_: Any) -> Any:
    """Return a tile of float32 on the caller's stack, with room for whole Philox blocks at both ends."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.FloatType(), size=TILE + 16)
        memory.align = 64
        return memory

    return types.CPointer(types.float32)(), generate


def _fetch_and_add(_: Any, pointer: Any, amount: Any) -> Any:
    return types.int64(pointer, types.int64), lambda _, builder, __, args: builder.atomic_rmw(
        "add", args[0], args[1], "acq_rel"
    )


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c in float32, as one instruction where the processor has it."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        single = ir.FloatType()
        kind = ir.FunctionType(single, [single] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f32"), args)

    return types.float32(types.float32, types.float32, types.float32), generate


def _prefetch(_: Any, pointer: Any) -> Any:
    """Start loading a cache line. Any address will do: a prefetch never faults."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [args[0].type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [args[0], word(0), word(3), word(1)])  # to read, into L1, data

    return types.none(pointer), generate


def _interleaved(typing: Any, body: Any, first: Any, last: Any, arguments: Any) -> Any:
    """Call `body(k, *arguments)` for k in range(first, last), four vectors at a time.

    A long chain of dependent instructions leaves the processor idle, and LLVM does not interleave a loop
    with so large a body unless it is told to.
    """
    call = typing.resolve_function_type(body, (types.int64, *arguments), {})

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        with cgutils.for_range(builder, args[2], start=args[1]) as loop:
            context.get_function(body, call)(builder, [loop.index, *cgutils.unpack_tuple(builder, args[3])])
            latch = builder.basic_block
        module = builder.module
        hint = module.add_metadata(
            [ir.MetaDataString(module, "llvm.loop.interleave.count"), ir.IntType(32)(4)]
        )
        identity = module.add_metadata([ir.MetaDataString(module, module.get_unique_name("loop")), hint])
        identity.operands = (identity, hint)  # LLVM knows a loop's hints by their reference to themselves
        latch.terminator.set_metadata("llvm.loop", identity)

    return types.none(body, types.int64, types.int64, arguments), generate


prefetch: Any = intrinsic(_prefetch)
interleaved: Any = intrinsic(_interleaved)
shifted: Any = intrinsic(_shifted)
scratch: Any = intrinsic(_scratch)
fetch_and_add: Any = intrinsic(_fetch_and_add)
multiply_add: Any = intrinsic(_multiply_add)

"""How Numba compiles a kernel's functions, and the pointers and bit casts that they use.

Numba's arrays count references and wrap negative indices, and either stops a loop from vectorising.
"""

from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ._job import TILE, Job

Pointer = Any

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Any = numba.njit(forceinline=False, **_OPTIONS)  # else it inherits that from an inlined caller
inlined: Any = numba.njit(forceinline=True, **_OPTIONS)
intrinsic: Any = numba.extending.intrinsic
summing: Any = numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)


@intrinsic
def never_inline(_: Any) -> Any:
    """Keep the calling function in one piece. Copies of a large one only make the first run slow."""
    return numba.types.none(), lambda _, builder, __, ___: builder.function.attributes.add("noinline")


def _cast(instruction: str, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return getattr(builder, instruction)(args[0], context.get_value_type(target))

    return intrinsic(lambda _, value: (target(source), generate))


floats_at = _cast("inttoptr", types.int64, types.CPointer(types.float32))
doubles_at = _cast("inttoptr", types.int64, types.CPointer(types.float64))
integers_at = _cast("inttoptr", types.int64, types.CPointer(types.int64))
job_at = _cast("inttoptr", types.int64, numba.from_dtype(np.dtype(Job)))

bits_of = _cast("bitcast", types.float32, types.int32)
float_from_bits = _cast("bitcast", types.int32, types.float32)


@intrinsic
def shifted(_: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer `count` entries further on."""
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def scratch(_: Any) -> Any:
    """Return a tile of float32 on the caller's stack, with room for whole Philox blocks at both ends."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.FloatType(), size=TILE + 16)
        memory.align = 64
        return memory

    return types.CPointer(types.float32)(), generate


@intrinsic
def fetch_and_add(_: Any, pointer: Any, amount: Any) -> Any:
    signature = types.int64(pointer, types.int64)
    return signature, lambda _, builder, __, args: builder.atomic_rmw("add", args[0], args[1], "acq_rel")


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c in float32, as one instruction where the processor has it."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        single = ir.FloatType()
        kind = ir.FunctionType(single, [single] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f32"), args)

    return types.float32(types.float32, types.float32, types.float32), generate


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start loading a cache line. Any address will do: a prefetch never faults."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [args[0].type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [args[0], word(0), word(3), word(1)])  # to read, into L1, data

    return types.none(pointer), generate


@intrinsic
def interleaved(typing: Any, body: Any, first: Any, last: Any, arguments: Any) -> Any:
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
        name = ir.MetaDataString(module, "llvm.loop.interleave.count")
        hint = module.add_metadata([name, ir.IntType(32)(4)])
        identity = module.add_metadata([ir.MetaDataString(module, module.get_unique_name("loop")), hint])
        identity.operands = (identity, hint)  # LLVM knows a loop's hints by their reference to themselves
        latch.terminator.set_metadata("llvm.loop", identity)

    return types.none(body, types.int64, types.int64, arguments), generate

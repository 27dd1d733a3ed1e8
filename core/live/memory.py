"""Two machine operations that Numba has no name for."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _move(_: Any, array: Any, source: Any, target: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start, goal = (_element(context, builder, array, arguments[0], index) for index in arguments[1:3])
        size = context.get_abi_sizeof(context.get_data_type(array.dtype))
        cgutils.raw_memmove(builder, goal, start, arguments[3], size)

    return types.void(array, types.int64, types.int64, types.int64), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_element(context, builder, array, *arguments), cgutils.voidptr_t)
        word = ir.IntType(32)
        call = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, call, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # A read of data, for every cache level.

    return types.void(array, types.int64), generate


# move(array, source, target, count): memmove within a contiguous array.
move = intrinsic(_move)
# prefetch(array, index): start loading an element of a contiguous array. Any index is safe.
prefetch = intrinsic(_prefetch)

"""The processor's prefetch hint, which Numba does not offer. Import this module lazily."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

_READ, _KEEP_IN_ALL_CACHES, _DATA = 0, 3, 1


def prefetch(array: np.ndarray, index: np.integer) -> None:
    """In a kernel, start loading `array[index]`. Nothing is read, so any index is safe."""


@overload(prefetch)
def _compiled(array: Any, index: Any) -> Callable[[Any, Any], None]:
    def implementation(array: Any, index: Any) -> None:
        _instruction(array, index)  # type: ignore[call-arg]  # Numba supplies `typing`

    return implementation


@intrinsic
def _instruction(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        operands = [address, *map(cgutils.int32_t, (_READ, _KEEP_IN_ALL_CACHES, _DATA))]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, operands)

    return types.void(array, index), generate

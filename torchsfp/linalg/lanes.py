"""Vector instructions on up to eight neighbouring entries, which Numba would not find by itself.

They read eight entries of each array and ignore those beyond `length`, so the arrays must reach
that far and the matrix's values must be finite. Import this module lazily.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES = 8

intrinsic: Any = extending.intrinsic  # its type hints count `typing`, which Numba supplies


class _Sums(types.Type):
    """One for each lane. As a tuple they would leave their register in each pass of a loop."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Sums({dtype})")


@register_model(_Sums)
class _SumsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Sums) -> None:
        vector = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES)
        super().__init__(manager, kind, vector)


@intrinsic
def no_sums(typing: Any, x: Any) -> Any:
    """Zeros, in the dtype of `x`."""
    return _Sums(x.dtype)(x), lambda context, *_: context.get_constant_null(_Sums(x.dtype))


@intrinsic
def add_products(typing: Any, sums: Any, values: Any, k: Any, x: Any, j: Any, length: Any) -> Any:
    """`sums[:length] + values[k : k + length] * x[j : j + length]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _Lanes(context, builder, x.dtype)
        entries, factors = lanes.load(values, *arguments[1:3]), lanes.load(x, *arguments[3:5])
        return lanes.multiply_add(entries, lanes.first(arguments[5], factors), arguments[0])

    return sums(sums, values, k, x, j, length), generate


@intrinsic
def add_scaled(typing: Any, sums: Any, scale: Any, x: Any, j: Any) -> Any:
    """`sums + scale * x[j : j + 8]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _Lanes(context, builder, x.dtype)
        factors = lanes.vector([arguments[1]] * LANES)
        return lanes.multiply_add(factors, lanes.load(x, *arguments[2:]), arguments[0])

    return sums(sums, x.dtype, x, j), generate


@intrinsic
def settle(typing: Any, first: Any, second: Any, out: Any, j: Any, scales: Any, k: Any) -> Any:
    """`out[j : j + 8] = (out[j : j + 8] − first − second) * scales[k : k + 8]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _Lanes(context, builder, out.dtype)
        rest = builder.fsub(lanes.load(out, *arguments[2:4]), builder.fadd(*arguments[:2]))
        scaled = builder.fmul(rest, lanes.load(scales, *arguments[4:]))
        builder.store(scaled, lanes.address(out, *arguments[2:4]), align=1)

    return types.void(first, second, out, j, scales, k), generate


@intrinsic
def total(typing: Any, first: Any, second: Any) -> Any:
    """Of all the lanes of both."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = builder.fadd(*arguments)
        parts = [builder.extract_element(sums, cgutils.int32_t(lane)) for lane in range(LANES)]
        while (half := len(parts) // 2) > 0:
            parts = list(map(builder.fadd, parts[:half], parts[half:]))
        return parts[0]

    return first.dtype(first, second), generate


@intrinsic
def consecutive(typing: Any, columns: Any, k: Any) -> Any:
    """How many of the eight `columns` from `k` on count up by one from the first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _Lanes(context, builder, columns.dtype)
        found = lanes.load(columns, *arguments)
        first = lanes.vector([builder.extract_element(found, cgutils.int32_t(0))] * LANES)
        differs = builder.icmp_unsigned(
            "!=", found, builder.add(first, lanes.type([*range(LANES)]))
        )
        bits = builder.zext(builder.bitcast(differs, ir.IntType(LANES)), ir.IntType(64))
        return builder.cttz(builder.or_(bits, bits.type(1 << LANES)), cgutils.true_bit)

    return types.uint64(columns, k), generate


@intrinsic
def add_multiple(
    typing: Any, scale: Any, values: Any, k: Any, out: Any, j: Any, length: Any
) -> Any:
    """`out[j : j + length] += scale * values[k : k + length]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _Lanes(context, builder, out.dtype)
        entries, before = lanes.load(values, *arguments[1:3]), lanes.load(out, *arguments[3:5])
        factors = lanes.first(arguments[5], lanes.vector([arguments[0]] * LANES))
        after = lanes.multiply_add(entries, factors, before)
        builder.store(after, lanes.address(out, *arguments[3:5]), align=1)

    return types.void(out.dtype, values, k, out, j, length), generate


class _Lanes:
    """Writes the instructions for vectors of one dtype."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.builder, self.bits = context, builder, dtype.bitwidth
        self.type = ir.VectorType(context.get_value_type(dtype), LANES)

    def address(self, kind: Any, array: Any, index: Any) -> Any:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        vector = ir.VectorType(self.context.get_value_type(kind.dtype), LANES)
        return self.builder.bitcast(self.builder.gep(data, [index]), vector.as_pointer())

    def load(self, kind: Any, array: Any, index: Any) -> Any:
        loaded = self.builder.load(self.address(kind, array, index), align=1)
        if kind.dtype.bitwidth == self.bits:
            return loaded
        convert = self.builder.fpext if kind.dtype.bitwidth < self.bits else self.builder.fptrunc
        return convert(loaded, self.type)

    def vector(self, parts: list[Any]) -> Any:
        vector = self.type(ir.Undefined)
        for lane, part in enumerate(parts):
            vector = self.builder.insert_element(vector, part, cgutils.int32_t(lane))
        return vector

    def first(self, length: Any, vector: Any) -> Any:
        """Zero in the other lanes, even where they hold NaN."""
        builder, whole = self.builder, ir.VectorType(ir.IntType(self.bits), LANES)
        masks = [whole([-(lane < count) for lane in range(LANES)]) for count in range(LANES + 1)]
        table = self.context.insert_unique_const(
            builder.module, ".lanes", ir.ArrayType(whole, len(masks))(masks)
        )
        mask = builder.load(builder.gep(table, [cgutils.int32_t(0), length]), align=1)
        return builder.bitcast(builder.and_(builder.bitcast(vector, whole), mask), self.type)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        flags = ("contract",)
        return self.builder.fadd(self.builder.fmul(a, b, flags=flags), c, flags=flags)

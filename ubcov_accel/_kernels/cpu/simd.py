"""Explicit SIMD for numba: vectors of eight float64 lanes, and tiles of eight such vectors.

LLVM maps them onto the registers that the machine has. Unlike automatic vectorisation, this needs
no `fastmath` (which may drop NaN), fixes the order of every sum, and leaves no scalar remainder
loop to dominate small blocks. `+`, `-` and `*` broadcast numbers, vectors and tiles.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = _DOUBLES([0.0] * LANES)

Rows = list[Any]  # the LLVM vectors of a value: one for a vector, eight for a tile


class Lanes(types.Type):
    """The numba type of a vector (one row) or a tile (eight)."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        super().__init__(f"Lanes({rows})")


VECTOR, TILE = Lanes(1), Lanes(LANES)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_DOUBLES, kind.rows))


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(lanes))


def _splat(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _I32(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(_I64, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", lanes, _splat(builder, count))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _muladd(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, "llvm.fmuladd.v8f64", _DOUBLES, a, b, c)


def _lowered(emit: Callable[..., Any]) -> Any:
    """Numba's form of `emit(builder, *args)`, which takes and returns `Lanes` as `Rows`."""

    def unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value)
        if isinstance(kind, types.Integer):
            return context.cast(builder, value, kind, types.int64)
        if isinstance(kind, types.Float):
            return [_splat(builder, value)]
        if isinstance(kind, Lanes):
            return cgutils.unpack_tuple(builder, value, kind.rows)
        items = cgutils.unpack_tuple(builder, value, len(kind))
        return [unpack(context, builder, *pair) for pair in zip(kind, items, strict=True)]

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        result = emit(builder, *(unpack(context, builder, *pair) for pair in pairs))
        if signature.return_type == types.none:
            return context.get_dummy_value()
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return lower


def _widest(*kinds: Any) -> Lanes:
    return TILE if TILE in kinds else VECTOR


def _lanewise(emit: Callable[..., Any]) -> Any:
    def rows(builder: Any, *args: Rows) -> Rows:
        height = max(map(len, args))
        return [emit(builder, *(arg[r % len(arg)] for arg in args)) for r in range(height)]

    return _lowered(rows)


def _define_operator(function: Any, emit: Any) -> None:
    def result(a: Any, b: Any) -> Lanes | None:
        return _widest(a, b) if isinstance(a, Lanes) else None

    type_callable(function)(lambda context: result)
    for other in (Lanes, types.float64):
        lower_builtin(function, Lanes, other)(_lanewise(emit))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)


@intrinsic
def muladd(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the machine can."""
    return _widest(a, b, c)(a, b, c), _lanewise(_muladd)


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """A vector with `number` in every lane."""
    return VECTOR(types.float64), _lowered(lambda builder, rows: rows)


@intrinsic
def keep(_: Any, x: Any, count: Any) -> Any:
    """`x` with zeros after its first `count` lanes."""

    def emit(builder: Any, rows: Rows, count: Any) -> Rows:
        mask = _mask(builder, count)
        return [builder.select(mask, row, _ZEROS) for row in rows]

    return x(x, count), _lowered(emit)


def _lane_splats(builder: Any, vector: Rows) -> Rows:
    return [_shuffle(builder, vector[0], vector[0], [r] * LANES) for r in range(LANES)]


@intrinsic
def spread(_: Any, vector: Any) -> Any:
    """The tile whose row r is filled with lane r of `vector`."""
    return TILE(vector), _lowered(_lane_splats)


@intrinsic
def first_column(_: Any, tile: Any) -> Any:
    """The vector of each row's first lane."""

    def emit(builder: Any, rows: Rows) -> Rows:
        vector = _ZEROS
        for r, row in enumerate(rows):
            vector = builder.insert_element(vector, builder.extract_element(row, _I32(0)), _I32(r))
        return [vector]

    return VECTOR(tile), _lowered(emit)


@intrinsic
def column_sums(_: Any, tile: Any, count: Any) -> Any:
    """The sum of a tile's first `count` rows."""

    def add(builder: Any, rows: Rows) -> Any:
        while len(rows) > 1:
            rows = [builder.fadd(a, b) for a, b in zip(rows[::2], rows[1::2], strict=True)]
        return rows[0]

    def emit(builder: Any, rows: Rows, count: Any) -> Rows:
        slot = cgutils.alloca_once_value(builder, add(builder, rows))
        with builder.if_then(builder.icmp_signed("<", count, _I64(LANES)), likely=False):
            live = (builder.icmp_signed(">", count, _I64(r)) for r in range(LANES))
            kept = [builder.select(*pair, _ZEROS) for pair in zip(live, rows, strict=True)]
            builder.store(add(builder, kept), slot)
        return [builder.load(slot)]

    return VECTOR(tile, count), _lowered(emit)


def _exchange(builder: Any, a: Any, b: Any, bit: int) -> tuple[Any, Any]:
    """Swap the lanes of `a` whose index has `bit` with the lanes of `b` whose index lacks it."""
    low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
    return _shuffle(builder, a, b, low), _shuffle(builder, a, b, [lane + bit for lane in low])


@intrinsic
def transpose(_: Any, tile: Any) -> Any:
    """The tile with rows and lanes exchanged."""

    def emit(builder: Any, rows: Rows) -> Rows:
        for bit in (1, 2, 4):
            for r in (r for r in range(LANES) if not r & bit):
                rows[r], rows[r + bit] = _exchange(builder, rows[r], rows[r + bit], bit)
        return rows

    return TILE(tile), _lowered(emit)


@intrinsic
def row_sums(_: Any, tile: Any) -> Any:
    """The vector of each row's sum."""

    def emit(builder: Any, rows: Rows) -> Rows:
        for bit in (1, 2, 4):
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [builder.fadd(*_exchange(builder, a, b, bit)) for a, b in pairs]
        return rows

    return VECTOR(tile), _lowered(emit)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of a vector's lanes."""

    def emit(builder: Any, rows: Rows) -> Any:
        x = rows[0]
        for half in (4, 2, 1):
            halves = (_shuffle(builder, x, x, list(range(at, at + half))) for at in (0, half))
            x = builder.fadd(*halves)
        return builder.extract_element(x, _I32(0))

    return types.float64(vector), _lowered(emit)


@intrinsic
def eight(_: Any, start: Any, stop: Any) -> Any:
    """The eight indices from `start`. Those from `stop` on repeat the last one before it."""

    def emit(builder: Any, start: Any, stop: Any) -> list[Any]:
        last = builder.sub(stop, _I64(1))
        steps = (builder.add(start, _I64(r)) for r in range(LANES))
        return [builder.select(builder.icmp_signed("<", i, last), i, last) for i in steps]

    return types.UniTuple(types.int64, LANES)(start, stop), _lowered(emit)


def _pointers(builder: Any, array: Any, index: list[Any]) -> list[Any]:
    """Where each row of `array[index]` starts. The last axis must have unit stride."""
    *outer, column = index
    addresses = [builder.ptrtoint(array.data, _I64)]
    for i, stride in zip(outer, cgutils.unpack_tuple(builder, array.strides), strict=False):
        steps = [builder.mul(each, stride) for each in (i if isinstance(i, list) else [i])]
        addresses = [builder.add(address, step) for address in addresses for step in steps]
    starts = (builder.gep(builder.inttoptr(at, array.data.type), [column]) for at in addresses)
    vector = ir.VectorType(array.data.type.pointee, LANES)
    return [builder.bitcast(start, vector.as_pointer()) for start in starts]


def _whole_or_part(builder: Any, count: Any, emit: Callable[[Any], None]) -> None:
    """Emit a move of `count` lanes. `emit` takes the mask."""
    if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]:
        emit(_mask(builder, count))
        return
    # Elsewhere masks cost time, and LLVM drops one that is known to be full.
    with builder.if_else(builder.icmp_signed(">=", count, _I64(LANES)), True) as (whole, part):
        with whole:
            emit(_mask(builder, _I64(LANES)))
        with part:
            emit(_mask(builder, count))


@intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to eight of the `count` floats that start at `array[index]`, padded with zeros.

    A tuple of eight in place of one of the leading indices gives a tile.
    """
    single = array.dtype == types.float32
    vector = ir.VectorType(ir.FloatType(), LANES) if single else _DOUBLES
    name = f"llvm.masked.load.v8f{array.dtype.bitwidth}.p0"

    def emit(builder: Any, array: Any, index: list[Any], count: Any) -> Rows:
        pointers = _pointers(builder, array, index)
        slots = [cgutils.alloca_once(builder, vector) for _ in pointers]

        def move(mask: Any) -> None:
            for at, slot in zip(pointers, slots, strict=True):
                builder.store(_call(builder, name, vector, at, _I32(1), mask, vector(None)), slot)

        _whole_or_part(builder, count, move)
        rows = [builder.load(slot) for slot in slots]
        return [builder.fpext(row, _DOUBLES) for row in rows] if single else rows

    tiled = any(isinstance(i, types.BaseTuple) for i in index)
    return (TILE if tiled else VECTOR)(array, index, count), _lowered(emit)


@intrinsic
def store(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Write up to eight of `count` lanes to a float64 array, where `load` would read them."""

    def emit(builder: Any, array: Any, index: list[Any], count: Any, rows: Rows) -> None:
        (at,) = _pointers(builder, array, index)
        call = functools.partial(_call, builder, "llvm.masked.store.v8f64.p0", ir.VoidType())
        _whole_or_part(builder, count, lambda mask: call(rows[0], at, _I32(1), mask))

    return types.none(array, index, count, vector), _lowered(emit)


@intrinsic
def take(_: Any, array: Any, indices: Any) -> Any:
    """The tuple of a contiguous vector's entries at eight indices."""

    def emit(builder: Any, array: Any, indices: list[Any]) -> list[Any]:
        return [builder.sext(builder.load(builder.gep(array.data, [i])), _I64) for i in indices]

    return types.UniTuple(types.int64, LANES)(array, indices), _lowered(emit)


@intrinsic
def row(_: Any, tile: Any, r: Any) -> Any:
    """Row r of a tile. Free once LLVM has unrolled the loop over r."""

    def emit(builder: Any, rows: Rows, r: Any) -> Rows:
        result = rows[0]
        for i in range(1, LANES):
            result = builder.select(builder.icmp_signed("==", r, _I64(i)), rows[i], result)
        return [result]

    return VECTOR(tile, r), _lowered(emit)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch what `load` would read. The index may lie outside the array."""

    def emit(builder: Any, array: Any, index: list[Any]) -> None:
        for pointer in _pointers(builder, array, index):
            address = builder.bitcast(pointer, cgutils.voidptr_t)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.none(array, index), _lowered(emit)

"""Tiles of float64 that live in vector registers, for loops that LLVM does not vectorise well.

A tile has a fixed number of rows and columns, both powers of two, and each row is one LLVM vector.
`+`, `-` and `*` broadcast tiles and numbers as NumPy does. Nothing assumes that values are finite,
so NaN survives, and the order of every sum is fixed when it is compiled.
"""

# These extend numba, whose values and types have no annotations.
# mypy: allow-untyped-defs, allow-untyped-calls

import operator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_I32, _I64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_FUSE = ("contract",)  # lets a product and a sum become one instruction, and reorders nothing
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")

# The float64 values that fit in one of the target's registers. NEON and SSE2 hold two.
LANES = 8 if "+avx512f" in _FEATURES else 4 if {"+avx", "+avx2"} & {*_FEATURES} else 2


class RegisterTile(types.Type):
    """The numba type of a tile."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns
        super().__init__(f"RegisterTile({rows}, {columns})")


@register_model(RegisterTile)
class _RegisterTileModel(models.PrimitiveModel):
    def __init__(self, manager: object, tile: RegisterTile) -> None:
        row = ir.VectorType(_DOUBLE, tile.columns)
        super().__init__(manager, tile, ir.ArrayType(row, tile.rows))


def _lowered(emit):
    """Wrap `emit(builder, *args)` for numba. It gets each tile or float as a list of vectors."""

    def unpack(context, builder, kind, value):
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value)
        if isinstance(kind, types.Integer):
            return context.cast(builder, value, kind, types.int64)
        if isinstance(kind, types.Float):
            return [builder.insert_element(ir.VectorType(_DOUBLE, 1)(None), value, _I32(0))]
        if isinstance(kind, types.CPointer):
            return [value]
        items = cgutils.unpack_tuple(builder, value)
        if isinstance(kind, RegisterTile) or isinstance(kind[0], types.CPointer):
            return items
        return [unpack(context, builder, *pair) for pair in zip(kind, items, strict=True)]

    def lower(context, builder, signature, args):
        pairs = zip(signature.args, args, strict=True)
        result = emit(builder, *(unpack(context, builder, *pair) for pair in pairs))
        if signature.return_type == types.none:
            return context.get_dummy_value()
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return lower


def _call(builder, name, result, *args):
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _shuffle(builder, a, b, lanes):
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _broadcast(*kinds):
    tiles = [kind for kind in kinds if isinstance(kind, RegisterTile)]
    return (
        RegisterTile(max(t.rows for t in tiles), max(t.columns for t in tiles)) if tiles else None
    )


def _elementwise(instruction):
    def emit(builder, *tiles):
        height, width = max(map(len, tiles)), max(tile[0].type.count for tile in tiles)

        def wide(row):
            return row if row.type.count == width else _shuffle(builder, row, row, [0] * width)

        pairs = ([wide(tile[r % len(tile)]) for tile in tiles] for r in range(height))
        return [instruction(builder, *pair, flags=_FUSE) for pair in pairs]

    return _lowered(emit)


for _function, _emit in (
    (operator.add, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
):
    type_callable(_function)(lambda context: lambda a, b: _broadcast(a, b))
    for _other in RegisterTile, types.float64:
        lower_builtin(_function, RegisterTile, _other)(_elementwise(_emit))


@intrinsic(prefer_literal=True)
def zeros(_, rows, columns):
    """A tile of zeros."""
    tile = RegisterTile(rows.literal_value, columns.literal_value)
    row = ir.VectorType(_DOUBLE, tile.columns)(None)
    return tile(rows, columns), _lowered(lambda builder, *_: [row] * tile.rows)


@intrinsic
def row(_, tile, r):
    """Row r of a tile. It is free once LLVM has unrolled the loop over r, as is `with_row`."""

    def emit(builder, rows, r):
        result = rows[0]
        for i in range(1, len(rows)):
            result = builder.select(builder.icmp_signed("==", r, _I64(i)), rows[i], result)
        return [result]

    return RegisterTile(1, tile.columns)(tile, r), _lowered(emit)


@intrinsic
def with_row(_, tile, r, values):
    """The tile with `values` as its row r."""

    def emit(builder, rows, r, new):
        chosen = (builder.icmp_signed("==", r, _I64(i)) for i in range(len(rows)))
        return [builder.select(here, new[0], old) for here, old in zip(chosen, rows, strict=True)]

    return tile(tile, r, values), _lowered(emit)


def _squared_up(builder, rows):
    """Lay the lower rows of a tall tile beside the upper ones, so that it is a row of squares."""
    width = rows[0].type.count
    while len(rows) > width:
        tops = (r for r in range(len(rows)) if not r & width)
        lanes = range(2 * rows[0].type.count)
        rows = [_shuffle(builder, rows[r], rows[r + width], lanes) for r in tops]
    return rows


def _exchange(builder, a, b, bit):
    """Swap the lanes of `a` whose index has `bit` with the lanes of `b` whose index lacks it."""
    width = a.type.count
    low = [width + lane - bit if lane & bit else lane for lane in range(width)]
    return _shuffle(builder, a, b, low), _shuffle(builder, a, b, [lane + bit for lane in low])


@intrinsic
def transpose_tile(_, tile):
    """The transpose of a tile that has at least as many rows as columns."""

    def emit(builder, rows):
        rows = _squared_up(builder, rows)
        for bit in (bit for bit in (1, 2, 4) if bit < len(rows)):
            for r in (r for r in range(len(rows)) if not r & bit):
                rows[r], rows[r + bit] = _exchange(builder, rows[r], rows[r + bit], bit)
        return rows

    return RegisterTile(tile.columns, tile.rows)(tile), _lowered(emit)


@intrinsic
def row_sums(_, tile):
    """Each row's sum, side by side in one row."""

    def emit(builder, rows):
        while (width := rows[0].type.count) > len(rows):
            halves = range(width // 2), range(width // 2, width)
            parts = ([_shuffle(builder, x, x, half) for half in halves] for x in rows)
            rows = [builder.fadd(*pair, flags=_FUSE) for pair in parts]
        rows = _squared_up(builder, rows)
        for bit in (bit for bit in (1, 2, 4) if bit < width):
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [builder.fadd(*_exchange(builder, a, b, bit)) for a, b in pairs]
        return rows

    return RegisterTile(1, tile.rows)(tile), _lowered(emit)


def _address(builder, array, index):
    strides = cgutils.unpack_tuple(builder, array.strides)
    address = array.data
    for i, stride in zip(index, strides, strict=False):
        byte = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [builder.mul(i, stride)])
        address = builder.bitcast(byte, array.data.type)
    return address


@intrinsic
def pointer(_, array, index):
    """A pointer to `array[index]`, whose last axis has unit stride. Its indices are not checked."""
    return types.CPointer(array.dtype)(array, index), _lowered(_address)


@intrinsic(prefer_literal=True)
def row_pointers(_, X, index, count):
    """Pointers to `X[b, i, j]` and the rows below, `count` in all. Past the last row it repeats."""

    def emit(builder, X, index, _):
        (b, i, j), last = index, builder.sub(builder.extract_value(X.shape, 1), _I64(1))
        rows = (builder.add(i, _I64(r)) for r in range(count.literal_value))
        rows = (builder.select(builder.icmp_signed("<", r, last), r, last) for r in rows)
        return [_address(builder, X, (b, r, j)) for r in rows]

    result = types.UniTuple(types.CPointer(X.dtype), count.literal_value)
    return result(X, index, count), _lowered(emit)


def _vector_at(builder, start, j, width):
    kind = ir.VectorType(start.type.pointee, width)
    return builder.bitcast(builder.gep(start, [j]), kind.as_pointer())


@intrinsic(prefer_literal=True)
def load_tile(_, pointers, j, columns):
    """The tile of float32 or float64 from element j, with a row for each pointer."""
    height = len(pointers) if isinstance(pointers, types.UniTuple) else 1
    tile = RegisterTile(height, columns.literal_value)

    def emit(builder, starts, j, _):
        rows = (builder.load(_vector_at(builder, at, j, tile.columns), align=4) for at in starts)
        wide = ir.VectorType(_DOUBLE, tile.columns)
        return [x if x.type == wide else builder.fpext(x, wide) for x in rows]

    return tile(pointers, j, columns), _lowered(emit)


@intrinsic
def store_tile(_, start, j, values):
    """Write a tile of one row from element j."""

    def emit(builder, start, j, rows):
        builder.store(rows[0], _vector_at(builder, start[0], j, values.columns), align=8)

    return types.none(start, j, values), _lowered(emit)


def _first(builder, count, width):
    counts = builder.insert_element(ir.VectorType(_I64, 1)(None), count, _I32(0))
    lanes = ir.VectorType(_I64, width)(list(range(width)))
    return builder.icmp_signed("<", lanes, _shuffle(builder, counts, counts, [0] * width))


@intrinsic
def keep_first(_, count, values):
    """A tile of one row, with zeros after its first `count` columns."""

    def emit(builder, count, rows):
        return [builder.select(_first(builder, count, values.columns), rows[0], rows[0].type(None))]

    return values(count, values), _lowered(emit)


@intrinsic
def store_first(_, start, count, values):
    """Write at most `count` columns of a tile of one row."""
    width = values.columns

    def emit(builder, start, count, rows):
        at = _vector_at(builder, start[0], _I64(0), width)
        # Some processors take tens of cycles for a masked store, even if the mask is full.
        with builder.if_else(builder.icmp_signed(">=", count, _I64(width)), True) as (whole, part):
            with whole:
                builder.store(rows[0], at, align=8)
            with part:
                name, mask = f"llvm.masked.store.v{width}f64.p0", _first(builder, count, width)
                _call(builder, name, ir.VoidType(), rows[0], at, _I32(8), mask)

    return types.none(start, count, values), _lowered(emit)


@intrinsic(prefer_literal=True)
def load_indices(_, start, j, count):
    """The tuple of the `count` int32 from element j."""

    def emit(builder, start, j, _):
        places = (builder.add(j, _I64(c)) for c in range(count.literal_value))
        return [builder.sext(builder.load(builder.gep(start[0], [at])), _I64) for at in places]

    return types.UniTuple(types.int64, count.literal_value)(start, j, count), _lowered(emit)


@intrinsic
def add_rows(_, start, j, tile):
    """Add every row of the tile to the elements from j."""

    def emit(builder, start, j, rows):
        at = _vector_at(builder, start[0], j, tile.columns)
        while len(rows) > 1:  # in pairs, which shortens the chain of additions
            rows = [builder.fadd(*pair) for pair in zip(rows[::2], rows[1::2], strict=True)]
        builder.store(builder.fadd(builder.load(at, align=8), rows[0]), at, align=8)

    return types.none(start, j, tile), _lowered(emit)


@intrinsic
def prefetch(_, pointers, j):
    """Start to fetch element j of each pointer. It may lie outside the array."""

    def emit(builder, starts, j):
        for start in starts:
            address = builder.bitcast(builder.gep(start, [j]), cgutils.voidptr_t)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.none(pointers, j), _lowered(emit)


@intrinsic
def accumulate(_, total, term):
    """`total + term` for numbers, as a sum that LLVM may split among lanes to vectorise a loop."""

    def lower(context, builder, signature, args):
        return builder.fadd(*args, flags=("reassoc", *_FUSE))

    return types.float64(types.float64, types.float64), lower

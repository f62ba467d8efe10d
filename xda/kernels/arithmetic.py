"""Fast arithmetic for use inside kernels, in an order that is written here and never changes.

Without fast-math the compiler neither fuses a multiplication with an addition nor vectorises a sum.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8  # numbers in a vector
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ROW = types.Array(types.float64, 1, "C")


def emit_multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c of numbers or VECTORs, rounded once if the processor can do that."""
    name = f"llvm.fmuladd.v{WIDTH}f64" if a.type == VECTOR else "llvm.fmuladd.f64"
    shape = ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), [a, b, c])


@intrinsic
def _multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_multiply_add(builder, *arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


multiply_add: Any = _multiply_add  # a b + c


def _emit_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The sum of one row, or of the product of two: WIDTH running sums, halved, then the rest."""
    rows = [context.make_array(_ROW)(context, builder, value) for value in arguments]
    size = rows[0].nitems

    def accumulate(running: Any, start: Any, stop: Any, step: int) -> None:
        with cgutils.for_range_slice(builder, start, stop, size.type(step)) as (index, _):
            places = (builder.bitcast(builder.gep(r.data, [index]), running.type) for r in rows)
            terms, before = [builder.load(at, align=8) for at in places], builder.load(running)
            if len(terms) == 2:
                builder.store(emit_multiply_add(builder, *terms, before), running)  # type: ignore[call-arg]
            else:
                builder.store(builder.fadd(terms[0], before), running)

    whole = builder.and_(size, size.type(-WIDTH))
    running = cgutils.alloca_once_value(builder, VECTOR(None))
    accumulate(running, size.type(0), whole, WIDTH)
    sums, order = builder.load(running), ir.VectorType(ir.IntType(32), WIDTH)
    for half in (4, 2, 1):
        partners = order([lane ^ half for lane in range(WIDTH)])
        sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
    running = cgutils.alloca_once_value(builder, builder.extract_element(sums, ir.IntType(32)(0)))
    accumulate(running, whole, size, 1)
    return builder.load(running)


@intrinsic
def _total(typing: Any, x: Any) -> Any:
    return types.float64(_ROW), _emit_sum


@intrinsic
def _dot(typing: Any, x: Any, y: Any) -> Any:
    return types.float64(_ROW, _ROW), _emit_sum


total: Any = _total  # of a contiguous float64 row
dot: Any = _dot  # of two such rows, of one length

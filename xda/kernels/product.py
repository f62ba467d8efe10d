"""Products of small matrices, in 8 x 8 blocks that stay in vector registers.

At ensemble sizes BLAS spends much of its time packing operands, and cannot skip the half of a
product that is known to be symmetric. The block is written in LLVM's portable vector types, since
the compiler does not find this register layout from plain loops.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xda.kernels.arithmetic import VECTOR, WIDTH, emit_multiply_add
from xda.kernels.compiling import kernel

BLOCK = WIDTH

_SHUFFLE = ir.VectorType(ir.IntType(32), BLOCK)
_MATRIX = types.float64[:, ::1]


class _Matrix:
    """Emits loads and stores on a C-contiguous float64 matrix."""

    def __init__(self, context: Any, builder: Any, value: Any) -> None:
        array = context.make_array(_MATRIX)(context, builder, value)
        self._builder, self._data = builder, array.data
        self._width = builder.extract_value(array.shape, 1)

    def _address(self, row: Any, column: Any, down: int = 0, right: int = 0) -> Any:
        add = self._builder.add
        start = self._builder.mul(add(row, row.type(down)), self._width)
        return self._builder.gep(self._data, [add(add(start, column), column.type(right))])

    def _vector_address(self, row: Any, column: Any, down: int) -> Any:
        return self._builder.bitcast(self._address(row, column, down), VECTOR.as_pointer())

    def load(self, row: Any, column: Any, down: int = 0) -> Any:
        return self._builder.load(self._vector_address(row, column, down), align=8)

    def broadcast(self, row: Any, column: Any, right: int) -> Any:
        scalar = self._builder.load(self._address(row, column, right=right))
        vector = self._builder.insert_element(VECTOR(None), scalar, ir.IntType(32)(0))
        return self._builder.shuffle_vector(vector, vector, _SHUFFLE(None))

    def store(self, vectors: list[Any], row: Any, column: Any) -> None:
        for down, vector in enumerate(vectors):
            self._builder.store(vector, self._vector_address(row, column, down), align=8)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Three rounds of interleaving the top half with the bottom half transpose eight vectors."""
    halves = _SHUFFLE([0, 8, 1, 9, 2, 10, 3, 11]), _SHUFFLE([4, 12, 5, 13, 6, 14, 7, 15])
    for _ in range(3):
        rows = [builder.shuffle_vector(rows[r], rows[r + 4], h) for r in range(4) for h in halves]
    return rows


def _emit_block(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    A, B, C = (_Matrix(context, builder, value) for value in arguments[:3])
    i, j, depth, add, mirror = arguments[3:]
    sums = [cgutils.alloca_once_value(builder, VECTOR(None)) for _ in range(BLOCK)]
    with builder.if_then(add):
        for r, total in enumerate(sums):
            builder.store(C.load(i, j, down=r), total)

    # Without AVX-512 the registers hold only half of the sums at a time.
    rows_at_once = BLOCK if "+avx512f" in context.codegen().magic_tuple()[2] else BLOCK // 2
    for top in range(0, BLOCK, rows_at_once):
        with cgutils.for_range(builder, depth) as loop:
            b = B.load(loop.index, j)
            for r in range(top, top + rows_at_once):
                a = A.broadcast(loop.index, i, right=r)
                builder.store(emit_multiply_add(builder, a, b, builder.load(sums[r])), sums[r])

    rows = [builder.load(total) for total in sums]
    C.store(rows, i, j)
    with builder.if_then(mirror):
        C.store(_transposed(builder, rows), j, i)
    return context.get_dummy_value()


@intrinsic
def _block(
    typing: Any, A: Any, B: Any, C: Any, i: Any, j: Any, depth: Any, add: Any, mirror: Any
) -> Any:
    """Set or add to the block of C = A[:depth]' B[:depth] at (i, j); mirror it to (j, i)."""
    index, flag = types.intp, types.boolean
    return types.void(_MATRIX, _MATRIX, _MATRIX, index, index, index, flag, flag), _emit_block


@kernel(signature="void(f8[:, ::1], f8[:, ::1], f8[:, ::1], intp, boolean, boolean)")
def product(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, depth: int, symmetric: bool, add: bool
) -> None:
    """C (m, n) = A[:depth, :m]' B[:depth, :n], added to C if `add`.

    m and n are multiples of BLOCK, and C is neither A nor B. If the result is `symmetric`, only
    its upper blocks are computed, and the lower ones are copied from them.
    """
    for i in range(0, C.shape[0], BLOCK):
        for j in range(i if symmetric else 0, C.shape[1], BLOCK):
            _block(A, B, C, i, j, depth, add, symmetric and i != j)  # type: ignore[call-arg]


@kernel
def padded(size: int) -> int:
    """The first multiple of BLOCK that holds `size`."""
    return (size + BLOCK - 1) // BLOCK * BLOCK


@kernel(signature="f8[:, :, ::1](intp, intp, intp)")
def matrices(count: int, rows: int, columns: int) -> np.ndarray:
    """Uninitialised (count, rows, columns), aligned so that no vector straddles cache lines."""
    size = count * rows * columns
    memory = np.empty(size + BLOCK)
    start = -(np.intp(memory.ctypes.data) // 8) % BLOCK
    return memory[start : start + size].reshape((count, rows, columns))

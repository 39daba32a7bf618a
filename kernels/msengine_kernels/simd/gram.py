"""Weighted cross products of columns whose rows lie in the lanes.

The matrix is summed in tiles of 3 by 4 entries. With four rows to a vector, the sums of a tile fit
in the registers of most processors, and each value that is loaded serves several of them.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from msengine_kernels.compiling import Floats, helper
from msengine_kernels.simd.lanes import LANES, fused, load, prefetch, row_pointer, spread, store

_HEIGHT = 3
_WIDTH = 4
_DEPTH = 4  # rows to a vector


class GramSums(NamedTuple):
    """A lower triangle on its way, and room to add to it."""

    partial: Floats  # (columns + _HEIGHT, columns + _WIDTH, _DEPTH)
    weighted: Floats  # (chunks, _HEIGHT, LANES)


@intrinsic
def _add_tile(_: Any, partial: Any, weighted: Any, x: Any, where: Any) -> Any:
    """partial[j + a, k + b] += Σ_c weighted[c, a] x[first + c, min(k + b, last)] over c < count.

    where : (j, k, last, first, count)
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        j, k, last, first, count = cgutils.unpack_tuple(builder, values[3])
        index_type = types.UniTuple(types.intp, 3)
        number = cgutils.intp_t

        def pointer(argument: int, *index: Any) -> Any:
            place = [values[argument], context.make_tuple(builder, index_type, index)]
            kinds = types.none(signature.args[argument], index_type)
            return row_pointer(context, builder, kinds, place, _DEPTH)

        wanted = [builder.add(k, number(b)) for b in range(_WIDTH)]
        columns = [builder.select(builder.icmp_signed("<", c, last), c, last) for c in wanted]
        zero = ir.VectorType(ir.DoubleType(), _DEPTH)(None)
        sums = {
            (a, b): cgutils.alloca_once_value(builder, zero)
            for a in range(_HEIGHT)
            for b in range(_WIDTH)
        }
        with cgutils.for_range(builder, count) as loop:
            chunk = builder.add(first, loop.index)
            for lane in map(number, range(0, LANES, _DEPTH)):
                left = [
                    builder.load(pointer(1, loop.index, number(a), lane), align=1)
                    for a in range(_HEIGHT)
                ]
                for b, column in enumerate(columns):
                    right = builder.load(pointer(2, chunk, column, lane), align=1)
                    for a in range(_HEIGHT):
                        so_far = builder.load(sums[a, b])
                        builder.store(fused(builder, left[a], right, so_far), sums[a, b])
        for (a, b), summed in sums.items():
            home = pointer(0, builder.add(j, number(a)), wanted[b], number(0))
            added = builder.fadd(builder.load(home, align=1), builder.load(summed))
            builder.store(added, home, align=1)

    return types.none(partial, weighted, x, types.UniTuple(types.intp, 5)), generate


@helper
def new_gram(columns: int, chunks: int) -> GramSums:
    """To which up to so many chunks can be added at a time."""
    return GramSums(
        np.zeros((columns + _HEIGHT, columns + _WIDTH, _DEPTH)), np.empty((chunks, _HEIGHT, LANES))
    )


@helper
def add_to_gram(sums: GramSums, x: Floats, first: int, count: int, weights: Floats) -> None:
    """Add Σ w x x' over `count` chunks of x (any, columns, LANES) from `first`.

    w : `weights` (count, LANES).
    """
    last = x.shape[1] - 1
    # If one band of tiles is lower than the others, let it be the first, which has fewest.
    for end in range(last % _HEIGHT + 1, last + 2, _HEIGHT):
        j = max(end - _HEIGHT, 0)
        for c in range(count):
            for a in range(_HEIGHT):
                column = min(j + a, last)
                weighted = load(x, (first + c, column)) * load(weights, c)
                store(sums.weighted, (c, a), weighted if j + a < end else spread(0.0))
                # The next chunks arrive from memory while these are multiplied.
                prefetch(x, (min(first + count + c, len(x) - 1), column, 0))
                prefetch(x, (min(first + count + c, len(x) - 1), column, LANES // 2))
        for k in range(0, end, _WIDTH):
            _add_tile(sums.partial, sums.weighted, x, (j, k, last, first, count))


@helper
def write_gram(sums: GramSums, out: Floats) -> None:
    """Fill both triangles of out (columns, columns)."""
    for j in range(out.shape[0]):
        for k in range(j + 1):
            entry = 0.0
            for part in range(_DEPTH):
                entry += sums.partial[j, k, part]
            out[j, k] = out[k, j] = entry

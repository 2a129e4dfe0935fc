"""Powers of two that free a linear program from the units in which it was written.

The data say two things about sizes. A *demand* is what a row forces on its continuous columns, such
as a load or a least output. A *cap* is what a bound allows. A big M and an unused bound are caps
and never demands. So sizes spread from the demands along the rows, and a cap counts only where it
is near. No step compares numbers of different units.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..runtime.compiled import Bools, Floats, Ints
from ..runtime.lean import in_place, inner
from ..runtime.tolerances import SUM_ROUNDING

if TYPE_CHECKING:
    from .linear_program import LinearProgram

_NEAR = 256.0  # a cap within this factor of the size that the rows suggest is the size
_FAINT = 1e-6  # of the caps in its row; a few such demands are noise, and many mean loose caps
_SAMPLE = 15  # rows of a column, for a median
_SMOOTHINGS = 2
_WIDEST = 200  # binary digits


def scales_of(program: "LinearProgram") -> tuple[Floats, Floats]:
    """(row, column): row i is multiplied by ``row[i]``, and ``x = column * x_scaled``.

    Integer columns keep 1. Mark the controls as such, or their big Ms count as sizes.
    """
    matrix, (rows, columns) = program.matrix, program.matrix.shape
    sizes = np.zeros(rows + columns)
    _find_sizes(
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        np.ascontiguousarray(matrix.data, float),
        np.concatenate([program.row_lower, program.lower], dtype=float),
        np.concatenate([program.row_upper, program.upper], dtype=float),
        np.concatenate([np.zeros(rows, bool), program.is_integer]),
        sizes,
        np.zeros((3, rows + columns)),
        np.zeros((3, rows + columns + 2), np.int64),
        np.empty(2 * len(matrix.data), np.int64),
        np.empty(2 * len(matrix.data)),
    )
    powers = np.exp2(np.rint(np.log2(sizes)).clip(-_WIDEST, _WIDEST))
    return 1 / powers[:rows], powers[rows:]


@in_place
def _find_sizes(
    starts: Ints,
    columns: Ints,
    entries: Floats,
    lower: Floats,
    upper: Floats,
    is_integer: Bools,
    size: Floats,
    floats: Floats,
    ints: Ints,
    neighbour: Ints,
    weight: Floats,
) -> None:
    """The nodes are the rows and then the columns. A `size` of zero is not known yet."""
    rows, nodes = len(starts) - 1, len(size)
    demand, cap, scratch = floats[0], floats[1], floats[2]
    first, queue, is_queued = ints[0], ints[1], ints[2]
    _link(starts, columns, entries, is_integer, first, neighbour, weight)
    _read_rows(starts, columns, entries, lower, upper, is_integer, first, demand, scratch)
    for node in range(rows, nodes):
        cap[node] = max(abs(lower[node]), abs(upper[node])) or np.inf
    faint = balances = 0
    for row in range(rows):
        cap[row] = np.inf
        for link in range(first[row], first[row + 1]):
            if lower[neighbour[link]] < upper[neighbour[link]]:
                cap[row] = min(cap[row], weight[link] * cap[neighbour[link]])
        if first[row] < first[row + 1]:
            faint += 0 < demand[row] < _FAINT * cap[row] < np.inf
            balances += demand[row] > 0 or upper[row] - lower[row] < np.inf
    for row in range(rows):
        if 4 * faint <= balances and demand[row] < _FAINT * cap[row] < np.inf:
            demand[row] = 0.0
        limit = _limit(starts, columns, entries, lower, upper, is_integer, row)
        if limit > 0 and (cap[row] == np.inf or limit > SUM_ROUNDING * cap[row]):
            cap[row] = min(cap[row], limit)

    # What no demand reaches starts from its caps, and else from anywhere.
    for source in range(3):
        head = tail = 0
        for row in range(rows):
            seed = (demand[row], cap[row], 1.0)[source]
            if not is_queued[row] and 0 < seed < np.inf:
                size[row], is_queued[row], queue[tail] = seed, 1, row
                tail += 1
            while head < tail and (source == 2 or row == rows - 1):
                node, head = queue[head], head + 1
                size[node] = _size(node, rows, first, neighbour, weight, size, cap, scratch)
                for link in range(first[node], first[node + 1]):
                    if not is_queued[neighbour[link]]:
                        is_queued[neighbour[link]], queue[tail] = 1, neighbour[link]
                        tail += 1
    for step in range(_SMOOTHINGS * nodes + rows):
        node = step % nodes
        if is_integer[node]:
            size[node] = 1.0
        elif first[node] < first[node + 1]:
            size[node] = demand[node]
            size[node] = _size(node, rows, first, neighbour, weight, size, cap, scratch)
        elif node >= rows:
            size[node] = cap[node] if cap[node] < np.inf else 1.0
        else:
            largest = 0.0
            for entry in range(starts[node], starts[node + 1]):
                largest = max(largest, abs(entries[entry]))
            size[node] = largest or 1.0


@inner
def _link(
    starts: Ints,
    columns: Ints,
    entries: Floats,
    is_integer: Bools,
    first: Ints,
    neighbour: Ints,
    weight: Floats,
) -> None:
    """The graph of the rows and the continuous columns, in compressed form."""
    rows = len(starts) - 1
    for is_filling in range(2):
        for row in range(rows):
            for entry in range(starts[row], starts[row + 1]):
                column = rows + columns[entry]
                if is_integer[column] or not 0 < abs(entries[entry]) < np.inf:
                    continue
                for node, other in ((row, column), (column, row)):
                    if is_filling:
                        neighbour[first[node + 1]] = other
                        weight[first[node + 1]] = abs(entries[entry])
                    first[node + 2 - is_filling] += 1
        for node in range(1, 0 if is_filling else len(first)):
            first[node] += first[node - 1]


@inner
def _read_rows(
    starts: Ints,
    columns: Ints,
    entries: Floats,
    lower: Floats,
    upper: Floats,
    is_integer: Bools,
    first: Ints,
    demand: Floats,
    nearest: Floats,
) -> None:
    """Find each row's demand. A row with one continuous column also narrows that one's bounds."""
    rows = len(starts) - 1
    for node in range(rows, len(lower)):
        nearest[node] = min(max(0.0, lower[node]), upper[node])
    for row in range(rows):
        least = most = lowest = highest = terms = forced = slope = 0.0
        own = 0
        for entry in range(starts[row], starts[row + 1]):
            column, value = rows + columns[entry], entries[entry]
            if value == 0:
                continue
            if is_integer[column]:
                ends = value * lower[column], value * upper[column]
                centre = value * nearest[column]
                lowest, highest = lowest + min(ends), highest + max(ends)
                # One step from zero, since the bounds of an integer may be unused too.
                least += max(min(ends), centre - abs(value))
                most += min(max(ends), centre + abs(value))
                terms += abs(value)
            else:
                own, slope, forced = column, value, max(forced, abs(value * nearest[column]))
        shortfall = max(lower[row] - least, most - upper[row])
        demand[row] = max(forced, shortfall if SUM_ROUNDING * terms < shortfall < np.inf else 0.0)
        if first[row + 1] - first[row] == 1:
            ends = (lower[row] - highest) / slope, (upper[row] - lowest) / slope
            lower[own], upper[own] = max(lower[own], min(ends)), min(upper[own], max(ends))


@inner
def _limit(
    starts: Ints,
    columns: Ints,
    entries: Floats,
    lower: Floats,
    upper: Floats,
    is_integer: Bools,
    row: int,
) -> float:
    """The largest of a row's finite limits and of its entries on integer columns."""
    largest = 0.0
    for limit in (abs(lower[row]), abs(upper[row])):
        largest = max(largest, limit if limit < np.inf else 0.0)
    for entry in range(starts[row], starts[row + 1]):
        if is_integer[len(starts) - 1 + columns[entry]]:
            largest = max(largest, abs(entries[entry]))
    return largest


@inner
def _size(
    node: int,
    rows: int,
    first: Ints,
    neighbour: Ints,
    weight: Floats,
    size: Floats,
    cap: Floats,
    found: Floats,
) -> float:
    """A row is as large as its largest term. A column takes the median of what its rows suggest."""
    if node < rows:
        known = size[node]
        for link in range(first[node], first[node + 1]):
            known = max(known, weight[link] * size[neighbour[link]])
        largest = known
        for link in range(first[node], first[node + 1]):
            term = weight[link] * cap[neighbour[link]]
            if size[neighbour[link]] == 0 and term <= _NEAR * known:
                largest = max(largest, term)
        return min(max(largest, 1e-100), 1e100)
    count = 0
    for link in range(first[node], first[node + 1]):
        if size[neighbour[link]] > 0:
            found[count] = size[neighbour[link]] / weight[link]
            count += 1
    taken = min(count, _SAMPLE)
    for index in range(taken):
        value, place = found[index * count // taken], index
        while place and found[place - 1] > value:
            found[place], place = found[place - 1], place - 1
        found[place] = value
    median = found[(taken - 1) // 2]
    return cap[node] if cap[node] <= _NEAR * median else median

"""The one number that a linear program carries from each cell to the next.

A row that reads columns on both sides of an edge must remember the part of its sum that lies before
the edge. If those parts of all rows are multiples of one another, as far as continuous columns go,
they are one state: the *store*. That holds for the level of a tank, wherever in the cell it is
taken, for the last output under a ramp limit, and for the running sum of a row over the horizon.
"""

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints, kernel
from ...runtime.lean import inner
from ...runtime.tolerances import ROUNDING

_SHORTEST_SUM = 3  # edges; the sum of integers over fewer takes few values, and stays discrete
_STORE, _FIRST, _STOP, _SEEN = range(4)


@kernel
def trace_store(
    starts: Ints,
    row: Ints,
    column: Ints,
    value: Floats,
    is_continuous: Bools,
    last_cell: Ints,
    weight: Floats,
    kept: Floats,
) -> tuple[int, int]:
    """Rewrite the entries, which are sorted by cell, row and column, in terms of the store.

    The entries of cell i begin at ``starts[i]``. The row ``len(last_cell) + i`` defines the store
    after cell i, as ``kept[i]`` times the store before it plus the entries that are moved to that
    row. Entries of other rows that are multiples of the moved ones get the row -1. In its
    `last_cell`, each original row reads the store with the coefficient `weight`.

    Return two rows whose partial sums are not multiples of each other, or (-1, -1) if one store
    suffices.
    """
    rows = len(last_cell)
    crossing, count = np.empty(rows, np.int64), 0
    own = np.zeros((rows, 4), np.int64)
    for cell in range(len(starts) - 1):
        carried, count = count, 0
        for each in crossing[:carried]:
            own[each, _FIRST] = own[each, _STOP] = 0
            if last_cell[each] > cell:
                crossing[count], count = each, count + 1
        for entry in range(starts[cell], starts[cell + 1]):
            each = row[entry]
            if own[each, _SEEN] != cell + 1:
                own[each, _SEEN], own[each, _FIRST] = cell + 1, entry
            own[each, _STOP] = entry + 1
            if is_continuous[entry] and last_cell[each] > cell and not own[each, _STORE]:
                own[each, _STORE], crossing[count], count = 1, each, count + 1
        if count == 0:
            continue
        leader, takes_integers = crossing[0], True
        size = _leading_entry(own[leader], weight[leader], value, is_continuous)
        largest = abs(weight[leader])
        for entry in range(own[leader, _FIRST], own[leader, _STOP]):
            largest = max(largest, abs(value[entry]) * is_continuous[entry])
        share = weight[leader] / largest
        for each in crossing[1:count]:
            ratio = _leading_entry(own[each], weight[each], value, is_continuous) / size
            pair = own[leader], own[each], ratio, column, value, is_continuous
            if (weight[each] == 0) != (share == 0) or not _are_multiples(*pair, True):
                return leader, each
            takes_integers &= _are_multiples(*pair, False)
            weight[each] = ratio * largest
        kept[cell], weight[leader] = share, largest
        for each in crossing[:count]:
            for entry in range(own[each, _FIRST], own[each, _STOP]):
                if is_continuous[entry] or takes_integers:
                    row[entry] = rows + cell if each == leader else -1
                    value[entry] /= largest
    return -1, -1


@inner
def _leading_entry(own: Ints, weight: float, value: Floats, is_continuous: Bools) -> float:
    if weight == 0:
        for entry in range(own[_FIRST], own[_STOP]):
            if is_continuous[entry]:
                return value[entry]
    return weight


@inner
def _are_multiples(
    one: Ints,
    other: Ints,
    ratio: float,
    column: Ints,
    value: Floats,
    is_continuous: Bools,
    kind: bool,
) -> bool:
    """Whether the entries of two rows in a cell have this `ratio`.

    It compares the continuous entries if `kind` is True, and otherwise the integer entries.
    """
    i, j = one[_FIRST], other[_FIRST]
    while True:
        while i < one[_STOP] and is_continuous[i] != kind:
            i += 1
        while j < other[_STOP] and is_continuous[j] != kind:
            j += 1
        if i == one[_STOP] or j == other[_STOP]:
            return i == one[_STOP] and j == other[_STOP]
        if column[i] != column[j] or abs(value[j] - ratio * value[i]) > ROUNDING * abs(value[j]):
            return False
        i, j = i + 1, j + 1


def sums_to_store(
    row: Ints, column: Ints, value: Floats, spans: tuple[Ints, Ints], is_continuous: Bools
) -> Bools:
    """Choose rows of integers whose running sum becomes the store, in cells that have no store.

    The longest rows are chosen first. As a store, a sum needs no discrete state for each of its
    values, and a cost to go that is flat over many values is one piece.
    """
    first, last = spans
    is_chosen, is_mixed = np.zeros((2, len(first)), bool)
    is_mixed[row[is_continuous]] = True
    candidates = np.flatnonzero(~is_mixed & (last - first >= _SHORTEST_SUM))
    if len(candidates):
        changes = np.bincount(first[is_mixed], minlength=last.max() + 1)
        changes -= np.bincount(last[is_mixed], minlength=last.max() + 1)
        owner = np.where(np.cumsum(changes) > 0, len(first), -1)
        order = candidates[np.argsort((first - last)[candidates], kind="stable")]
        starts = np.searchsorted(row, np.arange(len(first) + 1))
        _choose(order, first, last, starts, column, value, owner, is_chosen)
    return is_chosen


@kernel
def _choose(
    order: Ints,
    first: Ints,
    last: Ints,
    starts: Ints,
    column: Ints,
    value: Floats,
    owner: Ints,
    is_chosen: Bools,
) -> None:
    """Mark each row in `order` whose cells have no store yet, or a multiple of its own sum.

    `owner` is the row whose sum is the store at the end of each cell.
    """
    for each in order:
        rival, length = owner[first[each]], starts[each + 1] - starts[each]
        fits = rival < 0 or (rival < len(first) and starts[rival + 1] - starts[rival] == length)
        for cell in range(first[each], last[each]):
            fits = fits and owner[cell] == rival
        for step in range(length if fits and rival >= 0 else 0):
            i, j = starts[each] + step, starts[rival] + step
            expected = value[j] * value[starts[each]] / value[starts[rival]]
            fits &= column[i] == column[j] and abs(value[i] - expected) <= ROUNDING * abs(expected)
        is_chosen[each] = fits
        for cell in range(first[each], last[each] if fits and rival < 0 else 0):
            owner[cell] = each

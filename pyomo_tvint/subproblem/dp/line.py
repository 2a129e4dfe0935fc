"""Linear costs on scalar levels: their tables, and the solvers that need only one compiled call.

On a thousand cells, Python takes as long to choose a method as the method takes to run.
"""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints, kernel
from ...runtime.lean import in_place
from .dense import WHOLE_TABLE, layer_size, trace
from .lanes import LANES, Unrolled, unrolled
from .multipliers import estimate_multiplier
from .trellis import FEW_MODES, follow, recurse_in_registers
from .two_levels import best_flips

# Up to these budgets a recursion over all states takes less time than the search for a multiplier.
_FEW_FLIPS, _FEW_STEPS = 8 * LANES, 3 * LANES - 1
# Past this size the time in Python does not matter, and `Bellman` has more ways to save work.
_FEW_CELLS = 4096
# The most bytes that these solvers take: a whole table, and a few numbers for each cell and level.
_MEMORY = 32 * WHOLE_TABLE
_MODERATE = 1e290  # so few cells cannot add such costs up to an overflow
_FLOAT, _INT = np.dtype(np.float64), np.dtype(np.int64)


class Line(NamedTuple):
    """Sorted scalar levels. `steps` are their distances in `unit`s, and `span` is the largest."""

    values: Ints
    steps: Ints
    unit: int
    span: int
    known: Unrolled

    @classmethod
    def of(cls, values: Ints) -> "Line":
        unit = int(np.gcd.reduce(values - values[0])) or 1
        places = (values - values[0]) // unit
        steps = np.abs(places[:, None] - places)
        return cls(values, steps, unit, int(places[-1]), unrolled(len(values)))


def solve_on_off(cost: Any, current: Any, levels: Any, beta: Any, budget: Any) -> Ints | None:
    """`solve_at_once` for unchecked arguments, if they are plain and the levels are 0 and 1.

    On 256 cells, the general checks would take twice as long as the recursion.
    """
    if not (
        type(cost) is type(current) is np.ndarray
        and isinstance(beta, float)
        and type(budget) in (int, np.int64)
        and 0 <= beta <= _MODERATE
        and 0 <= budget <= _FEW_FLIPS
        and cost.dtype is _FLOAT
        and (current.dtype is _INT or current.dtype is _FLOAT)
        and cost.ndim == current.ndim == 1
        and 0 < len(cost) == len(current) <= _FEW_CELLS
        and cost.flags.carray
        and current.flags.carray
        and _is_on_off(levels)
    ):
        return None
    best = np.empty(len(cost), _INT)
    return best if best_flips(cost, current, 0, 1, _MODERATE, beta, budget, best) else None


def _is_on_off(levels: Any) -> bool:
    if type(levels) is np.ndarray:
        return levels.dtype is _INT and levels.size == 2 and levels.tolist() == [0, 1]
    is_pair = type(levels) in (list, tuple, range) and len(levels[:3]) == 2
    return is_pair and type(levels[0]) is type(levels[1]) is int and (*levels,) == (0, 1)


def solve_at_once(
    slopes: Floats,
    centre: Floats,
    line: Line,
    largest: float,
    beta: float,
    budget: int,
    memory: float,
) -> Ints | None:
    """The optimal levels, or None if it takes more than one call, or if the data are bad."""
    cells, (levels, steps, _, _, known) = len(slopes), line
    if cells > _FEW_CELLS or memory < _MEMORY:
        return None
    best, modes = np.empty(cells, np.int64), len(levels)
    if modes == 2 and budget <= _FEW_FLIPS:
        low, high = levels.tolist()
        return best if best_flips(slopes, centre, low, high, largest, beta, budget, best) else None
    data, room = (slopes, centre, levels, steps, largest, beta, known), layer_size(modes, budget)
    if cells * room <= WHOLE_TABLE and (budget <= _FEW_STEPS or modes > FEW_MODES):
        return best if _by_recursion(*data, budget, (cells + 1) * room, best) else None
    return best if modes <= FEW_MODES and _by_relaxation(*data, budget, best) else None


@kernel
def _by_recursion(
    slopes: Floats,
    centre: Floats,
    levels: Ints,
    steps: Ints,
    largest: float,
    beta: float,
    known: Unrolled,
    budget: int,
    room: int,
    best: Ints,
) -> bool:
    cells, modes = len(slopes), len(levels)
    cost, usage = np.empty((cells, modes)), np.empty((cells, modes), np.int64)
    jump, entry, stored = np.empty((modes, modes)), np.zeros(modes), np.empty((0, 0))
    if tabulate(slopes, centre, levels, steps, largest, beta, known, cost, usage, jump, best) >= 0:
        return False
    trace(cost, usage, jump, True, known, entry, np.empty(room), stored, cells, budget, best)
    for cell in range(cells):
        best[cell] = levels[np.uint64(best[cell])]
    return True


@kernel
def _by_relaxation(
    slopes: Floats,
    centre: Floats,
    levels: Ints,
    steps: Ints,
    largest: float,
    beta: float,
    known: Unrolled,
    budget: int,
    best: Ints,
) -> bool:
    """A relaxed optimum is optimal if it keeps to the budget, and what is left has no price."""
    cells, modes = len(slopes), len(levels)
    cost, usage = np.empty((cells, modes)), np.empty((cells, modes), np.int64)
    jump, entry, to_go = np.empty((modes, modes)), np.zeros(modes), np.empty((cells + 1, modes))
    if tabulate(slopes, centre, levels, steps, largest, beta, known, cost, usage, jump, best) >= 0:
        return False
    multiplier = estimate_multiplier(cost, usage, jump, entry, True, known, budget)
    for mode in range(modes):
        to_go[cells, mode] = 0.0
    recurse_in_registers(cost, usage, jump, multiplier, to_go)
    _, used = follow(cost, usage, jump, entry, multiplier, to_go, best)
    for cell in range(cells):
        best[cell] = levels[np.uint64(best[cell])]
    return used == budget or (used < budget and multiplier == 0)


@in_place
def tabulate(
    slopes: Floats,
    centre: Floats,
    levels: Ints,
    steps: Ints,
    largest: float,
    beta: float,
    known: Unrolled,
    cost: Floats,
    usage: Ints,
    jump: Floats,
    path: Ints,
) -> int:
    """Fill in the tables and the current `path`. Return the first cell with bad data, or -1."""
    modes = len(known) if len(known) else len(levels)
    for last in range(modes):
        for mode in range(modes):
            jump[last, mode] = beta * abs(levels[mode] - levels[last])
    for cell in range(len(slopes)):
        slope, value, below = slopes[cell], centre[cell], 0
        for mode in range(modes - 1):
            below += levels[mode] < value
        index = np.uint64(below)
        if levels[index] != value or not abs(slope) <= largest:
            return cell
        path[cell] = index
        for mode in range(modes):
            cost[cell, mode], usage[cell, mode] = slope * (levels[mode] - value), steps[index, mode]
    return -1

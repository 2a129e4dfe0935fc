"""Estimating the budget's best multiplier, by Bellman's recursion for eight multipliers at once.

The usage of the relaxed optimum falls as the multiplier grows. Each pass narrows the interval in
which it crosses the budget. Every multiplier gives a valid bound, so rounding here costs only time.
"""

import numpy as np

from ...runtime.compiled import Floats, Ints, lesser
from ...runtime.lean import in_place, inner
from .lanes import (
    LANES,
    Unrolled,
    added,
    filled,
    least,
    load,
    plus,
    registers,
    store,
    times,
    where_less,
)

# Three passes are usual, and each narrows the interval eightfold.
_MAX_PASSES = 12
# So many cells tell the scale of the costs.
_SAMPLE = 32
# At the best multiplier paths on both sides of the budget tie. This much more breaks the tie.
_NUDGE = 1 + 1e-10


@in_place
def estimate_multiplier(
    cost: Floats,
    usage: Ints,
    jump: Floats,
    entry: Floats,
    additive: bool,
    known: Unrolled,
    budget: int,
) -> float:
    """About the least multiplier whose relaxed optimum keeps to `budget`. `known` is not empty."""
    scale, tried, found = _scale(cost, usage, jump), registers(), registers()
    for lane in range(LANES):
        tried[lane] = scale / (1 << (LANES - lane)) if lane else 0.0
    low, low_cost, low_usage = -1.0, 0.0, np.inf
    high, high_cost, high_usage = np.inf, 0.0, -1.0
    for _ in range(_MAX_PASSES):
        _relax(cost, usage, jump, entry, additive, known, tried, found)
        before = low_usage - high_usage
        for lane in range(LANES):
            multiplier, used = tried[lane], found[LANES + lane]
            if used == budget or (used < budget and multiplier == 0):
                return multiplier
            if used > budget and multiplier > low:
                low, low_cost, low_usage = multiplier, found[lane] - multiplier * used, used
            elif used < budget and multiplier < high:
                high, high_cost, high_usage = multiplier, found[lane] - multiplier * used, used
        if high == np.inf:
            for lane in range(LANES):
                tried[lane] = low * (2 << lane)
            continue
        crossing = lesser(high, (high_cost - low_cost) / (low_usage - high_usage))
        if low_usage - high_usage == before:
            return lesser(high, max(0.0, crossing) * _NUDGE)
        for lane in range(LANES):
            tried[lane] = low + (high - low) * lane / LANES if lane else max(low, crossing)
    return high if high < np.inf else max(low, 0.0)


@inner
def _scale(cost: Floats, usage: Ints, jump: Floats) -> float:
    """About the most that one unit of the budget can gain."""
    steepest = costliest = 0.0
    for cell in range(0, len(cost), len(cost) // _SAMPLE + 1):
        for mode in range(1, len(jump)):
            slope = abs(cost[cell, mode] - cost[cell, mode - 1])
            slope /= max(1, abs(usage[cell, mode] - usage[cell, mode - 1]))
            steepest = slope if steepest < slope < np.inf else steepest
    for mode in range(1, len(jump)):
        there_and_back = jump[mode - 1, mode] + jump[mode, mode - 1]
        costliest = there_and_back if costliest < there_and_back < np.inf else costliest
    return steepest + costliest if steepest + costliest > 0 else 1.0


@inner
def _relax(
    cost: Floats,
    usage: Ints,
    jump: Floats,
    entry: Floats,
    additive: bool,
    known: Unrolled,
    tried: Floats,
    found: Floats,
) -> None:
    """Put the optimal values for the multipliers `tried` into `found`, and then their usages."""
    multipliers, rows, middle = load(tried, 0), len(known) * LANES, len(known) // 2
    value, used, taking, using = registers(), registers(), registers(), registers()
    for row in range(0, rows, LANES):
        store(value, row, filled(entry[row // LANES]))
        store(used, row, filled(0.0))
    for cell in range(len(cost)):
        for mode in range(len(known)):
            row, toll = mode * LANES, float(usage[cell, mode])
            own = plus(times(multipliers, toll), cost[cell, mode])
            store(taking, row, added(load(value, row), own))
            store(using, row, plus(load(used, row), toll))
            store(value, row, load(taking, row))
            store(used, row, load(using, row))
        if additive:  # a distance transform: inward, then outward, as both halves can run at once
            for mode in range(middle):
                _offer(value, used, mode + 1, value, used, mode, jump[mode, mode + 1])
            for mode in range(len(known) - 1, middle, -1):
                _offer(value, used, mode - 1, value, used, mode, jump[mode, mode - 1])
            for mode in range(middle, 0, -1):
                _offer(value, used, mode - 1, value, used, mode, jump[mode, mode - 1])
            for mode in range(middle, len(known) - 1):
                _offer(value, used, mode + 1, value, used, mode, jump[mode, mode + 1])
        else:
            for mode in range(len(known)):
                for last in range(len(known)):
                    if last != mode:
                        _offer(value, used, mode, taking, using, last, jump[last, mode])
    for mode in range(1, len(known)):
        _offer(value, used, 0, value, used, mode, 0.0)
    store(found, 0, load(value, 0))
    store(found, LANES, load(used, 0))


@inner
def _offer(
    value: Floats, used: Floats, mode: int, source: Floats, using: Floats, last: int, jump: float
) -> None:
    """Reach `mode` from the mode `last` of `source`, in the lanes where that is cheaper."""
    offered, held = plus(load(source, last * LANES), jump), load(value, mode * LANES)
    store(value, mode * LANES, least(offered, held))
    better = where_less(offered, held, load(using, last * LANES), load(used, mode * LANES))
    store(used, mode * LANES, better)

"""The budget recursion for two levels and equal cells, which needs no tables.

A cell keeps its level or flips, and a flip uses one unit of the budget. Relative to the current
path, an edge costs something only if just one of its cells flips: that makes a switch, or undoes
one. So the recursion holds the costs to go after a kept and after a flipped cell, for eight
budgets at a time, in two registers, and writes down only its choices, a bit for each budget.
"""

import numpy as np

from ...runtime.compiled import Floats, Ints, kernel
from ...runtime.lean import inner
from .lanes import LANES, bits_less, filled, last_of, least, plus, shifted


@kernel
def best_flips(
    slopes: Floats,
    centre: Floats | Ints,
    low: int,
    high: int,
    largest: float,
    beta: float,
    budget: int,
    best: Ints,
) -> bool:
    """Fill in the `best` levels with at most `budget` flips.

    Return False, instead, if a slope is not within `largest` or `centre` is not on the levels.
    """
    cells, chunks = len(slopes), (budget + LANES - 1) // LANES
    flip, edge, carry = np.empty(cells), np.empty(cells), np.empty(cells)
    choices = np.empty((chunks, cells, 2), np.uint8)
    switch, faults = beta * (high - low), 0
    for cell in range(cells):
        slope, value = slopes[cell], centre[cell]
        faults += ((value != low) & (value != high)) | (not abs(slope) <= largest)
        flip[cell] = slope * (high - low if value == low else low - high)
        best[cell] = low if value == low else high
    if faults:
        return False
    # `edge` is the cost of the edge before a cell. `carry` is the cost to go after flipping it,
    # with one unit less than the lanes begin at; with no budget left, that is the next edge.
    edge[0] = carry[cells - 1] = 0.0
    for cell in range(cells - 1):
        edge[cell + 1] = carry[cell] = switch if centre[cell] == centre[cell + 1] else -switch

    for chunk in range(0, chunks, 2):  # each cell waits for the last, so a second chunk is cheap
        lower = upper = filled(0.0), filled(0.0)
        for step in range(cells):
            place = np.uint64(cells - 1 - step)
            incoming, between, carry[place] = carry[place], last_of(lower[1]), last_of(upper[1])
            lower = _step_back(lower, incoming, flip[place], edge[place], choices[chunk, place])
            if chunk + 1 < chunks:
                upper = _step_back(
                    upper, between, flip[place], edge[place], choices[chunk + 1, place]
                )

    flipped, lane = 0, np.uint64(max(0, budget - 1))
    for cell in range(cells if budget else 0):
        if choices[lane // np.uint64(LANES), cell, flipped] >> (lane % np.uint64(LANES)) & 1:
            best[cell], flipped = low + high - best[cell], 1
            if lane == 0:
                break
            lane -= np.uint64(1)
        else:
            flipped = 0
    return True


@inner
def _step_back(
    to_go: tuple[Floats, Floats], incoming: float, flip: float, edge: float, choices: Ints
) -> tuple[Floats, Floats]:
    """The costs to go one cell earlier. `choices` gets the budgets with which this cell flips."""
    after_keeping, rest = to_go[0], shifted(to_go[1], incoming)
    starting, going_on, ending = (
        plus(rest, flip + edge),
        plus(rest, flip),
        plus(after_keeping, edge),
    )
    choices[0], choices[1] = bits_less(starting, after_keeping), bits_less(going_on, ending)
    return least(after_keeping, starting), least(going_on, ending)

"""Combinatorial integral approximation: levels whose integral follows that of a relaxed control.

After Sager, Jung and Kirches (2011), with the switching costs of Bestehorn, Hansknecht, Kirches
and Manns (2021). A label is an integral so far and a state of the rules. Within a margin around
the relaxed integral their number does not depend on the horizon, so the work is linear in it.
"""

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints, kernel
from ...runtime.hash_tables import HASH_MULTIPLIER, with_room
from ...runtime.lean import inner
from ...runtime.tolerances import SUM_ROUNDING
from ...subproblem import Limits, Switching, Transitions
from ...subproblem.rules.automaton import Rules, initial_state, next_state

_LABEL_BYTES = 16  # of the trail, which doubles as it grows


class Rounding:
    """The rounding of one control under its rules.

    `relaxed` has a row for each cell, and `levels` a row for each level. `widths` are the lengths
    of the cells, as integers.
    """

    def __init__(
        self,
        relaxed: Floats,
        levels: Ints,
        widths: Ints,
        switching: Switching,
        allowed: Bools | None,
        limits: Limits,
    ) -> None:
        own_levels = levels
        if (own := switching.own) is not None:  # a relaxation says little about further components
            is_own = (levels == levels[own]).all(axis=0)
            is_own[0] |= not is_own.any()
            relaxed, levels = relaxed[:, is_own], levels[:, is_own]
            own_levels = np.unique(levels, axis=0)
        moves = Transitions([switching], np.arange(len(levels))[:, None])
        allowed = np.ones((len(relaxed), len(levels)), bool) if allowed is None else allowed
        jump = np.vstack([moves.jump, moves.entry])
        integral = np.ascontiguousarray(np.cumsum(relaxed * widths[:, None], axis=0))
        self._arrays = integral, np.ascontiguousarray(levels), widths, moves.rules, jump, allowed
        self._limits = limits
        steps = np.abs(own_levels[:, None] - own_levels).max(axis=2).astype(float)
        np.fill_diagonal(steps, np.inf)
        # The deviation that sum-up rounding guarantees without rules, and one that no path exceeds.
        self.natural_margin = (
            0.5 * widths.max() * (steps.min(axis=1).max() if len(steps) > 1 else 1)
        )
        self._widest = float(np.abs(integral).max() + np.abs(levels).max() * widths.sum())

    def cheapest(self, margin: float) -> Ints | None:
        """The path of the least switching cost whose integral stays within `margin`."""
        return self._search(margin, False)[0]

    def closest(self) -> Ints | None:
        """The cheapest of the paths that deviate least; None if the rules admit none."""
        margin = self.natural_margin
        while True:
            path, deviation = self._search(margin, True)
            if path is not None:
                return self.cheapest(deviation + SUM_ROUNDING * np.abs(self._arrays[0]).max())
            if margin > self._widest:
                return None
            margin *= 1.5

    def _search(self, margin: float, by_deviation: bool) -> tuple[Ints | None, float]:
        self._limits.check()
        path = np.empty(len(self._arrays[0]), np.int64)
        room = int(self._limits.memory / _LABEL_BYTES)
        value, labels = _search(*self._arrays, margin, by_deviation, room, path)
        self._limits.require(labels * _LABEL_BYTES)
        return (path if value < np.inf else None), value


@kernel
def _search(
    integral: Floats,
    levels: Ints,
    widths: Ints,
    rules: Rules,
    jump: Floats,
    allowed: Bools,
    margin: float,
    by_deviation: bool,
    room: int,
    path: Ints,
) -> tuple[float, int]:
    """Find the `path` of least switching cost, or of least deviation, within `margin`.

    Return that value and the number of labels. The value is inf if there is no path, or if the
    labels exceed `room`.
    """
    cells, components = integral.shape
    # A row of `keys` is a label's integral, and then its state of the rules.
    keys, values = np.zeros((1, components + 1), np.int64), np.zeros(1)
    keys[0, components] = initial_state(rules, 0)
    parents, taken = np.zeros(4 * cells, np.int32), np.zeros(4 * cells, np.int32)
    taken[0], first, count = len(levels), 0, 1
    for cell in range(cells):
        most, base, made = count * len(levels), first + count, 0
        if base > room:
            return np.inf, base
        parents, taken = with_room(parents, base + most), with_room(taken, base + most)
        new_keys, new_values = np.empty((most, components + 1), np.int64), np.empty(most)
        table = np.zeros(2 * most + 1, np.int32)
        for label in range(count):
            for level in range(len(levels)):
                state = next_state(rules, 0, cell, keys[label, components], level)
                deviation, key = 0.0, state
                for component in range(components):
                    total = keys[label, component] + widths[cell] * levels[level, component]
                    deviation = max(deviation, abs(total - integral[cell, component]))
                    new_keys[made, component], key = total, key * HASH_MULTIPLIER + total
                paid = jump[taken[first + label], level]
                if state < 0 or not allowed[cell, level] or deviation > margin or paid == np.inf:
                    continue
                new_keys[made, components] = state
                value = max(values[label], deviation) if by_deviation else values[label] + paid
                place = (key * HASH_MULTIPLIER >> 20) % len(table)
                while table[place] and not _same(new_keys, table[place] - 1, made):
                    place = (place + 1) % len(table)
                if table[place] == 0:
                    new_values[made] = np.inf
                    made += 1
                    table[place] = made
                rival = table[place] - 1
                if value < new_values[rival]:
                    new_values[rival] = value
                    parents[base + rival], taken[base + rival] = first + label, level
        keys, values, first, count = new_keys, new_values, base, made
        if count == 0:
            return np.inf, base
    best = 0
    for label in range(count):
        best = label if values[label] < values[best] else best
    node = first + best
    for cell in range(cells - 1, -1, -1):
        path[cell], node = taken[node], parents[node]
    return values[best], first + count


@inner
def _same(keys: Ints, first: int, second: int) -> bool:
    same = True
    for column in range(keys.shape[1]):
        same &= keys[first, column] == keys[second, column]
    return same

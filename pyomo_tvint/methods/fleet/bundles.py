"""A very large fleet as fewer and larger units, since the master's time grows with their square.

A bundle's column is the sum of one column of each of its units. Pricing and the bound stay those of
the single units, so only the dives lose: as much as on a fleet with one unit for each bundle.
"""

from collections.abc import Sequence

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Floats
from ...runtime.threads import Mapper
from ..structure.fleet import SHARED, Fleet
from .master import Column
from .pricing import UNBOUNDED, BatchMapper, Pricing, Room, least_loads

MOST_BUNDLES = 400  # up to here, the master takes less time than the pricing


class Bundles:
    """A `Pricing` for its own `fleet`, in which unit k belongs to the bundle k modulo `count`."""

    def __init__(self, pricing: Pricing, linear: LinearProgram, fleet: Fleet, count: int) -> None:
        self._pricing, self._least = pricing, least_loads(linear, fleet)
        self.job, self.offset = pricing.job, pricing.offset
        self._units = [range(first, len(fleet.members), count) for first in range(count)]
        members = [[k for unit in own for k in fleet.members[unit]] for own in self._units]
        owners = fleet.unit_of_row, fleet.unit_of_column
        self.fleet = Fleet(members, *(np.where(u == SHARED, SHARED, u % count) for u in owners))

    def work(self, unit: int, width: int) -> float:
        return sum(self._pricing.work(member, width) for member in self._units[unit])

    def bound(self, prices: Floats, here: Mapper) -> float:
        return self._pricing.bound(prices, here)

    def propose(
        self, prices: Floats, units: Sequence[int], room: Room | None, width: int, map_: BatchMapper
    ) -> list[Column | None]:
        """The units of a bundle take turns, and each gets the room that those before it leave."""
        found: dict[int, list[Column | None]] = {bundle: [] for bundle in units}
        count, least = len(self._units), self._least
        left = None if room is None else room.left[np.arange(len(least)) % count]
        for turn in range(len(self._units[0])):
            members = [self._units[b][turn] for b in units if turn < len(self._units[b])]
            own_room = None if left is None else Room(left, least)
            columns = self._pricing.propose(prices, members, own_room, width, map_)
            for member, column in zip(members, columns, strict=True):
                found[member % count].append(column)
                if left is not None and column is not None and member + count < len(left):
                    taken = np.append(column.load, -column.load) - least[member]
                    taken[least[member] <= UNBOUNDED] = 0.0
                    left[member + count] = (left[member] - taken).clip(0)
        return [_joined(bundle, found[bundle]) for bundle in units]


def _joined(bundle: int, proposed: list[Column | None]) -> Column | None:
    columns = [column for column in proposed if column is not None]
    if len(columns) < len(proposed):
        return None
    _, paths, costs, loads = zip(*columns, strict=True)
    return Column(bundle, np.hstack(paths), sum(costs), np.sum(loads, axis=0))

"""From the master's mixture to one schedule for each unit, where the units can modulate.

A dive fixes a unit's loads along with its levels, although the loads could still give way. Here the
units answer the others in turn, under an augmented Lagrangian of the shared rows that starts at the
master's prices and grows stiffer. The NLP then removes what overload is left.
"""

import numpy as np

from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Ints
from ..structure.fleet import Fleet
from .columns import Columns
from .grid_pricing import GridPricing, Tariff
from .master import Column

# By how much a unit's whole load raises a row's price in each sweep, as a share of the usual price.
_STIFFNESS = np.geomspace(0.1, 3, 20)
_DAMPING = 0.5  # of the multipliers' steps
_WIDTH = 128  # of a pricing


class Turns:
    """It takes the place of a `Diver`. The `value` charges an overload at twice the prices."""

    def __init__(
        self, fleet: Fleet, root: Columns, pricing: GridPricing, clock: Clock, seed: int
    ) -> None:
        self._fleet, self._pricing, self._clock = fleet, pricing, clock
        self._random, master = np.random.default_rng(seed), root.master
        self._limits = root.linear.row_lower[master.rows], root.linear.row_upper[master.rows]
        self._prices, self._master = master.prices, master
        self._columns: list[Column] = []
        self.value, self.work = np.inf, 0.0

    def choice(self) -> list[Column]:
        return self._columns.copy()

    def adopt(self, choice: list[Column]) -> None:
        self._columns = choice.copy()

    def dive(self, is_freed: Bools) -> bool:
        """The freed units start from one of their schedules in the master's mixture."""
        master, pricing, random = self._master, self._pricing, self._random
        units, shares = np.array(master.units), master.shares.clip(0)

        def drawn(unit: int) -> Column:
            weights = shares * (units == unit)
            return master.column(random.choice(len(units), p=weights / weights.sum()))

        columns = [
            drawn(unit) if is_freed[unit] else self._columns[unit] for unit in range(len(is_freed))
        ]
        self._columns = columns
        total, prices = np.sum([column.load for column in columns], axis=0), self._prices
        usual = pricing.usual_price + np.abs(prices).mean()
        for stiffness in _STIFFNESS:
            slopes = stiffness * usual / pricing.usual_load
            for unit in random.permutation(len(columns)).tolist():
                others = total - columns[unit].load
                tariff = Tariff(prices, slopes, self._limits[0] - others, self._limits[1] - others)
                columns[unit] = pricing.answer(unit, tariff, _WIDTH, self._clock) or columns[unit]
                total = others + columns[unit].load
                self.work += pricing.work(unit, _WIDTH)
            prices = Tariff(prices, _DAMPING * slopes, *self._limits).marginal(total)
        overload = np.abs(total - np.clip(total, *self._limits))
        self.value = (
            sum(column.cost for column in columns) + 2 * (usual + np.abs(prices)) @ overload
        )
        return True

    def schedule(self) -> Ints:
        paths = np.hstack([column.path for column in self._columns])
        return paths[:, np.argsort(np.concatenate(self._fleet.members))]

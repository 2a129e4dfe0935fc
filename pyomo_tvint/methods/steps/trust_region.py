"""The trust-region step.

Minimize ``costs(u) + beta * TV(u)`` within an L1 ball around the iterate. Accept the step if J
falls by a share of the predicted decrease; otherwise halve the radius. The iterate is stationary
when nothing is predicted, or when the ball holds no other schedule.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...errors import MemoryLimitError
from ...problem.iterate import Iterate
from ..groups import StepSpace
from ..merit import Merit
from ..run import Run

_SUFFICIENT_SHARE = 1e-3  # of the predicted decrease; small, as is usual in trust-region methods
# The default radius lets this share of the horizon move across the control's whole range. The
# paper's radii are 1/30 for Lotka-Volterra and 1/64 for signal reconstruction.
_DEFAULT_SHARE = 1 / 32
# On finer grids than this the default radius shrinks with the cells, if a coarse grid came first.
# The table has cells times radius entries, which would otherwise grow quadratically.
_FINE_CELLS = 2048
# A run with the default radius tries larger ones before it ends, up to this many cells' worth.
# That keeps their tables linear in the cells as well.
_ESCAPE_CELLS = 256


class TrustRegion:
    """Takes trust-region steps in one step space."""

    def __init__(self, run: Run, merit: Merit, space: StepSpace) -> None:
        self._run, self._merit, self._space = run, merit, space
        settings, grid, group = run.settings, space.grid, space.group
        self._unit = grid.unit * min(run.problem.controls[m].spacing for m in group.members)
        self._cell_budget = int(group.steps.max()) * float(grid.weights.mean())
        if settings.radius is None:
            cells = min(grid.cells, _FINE_CELLS) if settings.refine else grid.cells
            self._initial = math.ceil(self._cell_budget * max(2.0, _DEFAULT_SHARE * cells))
        else:
            full_budget = self._cell_budget * grid.cells
            # The factor keeps a radius of exactly k cells from rounding down to k - 1.
            self._initial = int(min(settings.radius / self._unit * (1 + 1e-9), full_budget + 0.5))
        self._first = self._initial

    def step(self, iterate: Iterate) -> Iterate | None:
        """The next iterate, or None if `iterate` is stationary."""
        run, merit, space = self._run, self._merit, self._space
        table = run.cost_table(merit, iterate, space.group.members, space.group.modes)
        subproblem = space.subproblem(iterate.schedule, table)
        solver = run.solver(subproblem)
        value = subproblem.value(subproblem.current)
        fruitless = 0.0  # no budget up to this one promises a decrease
        rejected: list[tuple[int, float]] = []  # a path of this usage was optimal at this budget
        for budget in self._budgets():
            size = math.inf if budget is None else budget
            if size <= fruitless or any(used <= size <= tried for used, tried in rejected):
                continue
            try:
                path = run.solve(solver, budget)
            except MemoryLimitError:
                if run.settings.radius is None and size > self._cell_budget:
                    continue
                raise
            assert path is not None, "the iterate itself is admissible"
            predicted = value - subproblem.value(path)
            if predicted <= merit.noise(iterate):
                fruitless = size
                continue
            trial = run.evaluate(space.schedule(iterate.schedule, path))
            used = int(subproblem.usage[np.arange(len(path)), path].sum())
            if (
                merit.improves(trial, iterate)
                and merit(iterate) - merit(trial) >= _SUFFICIENT_SHARE * predicted
            ):
                if run.settings.refine or run.settings.polish:
                    self._first = min(self._initial, 2 * max(1, used))
                return run.accept(trial, "trust region", space.grid.cells, size * self._unit)
            rejected.append((used, size))
        return None

    def _budgets(self) -> Iterator[int | None]:
        """The budgets to try: halved from the last that worked, and then the larger ones."""
        yield from _halves(self._first, 0)
        yield from _halves(self._initial, self._first)
        if self._run.settings.radius is None:
            # A long dwell time or a costly switch can put every useful step outside the ball.
            yield None
            cells = min(self._space.grid.cells // 2, _ESCAPE_CELLS)
            yield from _halves(int(self._cell_budget * cells), self._initial)


def _halves(first: int, floor: int) -> Iterator[int]:
    while first > floor:
        yield first
        first //= 2

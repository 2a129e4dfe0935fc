"""Branch and bound that closes the gap on one plant.

A node's bound improves in two ways: by allowing more pieces in the cost to go, and by splitting the
interval of the plant's scalar (see `structure.scalar`). Within an interval, each row that reads the
scalar gets its own copy of it, which relaxes the plant. The copies are priced at the multipliers of
those rows, so the bound is exact near an optimal schedule.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...continuous.highs import Highs
from ...continuous.transcription import Optimum
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.tolerances import FEASIBILITY
from ...subproblem import Limits
from ..settings import relative_gap
from ..structure.plant import Plant
from ..structure.scalar import Scalar
from ..structure.stages import Infeasible
from ..structure.structure import Structure
from .recursion import FEW_PIECES, Plan, Recursion, most_pieces, stage_work

_GROWTH = 4  # of the pieces in a function, from a node to its child
ROUGH_GAP = 1e-2  # within it, a plan shows what binds and about what it costs
_WORK = 3e10  # what a gap of `ROUGH_GAP` earns; a smaller gap earns less, by its square root
_TIE = 1e-10  # relative; a schedule must gain more to displace another
_MARGIN = 0.1  # as a share of an interval; no split is nearer to an end


class _Node(NamedTuple):
    """An interval of the scalar, the `prices` of its copies, and the pieces to allow."""

    bound: float
    order: int
    work: float
    pieces: int
    low: float = 0.0
    high: float = 0.0
    prices: Floats = np.zeros(0)


class Proof:
    """The search on one plant. `best` is the best plan so far, with the proved bound."""

    def __init__(self, plant: Plant, scalar: Scalar | None, limits: Limits, clock: Clock) -> None:
        self._plant, self._scalar, self._limits, self._clock = plant, scalar, limits, clock
        self._order, self._work, self.has_scalar = itertools.count(), 0.0, scalar is not None
        self.best = Plan(-math.inf, 0.0)
        program, self._root = plant.program, _Node(-math.inf, -1, 0.0, FEW_PIECES)
        self.structure = structure = Structure(plant if scalar is None else scalar.plant, limits)
        self._most_pieces = most_pieces(structure, limits.memory)
        if scalar is None:
            self._at_root = Recursion(structure, program.cost, program.offset, limits)
            return
        self._copies = np.arange(len(program.cost), len(structure.lower))
        low, high = structure.lower[self._copies].max(), structure.upper[self._copies].min()
        if program.is_integer[scalar.column]:
            low, high = np.ceil(low - FEASIBILITY), np.floor(high + FEASIBILITY)
        if low > high + FEASIBILITY * self._scalar_size:
            raise Infeasible
        self._held = np.setdiff1d(np.flatnonzero(program.is_integer), scalar.column)
        self._lp = Highs(program.relaxed(), clock)
        prices = self._prices(self._lp.solve())
        self._root = self._root._replace(low=min(low, high), high=high, prices=prices)
        self._at_root = self._on(self._root)  # so that it is refused now, if at all

    @property
    def _scalar_size(self) -> float:
        assert self._scalar is not None and self._plant.program.scales is not None
        return float(self._plant.program.scales[1][self._scalar.column])

    def closing(self, wanted: float, is_demanded: bool, offset: float) -> Iterator[None]:
        """Run one node at each step, until the relative gap is at most `wanted`.

        The gap is that of the objective plus `offset`. The search also ends at a limit of work,
        which shrinks with the gap unless the user has asked for this gap (`is_demanded`).
        """
        for bound, work in self._search(None, wanted, offset):
            is_known = self.best.value - bound < math.inf
            gap = relative_gap(self.best.value + offset, bound + offset) if is_known else 1.0
            self.best = self.best._replace(bound=max(self.best.bound, bound), work=self._work)
            earned = _WORK * (1.0 if is_demanded else math.sqrt(min(1.0, gap / ROUGH_GAP)))
            if self._work + work > earned:
                return
            yield

    def prefer(self, start: Ints) -> None:
        """Take the schedule `start` if it is as good as the best, so that a plan does not jump."""
        best = self.best
        if best.schedule is not None and np.array_equal(start, best.schedule):
            return
        self.best = Plan(best.bound, best.work, value=best.value + 2 * _TIE * abs(best.value))
        try:
            for _ in itertools.islice(self._search(start, _TIE, 0.0), FEW_PIECES):
                if self.best.primal is not None or self._scalar is None:
                    break
        finally:
            self.best = best if self.best.primal is None else self.best

    def _search(
        self, only: Ints | None, gap: float, offset: float
    ) -> Iterator[tuple[float, float]]:
        """Best-first search, for the schedule `only` if one is given.

        After each node, yield the bound and an estimate of the next node's work.
        """
        queue, closed = [self._root], math.inf
        while queue:
            node = heapq.heappop(queue)
            children, bound = self._expand(node, only, gap, offset)
            closed = closed if children else min(closed, bound)
            for child in children:
                heapq.heappush(queue, child)
            if queue and queue[0].bound >= self._cutoff(gap, offset):
                closed, queue = min(closed, queue[0].bound), []
            yield (min(closed, queue[0].bound), queue[0].work) if queue else (closed, 0.0)

    def _cutoff(self, gap: float, offset: float) -> float:
        value = self.best.value
        return value - gap * abs(value + offset) if value < math.inf else value

    def _expand(
        self, node: _Node, only: Ints | None, gap: float, offset: float
    ) -> tuple[list[_Node], float]:
        """Evaluate a node. Return its children, if it is still open, and its bound."""
        before = self._work
        plan, completed = self._evaluate(node, only)
        if completed is not None and plan.bound < self._cutoff(gap, offset):
            other = node._replace(prices=self._prices(completed))
            if not np.allclose(other.prices, node.prices, atol=0):
                again, _ = self._evaluate(other, only)
                node, plan = (other, again) if again.bound > plan.bound else (node, plan)
        node = node._replace(bound=max(node.bound, plan.bound), work=self._work - before)
        if node.bound >= self._cutoff(gap, offset):
            return [], node.bound
        missing = self._cutoff(gap, offset) - node.bound
        halves = self._halves(node, completed)
        is_coarse = not plan.is_exact and (not halves or 2 * (plan.value - plan.bound) >= missing)
        if is_coarse and node.pieces < self._most_pieces:
            pieces = min(_GROWTH * node.pieces, self._most_pieces)
            halves = [node._replace(pieces=pieces, work=_GROWTH * node.work)]
        return [child._replace(order=next(self._order)) for child in halves], node.bound

    def _evaluate(self, node: _Node, only: Ints | None) -> tuple[Plan, Optimum | None]:
        """Run the recursion on a node, and offer the plan that results.

        With a scalar, an LP completes the schedule with one value for all copies. Return the
        recursion's plan and the optimum of that LP.
        """
        is_root = self._scalar is None or node is self._root
        recursion = self._at_root if is_root else self._on(node)
        plan = recursion.solve(min(node.pieces, self._most_pieces), only)
        self._work += plan.work + (0.0 if is_root else stage_work(self.structure))
        if plan.primal is None:
            return plan, None
        if self._scalar is None:
            self._offer(plan)
            return plan, None
        program, column = self._plant.program, self._scalar.column
        primal, intervals = plan.primal[: len(program.cost)], [(node.low, node.high)]
        if program.is_integer[column]:
            copies = plan.primal[len(primal) :].clip(node.low, node.high)
            intervals = [(x, x) for x in {np.floor(copies.min()), np.ceil(copies.max())}]
        self._lp.set_bounds(self._held, primal[self._held], primal[self._held])
        completed = None
        for interval in intervals:
            self._lp.set_bounds(np.array([column]), *np.array(interval)[:, None])
            found = self._lp.solve()
            self._work += found.work
            if found.primal is not None and found.dual is not None:
                value = found.objective + plan.switching
                self._offer(plan._replace(value=value, primal=found.primal))
                completed = found
        return plan, completed

    def _offer(self, plan: Plan) -> None:
        if plan.value + _TIE * abs(plan.value) <= self.best.value:
            self.best = plan._replace(bound=self.best.bound, work=self._work)

    def _prices(self, found: Optimum) -> Floats:
        assert self._scalar is not None
        rows, entries = self._scalar.rows, self._scalar.entries
        return np.zeros(len(rows)) if found.dual is None else -found.dual[rows] * entries

    def _on(self, node: _Node) -> Recursion:
        """The recursion on the node's interval, with the copies at the node's prices.

        The rest of the scalar's cost is charged at the cheaper end of the interval.
        """
        assert self._scalar is not None
        program = self._scalar.plant.program
        cost = program.cost.copy()
        cost[self._copies] = node.prices if node.high - node.low < math.inf else 0.0
        rest = self._plant.program.cost[self._scalar.column] - cost[self._copies].sum()
        offset = program.offset + (rest and rest * (node.low if rest > 0 else node.high))
        stages = self.structure.within(self._copies, node.low, node.high)
        return Recursion(self.structure, cost, offset, self._limits, stages)

    def _halves(self, node: _Node, completed: Optimum | None) -> list[_Node]:
        """Split the interval at the scalar's `completed` value, unless that is near an end."""
        if self._scalar is None:
            return []
        program, column, low, high = self._plant.program, self._scalar.column, node.low, node.high
        size = self._scalar_size
        if high - low <= FEASIBILITY * size:
            return []
        primal = None if completed is None else completed.primal
        known = math.nan if primal is None else primal[column]
        if high - low < math.inf:
            margin = _MARGIN * (high - low)
            middle = known if low + margin < known < high - margin else (low + high) / 2
        else:
            end = low if low > -math.inf else high if high < math.inf else 0.0
            if abs(end) > size / FEASIBILITY:  # the plant may be unbounded; its gap stays open
                return []
            step = np.nanmax([size, abs(end), abs(known - end)])
            middle = end + (step if high == math.inf else -step)
        if program.is_integer[column]:
            return [node._replace(high=np.floor(middle)), node._replace(low=np.floor(middle) + 1)]
        return [node._replace(high=middle), node._replace(low=middle)]

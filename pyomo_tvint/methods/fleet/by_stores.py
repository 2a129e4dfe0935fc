"""Lagrangian decomposition of a linear model with several stores or scenarios.

Each store gets its own copy of the controls and decisions that it shares with others, and the
recursion solves it exactly (Guignard and Kim, 1987). Multipliers price the disagreement of the
copies, and the rows that belong to no store. They begin at the LP's duals, so the first bound is
at least the LP's, and then take subgradient steps of Polyak's length.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...runtime.compiled import Floats
from ...runtime.threads import mapping_on
from ..base_run import BaseRun
from ..bellman.recursion import FEW_PIECES, Plan, Recursion, stage_work
from ..method import Declined, LinearMethod
from ..settings import FAIR_GAP
from ..structure.stages import Infeasible, Unsuited
from ..structure.stores import part_of
from ..structure.structure import Structure

_DEFLECTION = 0.6  # the share of the last direction in the next, which damps the zigzag


class StoreDecomposition(LinearMethod):
    """Each round gives a bound, and the schedule of one store as a candidate for the model."""

    name = "decomposition by stores"

    def share(self) -> float:
        return 0.25

    def declines(self) -> str | None:
        if reason := super().declines():
            return reason
        if self.run.board.relaxed is None:
            return "no optimum of the LP is at hand"
        return None

    @cached_property
    def _dual(self) -> "_Dual":
        if len(self.run.stores) < 2:
            raise Declined("the model does not fall into several stores")
        return _Dual(self.run)

    def call(self, gap: float) -> None:
        run = self.run
        try:
            with mapping_on(run.settings.threads) as map_:
                for _ in range(len(self._dual.parts) + 1):
                    run.check()
                    plans = list(map_(self._dual.solve, range(len(self._dual.parts))))
                    self._dual.learn(plans)
                    if run.board.gap <= gap:
                        return
        except Infeasible:
            run.prove(np.inf)
            raise Declined("the rows of one store conflict") from None
        except Unsuited:
            raise Declined("the recursion does not suit one of the stores") from None


class _Dual:
    """The parts, and the multipliers. An array over *copies* has the columns of each part in turn.

    `_shift` moves cost between the copies of a column, and sums to zero over them. `_prices` are
    the multipliers of the rows `_ties`, which belong to no store.
    """

    def __init__(self, run: BaseRun) -> None:
        plant, stores, dual = run.plant, run.stores, run.linear_relaxation.dual
        assert plant is not None and plant.program.scales is not None and dual is not None
        self._run, self._plant, program = run, plant, plant.program
        rows, columns = program.matrix.shape
        self._column = np.concatenate([store.columns for store in stores])
        self._starts = np.cumsum([0, *(len(store.columns) for store in stores)])
        self._copies = np.bincount(self._column, minlength=columns)
        holders = np.bincount(np.concatenate([store.rows for store in stores]), minlength=rows)
        (ties,) = (holders == 0).nonzero()
        self._ties: sparse.csr_matrix = program.matrix[ties]
        self._limits = program.row_lower[ties], program.row_upper[ties]
        self._prices = self._signed(dual[ties])
        self._row_scales, self._sizes = plant.program.scales[0][ties], plant.program.scales[1]

        shares, zero = 1 / self._copies[plant.first_columns()], np.zeros(columns)
        is_repriced = (self._copies > 1) | (self._ties.getnnz(axis=0) > 0)
        self.parts, self._structures, own = [], [], []
        for store in stores:
            run.clock.check()
            self.parts.append(part := part_of(plant, *store, zero, shares))
            self._structures.append(Structure(part.plant, run.limits, is_repriced[part.columns]))
            own.append(part.plant.program.matrix.T @ (dual[part.rows] / holders[part.rows]))
        self._shift = -self._centred(np.concatenate(own))
        self._direction, self._length, self._bound, self._rounds = np.zeros(()), 1.0, -np.inf, 0

    def _signed(self, prices: Floats) -> Floats:
        """A side of a row without a limit has no price."""
        lower, upper = self._limits
        is_barred = np.isinf(np.where(prices > 0, upper, lower))
        return np.where(is_barred, 0.0, prices)

    def _mean(self, of_copies: Floats) -> Floats:
        mean: Floats = np.bincount(self._column, of_copies, len(self._copies)) / self._copies
        return mean

    def _centred(self, of_copies: Floats) -> Floats:
        return of_copies - self._mean(of_copies)[self._column]

    def solve(self, index: int) -> Plan:
        columns, structure = self.parts[index].columns, self._structures[index]
        cost = (self._plant.program.cost + self._ties.T @ self._prices)[columns]
        cost = cost / self._copies[columns] + self._shift[slice(*self._starts[index : index + 2])]
        plan = Recursion(structure, cost, 0.0, self._run.limits).solve(FEW_PIECES)
        return plan._replace(work=plan.work + stage_work(structure))

    def learn(self, plans: list[Plan]) -> None:
        """Post the round's bound, offer its candidate, and take a step."""
        run, prices, (lower, upper) = self._run, self._prices, self._limits
        run.charge(sum(plan.work for plan in plans))
        if any(plan.bound == np.inf for plan in plans):
            raise Infeasible
        sides = np.where(prices > 0, upper, np.where(prices < 0, lower, 0.0))
        bound = self._plant.program.offset + sum(plan.bound for plan in plans)
        bound -= float(prices @ sides)
        run.prove(bound)
        primals = [plan.primal for plan in plans if plan.primal is not None]
        if len(primals) < len(plans):
            raise Unsuited("merging pieces has lost a store's schedule")
        self._offer(plans)

        copies = np.concatenate(primals)
        activity = self._ties @ self._mean(copies)
        limit = np.where(prices == 0, activity.clip(lower, upper), sides)
        sizes = self._sizes[self._column]
        slope = np.append(self._centred(copies) / sizes, (activity - limit) * self._row_scales)
        if not slope.any():
            raise Declined("the stores agree")
        self._direction = direction = slope + _DEFLECTION * self._direction
        self._length *= 1.0 if bound > self._bound else _DEFLECTION
        self._bound = max(self._bound, bound)
        missing = FAIR_GAP * abs(bound) if run.best.violation else run.best.objective - bound
        step = self._length * missing / (direction @ direction or 1.0) * direction
        self._shift = self._centred(self._shift + step[: len(copies)] / sizes)
        self._prices = self._signed(prices + step[len(copies) :] * self._row_scales)

    def _offer(self, plans: list[Plan]) -> None:
        """Where the stores disagree, each has the last word in turn."""
        plant, self._rounds = self._plant, self._rounds + 1
        primal = np.zeros(len(self._copies))
        schedule = np.zeros((len(plant.control_columns), len(plant.controls)), np.int64)
        for index in np.roll(np.arange(len(plans)), self._rounds - 2):
            part, plan = self.parts[index], plans[index]
            assert plan.schedule is not None
            primal[part.columns], schedule[:, part.members] = plan.primal, plan.schedule
        self._run.offer_integers(primal, schedule, "stores")

"""Closing a schedule's cycle by single shooting, which is far cheaper than an NLP.

A beam holds the first state of a cycle, so its schedules end beside that state. Newton's method on
those few variables shows what each schedule is really worth.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints
from ..equation_problem import EquationProblem
from .slacks import Slacks

_ITERATIONS, _STEP, _CLOSED = 8, 1e-6, 1e-5  # the last two are relative to a variable's size
_CALL_WORK = 3e5  # measured nanoseconds of Python around a simulation


class Shot(NamedTuple):
    """A schedule with its closed cycle. `excess` is the summed violation of the inequalities."""

    schedule: Ints
    primal: Floats
    objective: float
    excess: float


class Shooting:
    """The `unknowns` are columns, and `is_target` marks both sides of the equalities to meet.

    `prices` are those of the constraints' slacks.
    """

    def __init__(
        self, problem: EquationProblem, unknowns: Ints, is_target: Bools, prices: Floats
    ) -> None:
        self._problem, self.unknowns, self.is_target = problem, unknowns, is_target
        self._is_hard = np.isinf(prices) & ~is_target
        self._prices = np.where(np.isinf(prices), 0.0, prices)
        constraints = problem.causal.constraints
        self._targets = constraints.slot[is_target & (constraints.sign > 0)]
        self._sizes, self.work = problem.transcription.sizes[unknowns], 0.0

    @classmethod
    def of(cls, problem: EquationProblem, slacks: Slacks) -> "Shooting | None":
        """None unless the first state of a cycle is a decision, and the cells have none."""
        transcription, causal = problem.transcription, problem.causal
        if transcription.is_linear or not problem.model.has_decisions or slacks.leaves_decisions:
            return None
        free, times = np.setdiff1d(causal.free, slacks.columns), problem.times
        unknowns = free[times.is_carried[free] & (times.order[free] <= times.starts[0])]
        is_equality = np.append(
            np.isfinite(transcription.row_lower), np.zeros(len(transcription.lower), bool)
        )
        is_target = is_equality[causal.origins]
        return (
            cls(problem, unknowns, is_target, slacks.prices)
            if len(unknowns) and is_target.any()
            else None
        )

    def shots(self, schedules: list[Ints], primal: Floats) -> list[Shot]:
        """A shot for each schedule whose cycle closes. They share a Jacobian while it serves."""
        problem, shots, inverse = self._problem, [], None
        for schedule in schedules:
            point, before = primal.copy(), np.inf
            point[problem.control_columns] = problem.values(schedule)
            for _ in range(_ITERATIONS):
                values = self._simulated(point)
                if not np.isfinite(values[self._targets]).all():
                    inverse = None
                    break
                if inverse is None:
                    inverse = self._inverse(point, values[self._targets])
                step = inverse @ values[self._targets]
                if (length := np.abs(step).max()) < _CLOSED:
                    shots.append(self._shot(schedule, values))
                    break
                point[self.unknowns] -= self._sizes * step / max(1.0, length)
                inverse, before = inverse if length < before / 2 else None, length
        return shots

    def _shot(self, schedule: Ints, values: Floats) -> Shot:
        problem, causal = self._problem, self._problem.causal
        excess = causal.constraints.excess(values).clip(0)
        primal = values[1 : len(problem.transcription.lower) + 1]
        objective = values[causal.objective] + problem.switching_cost(schedule[None])[0]
        return Shot(
            schedule, primal, objective + self._prices @ excess, excess[self._is_hard].sum()
        )

    def _simulated(self, point: Floats) -> Floats:
        self.work += _CALL_WORK + self._problem.causal.work
        return self._problem.causal.workspace_at(point).values

    def _inverse(self, point: Floats, residuals: Floats) -> Floats:
        jacobian = np.empty((len(residuals), len(self.unknowns)))
        for index, column in enumerate(self.unknowns):
            moved = point.copy()
            moved[column] += _STEP * self._sizes[index]
            jacobian[:, index] = (self._simulated(moved)[self._targets] - residuals) / _STEP
        return np.linalg.pinv(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0))

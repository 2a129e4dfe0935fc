"""The method for a nonlinear fleet whose units are tied by more than linear limits.

A tariff that rises with the total load, or the loss in a shared line, is no sum over the units, so
a decomposition cannot price it. Here each unit in turn gets its best schedule while the others keep
theirs (block coordinate descent). With the others held, any coupling is part of the unit's cells.
"""

from functools import cached_property

import numpy as np

from ...continuous.value_function import ValueFunction
from ...runtime.compiled import Floats, Ints
from ..board import beats, is_notable
from ..method import NO_START, ON_GRID, PLAIN, Method
from ..settings import BUDGET
from ..structure.fleet import SHARED
from ..through_time.beam import NARROWEST
from .actions import sampled
from .cost_to_go import cost_to_go, sides_for
from .forward import best_paths, overhead
from .search import FIRST_SHARE, trial_states
from .source import Source


class UnitByUnit(Method):
    """Each call is one sweep over the units, after which the NLP sets the decisions of all."""

    name = "unit by unit"
    _has_swept = False

    def declines(self) -> str | None:
        run = self.run
        if run.is_linear or not run.fleet:
            return "the model is no nonlinear fleet"
        if run.is_plain:
            return PLAIN
        return NO_START if run.best.violation else None

    def defers(self) -> str | None:
        run = self.run
        if self._has_swept or not self._is_priced_exactly:
            return None
        if run.board.is_best_on_grid:
            return ON_GRID
        return None if run.has_decisions else run.why_settled()

    @cached_property
    def _is_priced_exactly(self) -> bool:
        """Whether the coupling is linear: moving the rest changes no slope in the first unit's
        variables, or in the shared ones."""
        run, model = self.run, self.run.equations.transcription
        assert run.fleet is not None
        unit, primal = run.fleet.unit_of_column, run.equations.primal(run.best)
        moved = primal + 0.01 * model.sizes * (unit != 0)
        is_watched = np.isin(unit, (0, SHARED)) & (model.lower < model.upper)
        return bool((model.jacobian(primal) != model.jacobian(moved))[:, is_watched].nnz == 0)

    def call(self, gap: float) -> bool:
        run, problem, before = self.run, self.run.equations, self.run.best
        assert run.fleet is not None
        primal, schedule, least = problem.primal(before), before.schedule, before.objective
        with trial_states(run):
            for unit in run.random.permutation(len(run.fleet.members)).tolist():
                if (found := self._best_answer(unit, primal, schedule)) is not None:
                    smooth = problem.transcription.rows_at(found[0])[-1]
                    if (cost := smooth + problem.switching_cost(found[1][None])[0]) < least:
                        (primal, schedule), least = found, cost
            if isinstance(problem.model, ValueFunction):
                problem.model.adopt(primal)
            if beats(iterate := run.evaluate(schedule), before):
                run.accept(iterate, self.name)
        self._has_swept = True
        # Under a shared equality no unit can move alone, and a sweep without a gain shows nothing.
        if has_searched := run.board.is_explored or is_notable(run.best, before):
            run.post(is_best_on_grid=True)
        return has_searched

    def _best_answer(self, unit: int, primal: Floats, schedule: Ints) -> tuple[Floats, Ints] | None:
        """The point and the schedule with the unit's best feasible path, if it has one."""
        run, memory = self.run, self.run.limits.memory
        assert run.fleet is not None
        source = Source(run.equations, memory, run.fleet, unit)
        plant = source.plant(primal)
        actions = sampled(plant.cells.decisions)
        sides = sides_for(plant, actions, FIRST_SHARE * BUDGET / len(run.fleet.members), memory)
        to_go = cost_to_go(plant, actions, plant.box, sides, None, run.clock.check)
        paths = best_paths(plant, actions, to_go, NARROWEST, run.clock.check)
        run.charge(plant.cells.work + to_go.work + overhead(plant, actions, to_go, NARROWEST))
        if not paths or paths[0].violation:
            return None
        trials = paths[0].trials
        return plant.cells.completed(primal, trials), source.group.with_path(schedule, trials.modes)

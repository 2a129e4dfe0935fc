"""The solvers on Pyomo's newer interface, ``pyomo.contrib.solver``."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, ClassVar

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core import Suffix, Var
from pyomo.core.staleflag import StaleFlagManager

from ..reading.answer import Assignments, Duals, ReducedCosts, users_assignments
from ..reading.instance import Instance, read_model
from ..reading.linear_model import LinearModel
from ..runtime.clock import Clock
from ..runtime.interpreting import interpreting
from ..runtime.status import Status
from ..version import __version__
from .linear_models import solve_linear
from .log import Log, logger
from .options import Options
from .solving import Solution, solve_instance
from .wording import COMPILED

_SMALL_MODEL = 200  # variables; Python reads and solves such a plant in about a second
_TERMINATION = {
    Status.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.LOCALLY_INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
}
_EXTRA_INFO = (
    "message",
    "J",
    "F",
    "TV",
    "iterations",
    "evaluations",
    "subproblems",
    "history",
    "violations",
    "conflict",
    "gap",
    "relaxed",
    "methods",
)


class ScheduleLoader(SolutionLoader):
    """The controls and all other variables of one solve, and the duals if it had decisions."""

    # Results that were stored without these load with them.
    _model: Any = None
    _duals: Duals | None = None
    _reduced_costs: Iterable[tuple[Any, float]] | None = None

    def __init__(
        self,
        model: Any,
        message: str,
        assignments: Assignments | None,
        duals: Duals | None,
        reduced_costs: ReducedCosts | None,
    ) -> None:
        self._model, self._message = model, message
        self._assignments, self._duals, self._reduced_costs = assignments, duals, reduced_costs

    def get_number_of_solutions(self) -> int:
        return int(self._assignments is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        values = ComponentMap(zip(*self._required(), strict=True))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        assignments = self._required()
        if vars_to_load is None:
            StaleFlagManager.mark_all_as_stale()
        else:
            chosen = self.get_vars(vars_to_load)
            assignments = Assignments(list(chosen), list(chosen.values()))
        assignments.load()
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """The multipliers with the controls, and any other integers, fixed at the schedule."""
        if self._duals is None:
            raise NoDualsError("Only a model with continuous decisions has duals.")
        duals = self._duals.by_constraint()
        return duals if cons_to_load is None else {c: duals.get(c, 0.0) for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        """Of the same problem as the duals."""
        if self._reduced_costs is None:
            raise NoReducedCostsError("Only a model with continuous decisions has reduced costs.")
        costs = ComponentMap(self._reduced_costs)
        if vars_to_load is None:
            return costs
        return ComponentMap((v, costs.get(v, 0.0)) for v in vars_to_load)

    def requested_duals(self) -> dict[Any, float]:
        """The duals, if there are any and the model has a Suffix to import them."""
        return self.get_duals() if self._imports("dual") and self._duals is not None else {}

    def requested_reduced_costs(self) -> Mapping[Any, float]:
        if not self._imports("rc"):
            return {}
        try:
            return self.get_reduced_costs()
        except NoReducedCostsError as error:
            logger.warning("The Suffix rc stays empty. %s", error)
            return {}

    def _imports(self, name: str) -> bool:
        suffix = getattr(self._model, name, None)
        return isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()

    def load_import_suffixes(self) -> None:
        """What they held belongs to another solution."""
        if self._model is None:
            return
        for suffix in self._model.component_objects(Suffix, active=True):
            if suffix.import_enabled():
                suffix.clear()
        if duals := self.requested_duals():
            self._model.dual.update(duals)
        if costs := self.requested_reduced_costs():
            self._model.rc.update(costs)

    def _required(self) -> Assignments:
        if self._assignments is None:
            raise NoSolutionError(self._message)
        return self._assignments


class TvintSolver(SolverBase):
    """Solves a model whose schedules are `TVControl` blocks, or integer variables of its own."""

    CONFIG = Options()
    method: ClassVar[str]

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve `model`. The keywords, and any in ``options={...}``, hold for this call only."""
        nested = [keywords.pop(name, None) or {} for name in ("solver_options", "options")]
        options = self.config.with_values(keywords, *nested)
        began, clock = datetime.datetime.now(datetime.timezone.utc), Clock(options.time_limit)
        with interpreting(partial(_is_small, model)):
            instance = read_model(model, options.tolerances())
            log, reading_time = Log(options.tee, instance.sign), clock.elapsed
            settings = options.settings(self.method)
            if isinstance(instance, LinearModel):
                solution = solve_linear(instance, settings, clock, log)
            else:
                solution = solve_instance(instance, settings, clock, log, options.executor)
        is_late = solution.status is Status.TIME_LIMIT or solution.is_explanation_cut_short
        if is_late and clock.has_compiled and not clock.interrupted:
            solution.add_caveat(COMPILED)
        method_time = clock.elapsed - reading_time
        if solution.slots is not None:
            log.write(f"J = {solution.J:.8g}, F = {solution.F:.8g}, TV = {solution.TV:g}")
        log.write(solution.message)

        results = self._results(model, instance, solution)
        results.solver_config = options
        if solution.status is not Status.CONVERGED:
            # Whoever presses Ctrl-C wants the best schedule so far, not an exception.
            if (
                options.raise_exception_on_nonoptimal_result
                and solution.status is not Status.INTERRUPTED
            ):
                raise NoOptimalSolutionError(
                    f"{solution.message} Pass raise_exception_on_nonoptimal_result=False to get "
                    "the results anyway."
                )
            logger.warning("%s: %s", self.name, solution.message)
        if options.load_solutions and solution.slots is not None:
            results.solution_loader.load_solution()
        results.timing_info.start_timestamp = began
        results.timing_info.reading_time = reading_time
        results.timing_info.method_time = method_time
        results.timing_info.wall_time = clock.elapsed
        return results

    def _results(self, model: Any, instance: Instance | LinearModel, solution: Solution) -> Results:
        results = Results()
        results.solver_name, results.solver_version = self.name, self.version()
        results.termination_condition = _TERMINATION[solution.status]
        results.objective_bound = (
            -instance.sign * math.inf if solution.bound is None else solution.bound
        )
        info = {name: getattr(solution, name) for name in _EXTRA_INFO} | instance.sizes()
        for name, value in info.items():
            results.extra_info.declare(name, ConfigValue()).set_value(value)
        assignments = None
        if solution.slots is not None:
            assignments = users_assignments(instance.equations, solution.slots)
            results.solution_status = SolutionStatus.infeasible
            if not solution.violations:
                optimal = solution.status is Status.CONVERGED
                results.solution_status = (
                    SolutionStatus.optimal if optimal else SolutionStatus.feasible
                )
                results.incumbent_objective = solution.J
        equations, duals, costs = instance.equations, None, None
        if solution.slots is not None and solution.dual is not None:
            duals = Duals(equations.survey, equations.rows, solution.dual)
            costs = ReducedCosts(equations, instance.transcription, solution.slots, solution.dual)
        results.solution_loader = ScheduleLoader(model, solution.message, assignments, duals, costs)
        return results


def _is_small(model: Any) -> bool:
    return next(islice(model.component_data_objects(Var), _SMALL_MODEL, None), None) is None


class TrustRegionSolver(TvintSolver):
    method = "tr"


class ProximalGradientSolver(TvintSolver):
    method = "pg"

"""The solvers on the interface of ``pyomo.environ``, and their registration with both.

Pyomo's own wrapper lets the options of one call leak into the next, drops the history, and reports
a local optimum as `optimal`, so `solve` and `set_options` are replaced here.
"""

import shlex
from contextlib import ExitStack
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import Bool, ConfigDict
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.core.base import SymbolMap
from pyomo.core.base.label import NumericLabeler
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from ..reading.instance import has_blocks
from .linear_models import is_proved
from .plugin import ProximalGradientSolver, TrustRegionSolver

# They concern the files of an external solver. The model's values are always the start, and its
# Suffixes `dual` and `rc` are what asks for duals and reduced costs.
_WITHOUT_EFFECT = (
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "solver_io",
    "solnfile",
    "report_timing",
    "suffixes",
    "warmstart",
)


class LegacyInterface(LegacySolverWrapper):
    _serves_command_line = False

    def __init__(self, **keywords: Any) -> None:
        for name in ("solver_io", "executable"):  # frameworks pass them to every solver
            keywords.pop(name, None)
        super().__init__(**keywords)

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        for name in _WITHOUT_EFFECT:
            keywords.pop(name, None)
        keywords = {name: value for name, value in keywords.items() if value is not None}
        if isinstance(keywords.get("options"), str):
            keywords["options"] = _parse(keywords["options"])
        keywords |= _parse(keywords.pop("options_string", ""))
        keywords.setdefault("raise_exception_on_nonoptimal_result", False)
        with ExitStack() as files:
            if logfile := keywords.pop("logfile", None):
                nested = [keywords.pop(name, {}) for name in ("solver_options", "options")]
                streams = self.config.with_values(keywords, *nested).tee
                tee = [*streams, files.enter_context(open(logfile, "w", encoding="utf-8"))]
                keywords["solver_options"], keywords["options"] = (
                    nested[0],
                    {**nested[1], "tee": tee},
                )
            results = super(LegacySolverWrapper, self).solve(model, **keywords)
        return self._legacy_results(model, results)

    def set_options(self, options: Any) -> None:
        """Take a mapping, or text such as ``"starts=8 polish=false"``."""
        if isinstance(options, ConfigDict):  # only `pyomo solve` passes one
            self._serves_command_line = True
        given = _parse(options) if isinstance(options, str) else options
        for name, value in given.items():
            if value is not None:
                self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True

    def _legacy_results(self, model: Any, results: Results) -> SolverResults:
        legacy, solution = self._map_results(model, results)
        legacy.problem.number_of_variables = results.extra_info.variables
        legacy.problem.number_of_constraints = results.extra_info.constraints
        solver, info = legacy.solver, results.extra_info
        solver.name, solver.termination_message = self.name, info.message
        solver.iterations, solver.wallclock_time = info.iterations, results.timing_info.wall_time
        if results.solution_status is SolutionStatus.optimal:
            if has_blocks(model) or not is_proved(info.gap, results.solver_config.rel_gap):
                solver.termination_condition = TerminationCondition.locallyOptimal
                solution.status = type(solution.status).locallyOptimal
        elif solver.termination_condition is TerminationCondition.resourceInterrupt:
            solver.termination_condition = TerminationCondition.userInterrupt
        elif solver.termination_condition is TerminationCondition.infeasible:
            solver.status = SolverStatus.warning  # so that the least infeasible schedule can load
        # Set this way they stay out of results.write(), where a long history would drown the rest.
        vars(legacy).update(
            extra_info=Bunch(**dict(info.items())),
            timing_info=Bunch(**results.timing_info.value()),
            objective_bound=results.objective_bound,
            _smap_id=None,
        )
        loaded = results.solver_config.load_solutions
        if results.solution_loader.get_number_of_solutions() and (
            self._serves_command_line or not loaded
        ):
            labels, labeler = SymbolMap(), NumericLabeler("x")
            for variable, value in results.solution_loader.get_vars().items():
                solution.variable[labels.getSymbol(variable, labeler)] = {"Value": value}
            for variable, cost in results.solution_loader.requested_reduced_costs().items():
                solution.variable[labels.getSymbol(variable)]["Rc"] = cost
            labeler = NumericLabeler("c")
            for constraint, dual in results.solution_loader.requested_duals().items():
                solution.constraint[labels.getSymbol(constraint, labeler)] = {"Dual": dual}
            solution.gap = None
            legacy.solution.insert(solution)
            legacy._smap = labels
            if loaded:  # `pyomo solve` writes its results file from model.solutions
                model.solutions.load_from(legacy)
        return legacy


def _parse(text: str) -> dict[str, Any]:
    pairs = [token.partition("=") for token in shlex.split(text)]
    for name, separator, _ in pairs:
        if not separator:
            raise ValueError(f"Solver options must have the form name=value, unlike '{name}'.")
    # Of all the options, only Pyomo's tee cannot read its value from text.
    return {name: Bool(value) if name == "tee" else value for name, _, value in pairs}


class LegacyTrustRegionSolver(LegacyInterface, TrustRegionSolver):
    pass


class LegacyProximalGradientSolver(LegacyInterface, ProximalGradientSolver):
    pass


SolverFactory.register("tvint_tr", doc="Trust-region method for TVControl models")(
    TrustRegionSolver, LegacyTrustRegionSolver
)
SolverFactory.register("tvint_pg", doc="Proximal-gradient method for TVControl models")(
    ProximalGradientSolver, LegacyProximalGradientSolver
)

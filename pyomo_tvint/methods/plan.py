"""The whole algorithm: which phases a problem gets, and the run of them from one start."""

from collections.abc import Callable, Iterator

import numpy as np

from ..continuous.conflict import describe_conflict
from ..errors import DivergenceError
from ..problem.iterate import Iterate
from ..runtime.compiled import Ints
from ..runtime.status import Status, Stop
from .augmented_lagrangian import price_constraints
from .equation_problem import EquationProblem
from .finishing.finish import finish
from .finishing.linearized import step_on_linearization
from .fleet.decompose import decompose
from .local_search import anneal_the_best, polish_the_best, search_without_constraints, settle
from .polishing.polish import loss_to_the_grid
from .relaxation.relax_and_round import relax_and_round
from .run import Run
from .settings import Outcome
from .through_time.search import search_through_time
from .verdicts import judge_unbounded

Phase = Callable[[Run, Iterate], object]
"""A phase takes the best iterate. What it hands to `Run.accept` is kept if it is better."""

_FEW_CELLS = 64  # on so few, a schedule without a switch says nothing about the loss to the grid
_TINY = 24  # cells, on which annealing tries most schedules that matter
_FINE_LOSS = 1e-3  # Lotka-Volterra on 256 cells loses a third of it, and no search gains much there
_LARGE_NLP = 15_000  # rows and columns; beyond that IPOPT takes longer than the multiplier method


def plan(run: Run) -> Iterator[Phase]:
    """The phases in order. Each is chosen when the one before it has ended."""
    problem, settings = run.problem, run.settings
    is_linear = isinstance(problem, EquationProblem) and problem.whole.is_linear
    is_plain = not (settings.refine or settings.polish or problem.model.is_elastic)

    if run.fleet and not is_plain:
        yield decompose
    if not run.has_searched and run.bound < np.inf:
        yield from _search(run, is_linear, is_plain)
    if is_linear and run.equations.is_alone and (not is_plain or settings.rel_gap is not None):
        yield finish
    if settings.polish and (run.is_binding or run.has_searched or is_linear):
        yield settle


def _search(run: Run, is_linear: bool, is_plain: bool) -> Iterator[Phase]:
    problem, settings, has_decisions = run.problem, run.settings, run.problem.model.is_elastic
    # The constraints wait until they are broken, so that those that never bind cost nothing.
    if not has_decisions and run.best.objective < np.inf:
        yield search_without_constraints
    is_hard = run.is_binding or run.best.objective == np.inf or (run.has_diverged and not is_plain)
    is_rough = settings.polish and (is_hard or (not is_linear and _is_coarse(run)))
    if isinstance(problem, EquationProblem):
        yield from _search_by_equations(run, is_plain, is_hard, is_rough)
    if (is_hard or is_rough or run.has_rounded) and not (is_linear and run.has_searched):
        yield polish_the_best
        if settings.polish and not (has_decisions or run.has_searched):
            yield anneal_the_best


def _search_by_equations(
    run: Run, is_plain: bool, is_hard: bool, is_rough: bool
) -> Iterator[Phase]:
    problem, relax, whole = run.equations, run.settings.relax, run.equations.whole
    has_decisions, is_barred = problem.model.is_elastic, is_plain or not problem.may_relax
    is_large = len(whole.lower) + len(whole.row_lower) > _LARGE_NLP and not whole.is_linear
    is_dear = is_barred or is_large or relax is False
    if run.is_binding and is_dear and not has_decisions:
        yield price_constraints  # its multipliers guide the beam in place of the relaxation's
    if relax is None:
        is_lost = run.best.objective == np.inf or (run.best.violation > 0 and not is_barred)
        relax = is_hard and (has_decisions or is_lost or not is_dear)
    if relax:
        yield relax_and_round
    if run.is_binding or (is_rough and problem.grid.cells > _TINY):
        yield search_through_time
    if run.is_binding and not run.has_searched and (run.has_rounded or has_decisions):
        if not has_decisions:
            yield price_constraints
        if not whole.is_linear and (run.best.violation or problem.has_cell_problems):
            yield step_on_linearization


def _is_coarse(run: Run) -> bool:
    """Whether one cell is so large a step that the cost table says little about it."""
    problem = run.problem
    if problem.grid.cells <= _FEW_CELLS or any(rules.has_memory for rules in problem.switching):
        return True
    return loss_to_the_grid(run, run.best) > _FINE_LOSS


def solve_from(run: Run, schedule: Ints) -> Outcome:
    """Run the plan from `schedule`, and return the best iterate however the run ends."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # such a trial gets inf, and is rejected
            run.begin(schedule)
            for phase in plan(run):
                run.announce(phase.__name__.replace("_", " "))
                phase(run, run.best)
            if run.bound == np.inf and (run.best.violation or run.best.objective == np.inf):
                conflict = describe_conflict(run.equations.whole, run.clock)
                raise Stop(Status.INFEASIBLE, conflict or run.detail)
    except Stop as stop:
        ending = judge_unbounded(run, stop) if stop.status is Status.UNBOUNDED else stop
        return run.outcome(ending.status, ending.detail)
    except KeyboardInterrupt:  # from a callback, or where the host has its own handler
        if run.best.objective == np.inf:
            raise
        run.clock.interrupted = True
        return run.outcome(Status.INTERRUPTED)
    if run.best.objective < np.inf and not run.best.violation:
        return run.outcome(Status.CONVERGED)
    if run.best.objective == np.inf and not run.detail:
        raise DivergenceError(
            run.problem.model.explain_failure(run.problem.values(run.best.schedule))
        )
    return run.outcome(Status.LOCALLY_INFEASIBLE, run.detail)

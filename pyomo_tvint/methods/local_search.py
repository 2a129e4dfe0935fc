"""The phases that search near one schedule."""

import numpy as np

from ..problem.iterate import Iterate
from .merit import BARRIER, OBJECTIVE, Merit
from .optimality import examine
from .polishing.annealing import anneal
from .polishing.polish import polish
from .run import Run, is_notable
from .steps.descent import descend, descend_coarse_to_fine

# The patience and the most work. A linear model has HiGHS to follow, and an NLP is dear.
_FOR_LINEAR, _FOR_NLP, _FOR_SIMULATION = (1.5e8, 4e8), (2.5e9, 1e10), (1e9, 5e9)
_TRIALS_PER_SWITCH = 12  # about what the optimality report takes
_MOST_ANNEALINGS = 12  # each takes about half a second


def search_without_constraints(run: Run, best: Iterate) -> None:
    """Descend and polish on J alone, and note whether that breaks a constraint."""
    iterate = descend_coarse_to_fine(run, OBJECTIVE, best)
    if iterate.violation == 0:
        run.polished = iterate = polish(run, OBJECTIVE, iterate)
    if iterate.violation > 0:
        run.is_binding = True
        run.candidates.append(iterate)


def polish_the_best(run: Run, best: Iterate) -> None:
    merit: Merit = BARRIER
    if run.problem.model.is_elastic:  # a rounding that is nearly feasible may be the better start
        merit = run.exact_penalty
        best = min([best, *run.candidates], key=merit)
    if merit(best) < np.inf and best is not run.polished:
        with run.allowing(*_allowance(run)):
            run.polished = polish(run, merit, descend(run, merit, best))


def anneal_the_best(run: Run, best: Iterate) -> None:
    """Again and again while the constraints bind and it pays."""
    for _ in range(_MOST_ANNEALINGS if best.objective < np.inf else 0):
        before = run.best
        found = anneal(run, before, run.is_binding)
        if found.rank < before.rank and (before.violation or BARRIER.improves(found, before)):
            polish_the_best(run, run.accept(found, "annealing"))
        if not (run.is_binding and is_notable(run.best, before)):
            return


def settle(run: Run, best: Iterate) -> None:
    """Take the moves that the optimality report tries, until it has no fault to find."""
    edges: list[object] = list(range(run.problem.grid.cells + 1))
    if best.violation or run.gap() <= best.precision:
        return
    trials = _TRIALS_PER_SWITCH * np.count_nonzero(np.diff(best.schedule, axis=0))
    if not run.problem.model.is_elastic and trials * run.evaluation_work > _FOR_SIMULATION[0]:
        return  # it could not finish even once
    run.is_binding = True
    with run.allowing(*_allowance(run)):
        while examine(run, best, edges).failures and BARRIER.improves(run.best, best):
            best = run.accept(run.best, "switching times")
    if BARRIER.improves(run.best, best):
        run.accept(run.best, "switching times")


def _allowance(run: Run) -> tuple[float, float]:
    if not run.problem.model.is_elastic:
        return _FOR_SIMULATION
    return _FOR_LINEAR if run.equations.whole.is_linear else _FOR_NLP

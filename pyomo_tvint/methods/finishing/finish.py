"""The last phase of a linear model: HiGHS improves our schedule, and proves a bound."""

from ...problem.iterate import Iterate
from ...runtime.clock import Clock
from ..run import Run
from .branching import CLOSABLE, LARGEST_WHOLE, Branching

_GRACE_SECONDS = 2.0  # after a stop, for the one LP that makes an iterate of what HiGHS has found
_CLOSED_GAP = 1e-9  # rounding
_TIGHT_GAP = 0.03  # the LP relaxation of a fleet with states is twice as far off


def finish(run: Run, best: Iterate) -> None:
    problem, wanted = run.equations, run.settings.rel_gap
    if run.gap() <= max(wanted or 0.0, _CLOSED_GAP):
        return
    is_tight = run.has_searched and run.gap() <= _TIGHT_GAP
    # HiGHS's root node seldom beats a recursion's bound. On a small model it closes the gap.
    if is_tight and (run.gap() <= wanted if wanted is not None else problem.binaries > CLOSABLE):
        return
    if run.fleet and run.has_searched and wanted is None and problem.binaries > LARGEST_WHOLE:
        return  # the decomposition has its own bound, and the whole LP is slow
    _branch(run, best)
    # The cost of a better schedule tightens a big M further.
    is_open = wanted is not None and run.gap() > wanted and run.best.rank < best.rank
    if is_open and not run.best.violation and run.mixed_integer.program.has_big_m:
        _branch(run, run.best)


def _branch(run: Run, best: Iterate) -> None:
    problem, mixed, wanted = run.equations, run.mixed_integer, run.settings.rel_gap
    branching = Branching(mixed, run.linear_relaxation, run.clock, problem.whole)
    run.prove(branching.bound)
    branching.bound = max(branching.bound, run.bound)
    if not best.violation:
        branching.start_from(mixed.start([best.schedule], best.primal), best.objective)
    for primal in branching.improvements(wanted, run.has_searched, run.fleet is not None):
        run.prove(branching.bound)
        if primal is not None:
            if run.clock.is_over:
                problem.model.begin(Clock(_GRACE_SECONDS))
            problem.model.start_from(primal)
            run.offer(run.measure(mixed.schedules(primal)[0]), "branch and bound")
        run.announce("finish")
    run.clock.check()

"""The last phase of a linear model: HiGHS improves our schedule, and proves a bound."""

import numpy as np

from ...problem.iterate import Iterate
from ...runtime.clock import Clock
from ...subproblem import Bellman, Subproblem, Transitions
from ..run import Guide, Run
from ..through_time.interval_bound import least_cost, sample
from ..through_time.setting import setting_of
from ..through_time.slacks import Slacks
from .branching import CLOSABLE, LARGEST_WHOLE, Branching

_GRACE_SECONDS = 2.0  # after a stop, for the one LP that makes an iterate of what HiGHS has found
_CLOSED_GAP = 1e-9  # rounding
_TIGHT_GAP = 0.03  # the LP relaxation of a fleet with states is twice as far off


def finish(run: Run, best: Iterate) -> None:
    problem, wanted = run.equations, run.settings.rel_gap
    if not problem.model.is_elastic and best.objective < np.inf:
        run.prove(_bound_without_constraints(run, best))
    if run.gap() <= max(wanted or 0.0, _CLOSED_GAP):
        return
    is_tight = run.has_searched and _prove_by_intervals(run, best)
    # HiGHS's root node seldom beats that bound. On a small model it goes on to close the gap.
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


def _prove_by_intervals(run: Run, iterate: Iterate) -> bool:
    problem = run.equations
    if run.fleet:  # the decomposition has tried it
        return run.gap() <= _TIGHT_GAP
    if problem.causal is not problem.model or len(run.groups) > 1:
        return False
    (group,), primal = run.groups, problem.primal(iterate)
    setting = setting_of(
        run, group, Slacks(np.zeros(0, int), np.full(len(run.scale), np.inf)), Guide(primal, None)
    )
    if setting is None:
        return False
    costs = problem.model.level_costs(problem.values(iterate.schedule), None)
    course = setting.course._replace(
        table=setting.course.table + costs(slice(None), setting.course.levels[0])
    )
    least = least_cost(course, sample(problem, problem.places.shape[1], run.random))
    run.prove(iterate.smooth + least)
    return least > -np.inf and not group.transitions.has_memory


def _bound_without_constraints(run: Run, iterate: Iterate) -> float:
    """F is linear in the controls, so one DP on each one's cost table gives the least J."""
    problem, bound = run.equations, iterate.objective
    values = problem.values(iterate.schedule)
    costs = problem.model.level_costs(values, None)
    for member, (control, rules) in enumerate(
        zip(problem.controls, problem.switching, strict=True)
    ):
        modes, path = np.arange(len(control.levels))[:, None], iterate.schedule[:, member].copy()
        table = np.ascontiguousarray(costs(problem.columns[member], control.levels.astype(float)))
        table[~problem.within_bounds([member], modes)] = np.inf
        alone = Subproblem(
            table, np.zeros(table.shape, np.int64), Transitions([rules], modes), path
        )
        cheapest = Bellman(alone, run.limits).solve(None)
        assert cheapest is not None, "the iterate itself is admissible"
        bound += alone.value(cheapest) - alone.value(path)
    return bound

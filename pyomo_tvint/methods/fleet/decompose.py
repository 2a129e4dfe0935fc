"""The phase for fleets: column generation, and dives that fix one unit after another."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...problem.iterate import Iterate
from ...runtime.compiled import Floats
from ...runtime.threads import Mapper, mapping_on
from ...runtime.workers import Workers
from ..run import Run
from ..settings import GOOD_GAP
from ..structure.stages import Infeasible, Unsuited
from ..through_time.slacks import Slacks, slacks_of
from .beam_pricing import BeamPricing, courses_of
from .columns import Columns
from .diving import Diver
from .exact_pricing import ExactPricing
from .master import Schedule
from .pricing import Pricing
from .structure import SHARED, Fleet

# Two divers, whatever the cores. They fix these shares of the fractional units in each step.
_FIXED_SHARES = 0.15, 0.25
_FREED_SHARE = 0.4  # of the units, for the next dive: enough to reach into every crowded cell
# About one dive in three gains. Cheap ones go on for some work after the last gain in any case.
_FRUITLESS_ROUNDS, _PATIENCE = 2, 2e9
_HOPELESS_ROUNDS = 8  # without a gain, while no dive has been feasible
_PENALTY = 0.1  # times the model's, since the multipliers of shared rows gather no later cells
_FAIR_GAP = 0.03  # about what the bound of a fleet loses
_MOST_ROUNDS, _MOST_WORK = 40, 6e10


def decompose(run: Run, best: Iterate) -> None:
    problem, fleet, whole = run.equations, run.fleet, run.equations.whole
    assert fleet is not None
    penalties = _PENALTY * whole.prices
    if whole.is_linear and _search_exactly(run, fleet, penalties):
        return
    is_owned = fleet.unit_of_column != SHARED
    slacks = slacks_of(problem, is_owned)
    if slacks.leaves_decisions and not whole.is_linear:
        return
    for reference in _references(run, slacks):
        reference[slacks.columns] = whole.lower[slacks.columns]
        linear = LinearProgram.of(whole, None if whole.is_linear else reference)
        courses = courses_of(problem, fleet, slacks, reference)
        if courses is None:
            return
        pricing = BeamPricing(problem, fleet, linear, courses, reference, penalties)
        # Decisions that are held leave the other phases something to gain.
        is_found = _search(run, fleet, linear, penalties, pricing)
        run.has_searched = is_found and not slacks.leaves_decisions
        if run.gap() < _FAIR_GAP or run.bound == np.inf:
            return


def _search_exactly(run: Run, fleet: Fleet, penalties: Floats) -> bool:
    """Whether the recursion has settled what a decomposition can."""
    problem, shared = run.equations, penalties[fleet.unit_of_row == SHARED]
    try:
        pricing = ExactPricing(
            problem, fleet, shared, lambda: run.linear_relaxation.primal, run.limits, run.clock
        )
        run.has_searched = _search(run, fleet, LinearProgram.of(problem.whole), penalties, pricing)
    except (Unsuited, Infeasible):  # the other phases name the rows that conflict
        return False
    return run.has_searched or not pricing.is_restricted


def _references(run: Run, slacks: Slacks) -> Iterator[Floats]:
    """Where to hold the decisions that no beam makes: idle, or else as the relaxation has them.

    A battery that follows a fractional schedule is a poor partner for a whole one.
    """
    whole, free = run.equations.whole, run.equations.causal.free
    reference = whole.guess
    if slacks.leaves_decisions:
        reference[free] = np.clip(0.0, whole.lower[free], whole.upper[free])
    yield reference
    if slacks.leaves_decisions and (relaxed := run.linear_relaxation.primal) is not None:
        yield relaxed[: len(reference)].copy()


def _search(
    run: Run, fleet: Fleet, linear: LinearProgram, penalties: Floats, pricing: Pricing
) -> bool:
    """Whether it finds a feasible schedule."""
    run.is_binding = True
    with ExitStack() as stack:
        here = stack.enter_context(mapping_on(run.settings.threads))
        price: Mapper = partial(here, partial(pricing.job, clock=run.clock))
        if run.executor is not None:
            price = stack.enter_context(Workers(pricing.job, run.clock, run.executor)).map
        columns = Columns(run, fleet, linear, penalties, pricing, price, here)
        if not columns.converge():
            return False
        if run.equations.whole.is_linear:
            _prove(run, columns)
        return _dive(run, fleet, columns)


def _prove(run: Run, columns: Columns) -> None:
    master = columns.master
    if not columns.proves_infeasibility():
        return run.prove(columns.bound(columns.best_prices))
    run.prove(np.inf)
    name = run.equations.whole.names.row(int(master.rows[np.abs(master.prices).argmax()]))
    run.detail = f"With whole levels, the units need more than shared limits such as {name} allow."


def _dive(run: Run, fleet: Fleet, root: Columns) -> bool:
    """Dive, free some units and dive again, while that pays. Whether any dive was feasible."""
    divers = [Diver(run.equations, fleet, root, share) for share in _FIXED_SHARES]
    is_freed, kept = np.ones((len(divers), len(fleet.members)), bool), list[Schedule]()
    value, fruitless, gained_at, has_found = np.inf, 0, 0.0, False
    # An executor takes one list of tasks at a time.
    with mapping_on(run.settings.threads if run.executor is None else 1) as map_:
        for _ in range(_MOST_ROUNDS):
            if not all(list(map_(Diver.dive, divers, is_freed))):
                break
            fruitless, work = fruitless + 1, sum(diver.work for diver in divers)
            for diver in divers:
                iterate = run.evaluate(diver.schedule())
                run.offer(iterate, "decomposition")
                has_found |= iterate.violation == 0
                if diver.value < value - 1e-4 * abs(iterate.objective):
                    fruitless, gained_at = 0, work
                if diver.value < value:
                    kept, value = diver.choice(), diver.value
            is_good = value - root.master.value <= GOOD_GAP * abs(run.best.objective)
            is_stale = fruitless >= _FRUITLESS_ROUNDS and work - gained_at > _PATIENCE
            if run.best.violation:
                is_good, is_stale = False, is_stale and fruitless >= _HOPELESS_ROUNDS
            if is_good or is_stale or run.bound == np.inf or work > _MOST_WORK:
                break
            for diver in divers:
                diver.adopt(kept)
            is_freed = run.random.random(is_freed.shape) < _FREED_SHARE
    if kept and not has_found:  # the other phases, or the report, can start from a near miss
        divers[0].adopt(kept)
        run.offer(run.evaluate_repaired(divers[0].schedule()), "decomposition")
    return has_found

"""The phase for fleets: column generation, and dives that fix one unit after another."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...problem.iterate import Iterate
from ...runtime.threads import mapping_on
from ...runtime.workers import Workers
from ..run import Run
from ..settings import GOOD_GAP
from ..through_time.slacks import slacks_of
from .columns import Columns
from .diving import Diver
from .master import Schedule
from .pricing import Pricing
from .structure import SHARED, Fleet

# Two divers, whatever the cores. They fix these shares of the fractional units in each step.
_FIXED_SHARES = 0.15, 0.25
_FREED_SHARE = 0.4  # of the units, for the next dive: enough to reach into every crowded cell
# About one dive in three gains. Cheap ones go on for some work after the last gain in any case.
_FRUITLESS_ROUNDS, _PATIENCE = 2, 2e9
_HOPELESS_ROUNDS = 8  # without a gain, while no dive has been feasible
_MOST_ROUNDS, _MOST_WORK = 40, 6e10


def decompose(run: Run, best: Iterate) -> None:
    problem, fleet, whole = run.equations, run.fleet, run.equations.whole
    assert fleet is not None
    slacks, reference = slacks_of(problem, fleet.unit_of_column != SHARED), whole.guess
    if slacks.leaves_decisions:
        # What a unit's beam cannot decide stays where the relaxation has it.
        relaxed = run.linear_relaxation.primal if whole.is_linear else None
        if relaxed is None:
            return
        reference = relaxed[: len(reference)].copy()
    reference[slacks.columns] = whole.lower[slacks.columns]
    linear = LinearProgram.of(whole, None if whole.is_linear else reference)
    pricing = Pricing.of(problem, fleet, linear, slacks, reference)
    if pricing is None:
        return
    run.is_binding = True
    with ExitStack() as stack:
        here = stack.enter_context(mapping_on(run.settings.threads))
        price: Callable[..., Iterable[Any]] = partial(here, partial(pricing, clock=run.clock))
        if run.executor is not None:
            price = stack.enter_context(Workers(pricing, run.clock, run.executor)).map
        columns = Columns(run, fleet, linear, pricing, price, here, reference)
        if columns.converge():
            if whole.is_linear:
                run.prove(columns.bound())
            # Setpoints are coarse, and leave the other phases something to gain.
            run.has_searched = _dive(run, fleet, columns) and not slacks.leaves_decisions


def _dive(run: Run, fleet: Fleet, root: Columns) -> bool:
    """Dive, free some units and dive again, while that pays. Whether any dive was feasible."""
    divers = [Diver(run.equations, fleet, root, share) for share in _FIXED_SHARES]
    is_freed, kept = np.ones((len(divers), len(fleet.members)), bool), list[Schedule]()
    value, fruitless, gained_at, has_found = np.inf, 0, 0.0, False
    # An executor takes one list of tasks at a time.
    with mapping_on(run.settings.threads if run.executor is None else 1) as map_:
        for _ in range(_MOST_ROUNDS):
            if not all(
                list(map_(lambda pair: pair[0].dive(pair[1]), zip(divers, is_freed, strict=True)))
            ):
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
            if is_good or is_stale or work > _MOST_WORK:
                break
            for diver in divers:
                diver.adopt(kept)
            is_freed = run.random.random(is_freed.shape) < _FREED_SHARE
    return has_found

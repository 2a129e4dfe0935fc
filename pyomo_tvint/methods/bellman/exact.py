"""Solve a linear model by the recursion, directly or through a relaxed or bounded version."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from ...continuous.highs import Highs
from ...continuous.multipliers import with_integers_of
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.tolerances import CLOSED_GAP
from ...subproblem import Limits
from ..settings import relative_gap
from ..structure.divisibility import has_unattainable_row
from ..structure.plant import Plant
from ..structure.scalar import lasting_columns
from ..structure.side_rows import without_side_rows
from ..structure.stages import Unsuited
from .parts import Parts, Result
from .proof import ROUGH_GAP

_FIRST_CAP = 4  # times the LP's value of a size; this guess need only admit some feasible plan

PartsOf = Callable[[Plant], Parts]


def solve_exactly(
    plants: Iterable[Plant],
    schedules: Sequence[Ints],
    start: Ints | None,
    rel_gap: float | None,
    limits: Limits,
    clock: Clock,
) -> Result:
    """Find the optimum, or a plan with a proved gap.

    Raises `Unsuited` if the recursion does not apply, and `Stop` if time runs out before any
    result.

    Parameters
    ----------
    plants
        One model, with several guesses at the cells of its columns. The first that suits is used.
    schedules
        The columns of each control, or of each series of integers.
    start
        A schedule that is returned if it is as good as the optimum, so that a plan does not jump.
    """

    def parts_of(other: Plant) -> Parts:
        return Parts([other], schedules, start, limits, clock)

    parts = Parts(plants, schedules, start, limits, clock)
    if has_unattainable_row(parts.plant.program):
        return Result(math.inf)
    try:
        return parts.solve(rel_gap)
    except Unsuited as refusal:
        for detour in () if refusal.is_final else (_ignoring_side_rows, _capping_sizes):
            with suppress(Unsuited):
                return detour(parts.plant, parts_of, rel_gap, clock)
        raise


def _ignoring_side_rows(
    plant: Plant, parts_of: PartsOf, rel_gap: float | None, clock: Clock
) -> Result:
    """Solve roughly first, so that little work is lost if the side rows turn out to bind."""
    if (relaxed := without_side_rows(plant)) is None:
        raise Unsuited("it has no side rows")
    parts, wanted = parts_of(relaxed), max(rel_gap or 0.0, CLOSED_GAP)
    result = _meeting(plant, parts.solve(ROUGH_GAP), clock)
    if result.stop is None and relative_gap(result.value, result.bound) > wanted:
        return _meeting(plant, parts.solve(rel_gap), clock)
    return result


def _meeting(plant: Plant, relaxed: Result, clock: Clock) -> Result:
    """Return the `relaxed` result if it meets the side rows, or can meet them at no extra cost.

    Otherwise raise `Unsuited`.
    """
    program, primal = plant.program, relaxed.primal
    if primal is None:
        if relaxed.bound < math.inf:
            raise Unsuited("it has no plan")
        return relaxed
    assert program.scales is not None
    if np.any(program.excess(primal) * program.scales[0] > CLOSED_GAP):
        other = with_integers_of(program, primal, clock)
        extra = other.objective - program.value(primal)
        if other.primal is None or extra > CLOSED_GAP * abs(relaxed.value):
            raise Unsuited("its side rows bind")
        relaxed = relaxed._replace(primal=other.primal, value=relaxed.value + extra)
    return relaxed._replace(summary=f"{relaxed.summary}, and further rows that do not bind")


def _capping_sizes(plant: Plant, parts_of: PartsOf, rel_gap: float | None, clock: Clock) -> Result:
    """Give each size or peak without an upper bound a bound that keeps every optimum.

    Let L be the value of the LP relaxation in which these columns cost half as much. Every plan
    then costs at least L plus the other half of their costs. So the cost of any known plan, less L,
    limits how large they can be in a better plan.
    """
    program = plant.program
    is_open = (program.upper == np.inf) & (program.lower > -np.inf) & (program.cost > 0)
    (sizes,) = (is_open & lasting_columns(plant)).nonzero()
    if len(sizes) == 0 or program.scales is None:
        raise Unsuited("it has no size without a bound")

    def capped(above_least: Floats) -> Parts:
        upper = program.upper.copy()
        upper[sizes] = least + above_least
        return parts_of(plant._replace(program=program._replace(upper=upper)))

    cost, least, half = program.cost.copy(), program.lower[sizes], program.cost[sizes] / 2
    cost[sizes] = half
    cheaper = Highs(program._replace(cost=cost).relaxed(), clock).solve()
    if cheaper.primal is None or not math.isfinite(cheaper.bound):
        raise Unsuited("its LP has no optimum")
    guess = _FIRST_CAP * (cheaper.primal[sizes] - least) + program.scales[1][sizes]
    known = capped(guess).solve(ROUGH_GAP).value
    if known == math.inf:
        raise Unsuited("no plan is known")
    affordable = known + CLOSED_GAP * abs(known) - cheaper.bound - half @ least
    return capped(affordable / half).solve(rel_gap)

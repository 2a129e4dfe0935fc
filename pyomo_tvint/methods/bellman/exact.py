"""A whole linear model by the recursion: as it stands, or by way of a plant that suits it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...continuous.highs import Highs
from ...continuous.multipliers import with_integers_of
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...subproblem import Limits
from ..settings import relative_gap
from ..structure.divisibility import has_unattainable_row
from ..structure.plant import Plant
from ..structure.scalar import lasting_columns
from ..structure.side_rows import without_side_rows
from ..structure.stages import Unsuited
from .parts import Result, solve_parts
from .proof import CLOSED_GAP

_FIRST_GAP = 1e-2  # enough to see whether side rows bind, or what a plan costs
_FIRST_CAP = 4  # times the LP's value of a size; a guess, which only has to leave some plan

Solve = Callable[[Plant, float | None], Result]


def solve_exactly(
    plants: Iterator[Plant],
    schedules: Sequence[Ints],
    start: Ints | None,
    rel_gap: float | None,
    limits: Limits,
    clock: Clock,
) -> Result:
    """Raises `Unsuited`, and `Stop` if there is nothing to show yet.

    Parameters
    ----------
    plants
        One model, with several guesses at the cells of its columns. The first that suits is taken.
    schedules
        The columns of each control, or of each series of integers.
    start
        The levels that are kept if they are optimal.
    """
    plant = next(plants)
    if has_unattainable_row(plant.program):
        return Result(math.inf)

    def solve(other: Plant, gap: float | None) -> Result:
        return solve_parts(other, (), schedules, start, gap, limits, clock)

    try:
        return solve_parts(plant, plants, schedules, start, rel_gap, limits, clock)
    except Unsuited as refusal:
        for detour in () if refusal.is_final else (_ignoring_side_rows, _capping_sizes):
            with suppress(Unsuited):
                return detour(plant, solve, rel_gap, clock)
        raise


def _ignoring_side_rows(plant: Plant, solve: Solve, rel_gap: float | None, clock: Clock) -> Result:
    if (relaxed := without_side_rows(plant)) is None:
        raise Unsuited("it has no side rows")
    result = _meeting(plant, solve(relaxed, _FIRST_GAP), clock)
    if result.stop is None and relative_gap(result.value, result.bound) > CLOSED_GAP:
        return _meeting(plant, solve(relaxed, rel_gap), clock)
    return result


def _meeting(plant: Plant, relaxed: Result, clock: Clock) -> Result:
    """The result without the side rows, if it meets them or can at no cost. Raises `Unsuited`."""
    program, primal = plant.program, relaxed.primal
    if primal is None:
        if relaxed.bound < math.inf:
            raise Unsuited("it has no plan")
        return relaxed
    assert program.scales is not None
    values = program.matrix @ primal
    excess = np.maximum(program.row_lower - values, values - program.row_upper)
    if np.any(excess * program.scales[0] > CLOSED_GAP):
        other = with_integers_of(program, primal, clock)
        extra = other.objective - program.value(primal)
        if other.primal is None or extra > CLOSED_GAP * abs(relaxed.value):
            raise Unsuited("its side rows bind")
        relaxed = relaxed._replace(primal=other.primal, value=relaxed.value + extra)
    return relaxed._replace(summary=f"{relaxed.summary}, and further rows that do not bind")


def _capping_sizes(plant: Plant, solve: Solve, rel_gap: float | None, clock: Clock) -> Result:
    """Give the sizes and peaks that have no upper bound one that keeps every optimum.

    If the LP with half their costs has the value L, a plan costs at least L and the other half.
    So no plan that is as good as a known one can afford more of them than the difference pays for.
    """
    program = plant.program
    is_open = (program.upper == np.inf) & (program.lower > -np.inf) & (program.cost > 0)
    (sizes,) = (is_open & lasting_columns(plant)).nonzero()
    if len(sizes) == 0 or program.scales is None:
        raise Unsuited("it has no size without a bound")

    def capped(above_least: Floats) -> Plant:
        upper = program.upper.copy()
        upper[sizes] = least + above_least
        return plant._replace(program=program._replace(upper=upper))

    cost, least, half = program.cost.copy(), program.lower[sizes], program.cost[sizes] / 2
    cost[sizes] = half
    cheaper = Highs(program._replace(cost=cost).relaxed(), clock).solve()
    if cheaper.primal is None or not math.isfinite(cheaper.bound):
        raise Unsuited("its LP has no optimum")
    guess = _FIRST_CAP * (cheaper.primal[sizes] - least) + program.scales[1][sizes]
    known = solve(capped(guess), _FIRST_GAP).value
    if known == math.inf:
        raise Unsuited("no plan is known")
    affordable = known + CLOSED_GAP * abs(known) - cheaper.bound - half @ least
    return solve(capped(affordable / half), rel_gap)

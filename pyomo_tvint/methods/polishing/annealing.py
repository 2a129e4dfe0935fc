"""Random segment moves under a falling temperature, for models that are cheap to evaluate.

On a short grid one cell is a large step, and the cost table says little about it. There, trying
many schedules beats reasoning about a few. A small population anneals together, so that the model
is called on batches. The effort is counted in operations, never in seconds, so runs are repeatable.
"""

import numpy as np

from ...problem.iterate import Iterate
from ...problem.problem import Problem
from ...runtime.compiled import Floats, Ints, kernel
from ..run import Run

_POPULATION = 48  # in batches of this size, the Python around a call no longer shows
_OPERATIONS = 1.5e8  # about half a second
_OPERATIONS_PER_PROPOSAL = 500  # measured, for making and judging one
# With fewer evaluations per cell than this, annealing finds nothing that polishing has not.
_LEAST_PER_CELL = 50
_COOLING = 1e-2  # from a third of a typical move, down to where hardly any rise is taken
_RESAMPLINGS = 20  # each replaces an eighth, so a leader can take the population over


def is_affordable(problem: Problem) -> bool:
    has_choice = any(len(control.levels) > 1 for control in problem.controls)
    least = _LEAST_PER_CELL * problem.grid.cells * len(problem.controls)
    return has_choice and _proposals(problem) >= least


def _proposals(problem: Problem) -> float:
    return _OPERATIONS / (problem.model.work + _OPERATIONS_PER_PROPOSAL)


def anneal(run: Run, iterate: Iterate, constrained: bool) -> Iterate:
    """Anneal from `iterate`, and return the best schedule. If `constrained`, feasibility leads."""
    problem, random = run.problem, run.random
    sizes = np.array([len(control.levels) for control in problem.controls])
    choices = problem.grid.cells * int(np.minimum(sizes - 1, 4).sum())

    def propose(schedules: Ints) -> tuple[Ints, Floats, Floats]:
        run.check()
        proposals = _propose(schedules, sizes, random.random((len(schedules), 3, 7)))
        objective, _, constraints = run.evaluate_all(proposals)
        if not constrained:
            return proposals, objective, np.zeros(len(objective))
        violation = np.where(objective < np.inf, run.violations(constraints), np.inf)
        return proposals, objective, violation

    best, best_rank = iterate.schedule, (iterate.violation * constrained, iterate.objective)
    population = np.repeat(best[None], _POPULATION, axis=0)
    violation, objective = (np.full(_POPULATION, part) for part in best_rank)
    _, near_objective, near_violation = propose(np.repeat(population, 4, axis=0))
    # A short grid has few distinct moves, and needs fewer proposals than the work allows.
    enough = (80 if constrained else 25) * choices**2
    steps = int(min(_proposals(problem), enough) / _POPULATION) + _RESAMPLINGS
    temperature = _typical(near_objective - iterate.objective, 1e-10 * abs(iterate.objective)) / 3
    weight = temperature / _typical(near_violation - best_rank[0], 0.0)

    for step in range(1, steps + 1):
        proposals, new_objective, new_violation = propose(population)
        leader = np.lexsort((new_objective, new_violation))[0]
        if (new_violation[leader], new_objective[leader] + 1e-9 * temperature) < best_rank:
            best, best_rank = proposals[leader], (new_violation[leader], new_objective[leader])
        rise = new_objective - objective + weight * (new_violation - violation)
        taken = rise < temperature * random.standard_exponential(_POPULATION)
        population[taken] = proposals[taken]
        objective[taken], violation[taken] = new_objective[taken], new_violation[taken]
        temperature *= _COOLING ** (1 / steps)
        if constrained:  # an exact penalty that keeps part of the population feasible
            too_few = np.count_nonzero(violation == 0) < _POPULATION // 4
            weight *= np.exp((1 if too_few else -1) * min(0.2, 40 / steps))
        if step % (steps // _RESAMPLINGS) == 0:
            order = np.argsort(objective + weight * violation, kind="stable")
            leaders, laggards = order[: _POPULATION // 8], order[-(_POPULATION // 8) :]
            for array in (population, objective, violation):
                array[laggards] = array[leaders]
    return run.evaluate(best.copy())


def _typical(changes: Floats, negligible: float) -> float:
    sizes = np.abs(changes[np.isfinite(changes)])
    sizes = sizes[sizes > negligible]
    return float(np.median(sizes)) if len(sizes) else 1.0


@kernel
def _propose(population: Ints, sizes: Ints, draws: Floats) -> Ints:
    """Each schedule after one to three random moves. `draws` is uniform on [0, 1)."""
    proposals = population.copy()
    for member in range(len(proposals)):
        for move in range(draws.shape[1]):
            _move(proposals[member], sizes, draws[member, move])
            if draws[member, move, 6] < 0.55:
                break
    return proposals


@kernel
def _move(schedule: Ints, sizes: Ints, draw: Floats) -> None:
    cells, controls = schedule.shape
    kind, control, cell = draw[0], int(draw[1] * controls), int(draw[2] * cells)
    length = int((1.0 + cells / 2) ** (draw[3] ** 2))  # mostly short, now and then long
    forward = draw[4] < 0.5
    level = schedule[cell, control]
    start, stop = cell, cell + 1
    while start > 0 and schedule[start - 1, control] == level:
        start -= 1
    while stop < cells and schedule[stop, control] == level:
        stop += 1
    before = schedule[start - 1 if start > 0 else min(stop, cells - 1), control]
    after = schedule[stop if stop < cells else max(start - 1, 0), control]
    other = (level + 1 + int(draw[5] * (sizes[control] - 1))) % sizes[control]
    if draw[4] % 0.5 < 0.3 and 0 <= level + (1 if forward else -1) < sizes[control]:
        other = level + (1 if forward else -1)

    if kind < 0.15:  # lengthen the segment
        _paint(schedule, control, stop if forward else start - length, length, level)
    elif kind < 0.3:  # shorten it
        length = min(length, stop - start)
        first = stop - length if forward else start
        _paint(schedule, control, first, length, after if forward else before)
    elif kind < 0.38:  # remove it
        _paint(schedule, control, start, stop - start, after if forward else before)
    elif kind < 0.45:  # give it another level
        _paint(schedule, control, start, stop - start, other)
    elif kind < 0.65:  # insert one
        _paint(schedule, control, cell, length, other)
    elif kind < 0.8:  # slide it
        first, last = (start, stop + length) if forward else (start - length, stop)
        _rotate(schedule, control, control + 1, first, last, length if forward else -length)
    elif kind < 0.92 or controls == 1:  # slide a stretch of every control; totals stay the same
        last = cell + 2 + int(draw[5] * (cells - cell))
        _rotate(schedule, 0, controls, cell, last, length if forward else -length)
    else:  # let two controls trade places
        partner = (control + 1 + int(draw[5] * (controls - 1))) % controls
        if sizes[partner] == sizes[control]:
            for index in range(start if forward else cell, stop):
                schedule[index, control] = schedule[index, partner]
                schedule[index, partner] = level


@kernel
def _paint(schedule: Ints, control: int, start: int, length: int, level: int) -> None:
    for cell in range(max(0, start), min(len(schedule), start + length)):
        schedule[cell, control] = level


@kernel
def _rotate(schedule: Ints, first: int, last: int, start: int, stop: int, shift: int) -> None:
    start, stop = max(0, start), min(len(schedule), stop)
    original = schedule[start:stop].copy()
    for offset in range(stop - start):
        for control in range(first, last):
            schedule[start + (offset + shift) % (stop - start), control] = original[offset, control]

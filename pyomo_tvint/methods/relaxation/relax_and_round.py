"""The phase that solves the continuous relaxation, and rounds it under the rules."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...continuous.transcription import Ending, Optimum
from ...errors import MemoryLimitError
from ...problem.iterate import Iterate
from ...runtime.compiled import Floats, Ints
from ...subproblem import Limits
from ..equation_problem import EquationProblem
from ..run import Guide, Run
from .relax import Choice, NonlinearRelaxation
from .rounding import Rounding

_STARTS_WORK = 4e9  # for the starts of a nonlinear relaxation together
_FRUITLESS = 16  # starts in a row; on the F-8 aircraft about one in a dozen finds the best basin
_SAME_OPTIMUM = 1e-3  # relative; IPOPT's answers in one basin agree far better
_ROUNDED_OPTIMA = 2  # rounding can spoil the best one, but seldom two
_MARGIN_GROWTH = 1.35  # about a quarter fewer switches each time
_WORSE_MARGINS = 4  # in a row: the merit is ragged in the margin, but has one valley
_ROUNDING_MEMORY = 1e8  # bytes, and as many nanoseconds
_LP_WORK, _NLP_WORK = 5e8, 3e9  # for the roundings of one optimum: about a dozen evaluations
_MOST_MIXED = 6  # levels whose shares are followed one by one; the labels grow as a power of it


def relax_and_round(run: Run, best: Iterate) -> None:
    """Leave the relaxation as the run's guide, and its roundings as the run's candidates."""
    problem, run.has_rounded = run.equations, True
    optima, choices = _linear(run) if problem.whole.is_linear else _nonlinear(run)
    for optimum in optima[::-1]:
        assert optimum.primal is not None
        primal = optimum.primal[: len(problem.whole.lower)]
        run.guide = Guide(primal, optimum.dual)
        problem.model.start_from(primal)
        work = _LP_WORK if problem.whole.is_linear else _NLP_WORK
        with run.allowing(work, work):
            _try_roundings(run, optimum.primal, choices)


def _linear(run: Run) -> tuple[list[Optimum], list[Choice]]:
    problem, found = run.equations, run.linear_relaxation
    if found.ending is Ending.INFEASIBLE:
        run.prove(np.inf)
    if found.ending is not Ending.OPTIMAL or found.dual is None:
        return [], []
    run.relaxed = found.objective + problem.constant
    run.prove(found.bound)
    return [run.mixed_integer.of_model(found, problem.whole)], []


def _nonlinear(run: Run) -> tuple[list[Optimum], list[Choice]]:
    """The best distinct optima; or, if there is none, where IPOPT first gave up."""
    relaxation = NonlinearRelaxation(run.equations.whole, [run.equations])
    optima: list[Optimum] = []
    failures: list[Optimum] = []
    work, fruitless = 0.0, 0
    for found in relaxation.optima(run.clock, run.random):
        work, fruitless = work + found.work, fruitless + 1
        if found.ending is not Ending.OPTIMAL:
            failures.append(found._replace(dual=None))
        elif not any(
            abs(o.objective - found.objective) <= _SAME_OPTIMUM * abs(o.objective) for o in optima
        ):
            optima = sorted([*optima, found], key=lambda optimum: optimum.objective)
            fruitless *= optima[0] is not found
        # Unstable dynamics, or starts that disagree, are the signs of several basins.
        is_rugged = len(optima) + bool(failures) > 1 or run.has_diverged
        enough = _FRUITLESS if is_rugged else int(run.problem.model.is_elastic or not optima)
        if work > _STARTS_WORK or fruitless >= enough:
            break
    if optima:
        run.relaxed = optima[0].objective + run.equations.constant
    usable = [f for f in failures[:1] if f.primal is not None and np.isfinite(f.primal).all()]
    return optima[:_ROUNDED_OPTIMA] or usable, relaxation.choices


def _try_roundings(run: Run, primal: Floats, choices: Sequence[Choice]) -> None:
    problem, merit = run.equations, run.exact_penalty

    def trial(schedule: Ints) -> float:
        iterate = run.evaluate_repaired(schedule)
        if iterate.objective < np.inf:
            run.candidates.append(iterate)
            run.is_binding |= iterate.violation > 0
            run.offer(iterate, "rounding")
        return merit(iterate)

    # Where a level is a capacity, too much is merely dear and too little is infeasible.
    values = primal[problem.places]
    for upward in (0.0, 0.4) if problem.model.is_elastic else (0.0,):
        trial(problem.nearest(values + upward))
    least, worse = np.inf, 0
    for schedule in roundings(problem, primal, choices, run.limits):
        value = trial(schedule)
        least, worse = min(least, value), worse + 1 if value >= least < np.inf else 0
        if worse == _WORSE_MARGINS:
            break
    # The relaxation may lie at the edge of the model's domain, and all its roundings beyond it.
    for shift in (0.49, -0.49) if run.best.objective == np.inf else ():
        trial(problem.nearest(values + shift))


def roundings(
    problem: EquationProblem, primal: Floats, choices: Sequence[Choice], limits: Limits
) -> Iterator[Ints]:
    """Schedules that follow the relaxed integrals within ever wider margins, and so switch less."""
    limits = limits._replace(memory=min(limits.memory, _ROUNDING_MEMORY))
    mixed = (
        {}
        if problem.causal.secants.is_affine
        else {c.member: c.weights for c in choices if c.problem is problem}
    )
    each = []
    for member, (control, rules) in enumerate(
        zip(problem.controls, problem.switching, strict=True)
    ):
        relaxed, levels = primal[problem.places[:, problem.columns[member]]], control.levels
        if member in mixed and len(levels) <= _MOST_MIXED:
            relaxed, levels = primal[mixed[member]], np.eye(len(levels), dtype=np.int64)
        each.append(Rounding(relaxed, levels, problem.grid.weights, rules, control.allowed, limits))
    factor, last = 1.001, None
    with suppress(MemoryLimitError):
        while factor < problem.grid.cells:
            paths = [rounding.cheapest(factor * rounding.natural_margin) for rounding in each]
            factor *= _MARGIN_GROWTH
            if all(path is not None for path in paths):
                schedule = np.column_stack([path for path in paths if path is not None])
                if last is None or not np.array_equal(schedule, last):
                    yield (last := schedule)

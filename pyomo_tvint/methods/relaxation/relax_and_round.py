"""The method that solves the continuous relaxation, and rounds it under the rules."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...continuous.transcription import Optimum, TerminationStatus
from ...errors import MemoryLimitError
from ...runtime.compiled import Floats, Ints
from ...subproblem import Limits
from ..board import NOTABLE_GAIN, Reference
from ..equation_problem import EquationProblem
from ..method import NO_EQUATIONS, STEPS_SUFFICE, Method
from ..run import Run
from .relax import Choice, NonlinearRelaxation
from .rounding import Rounding

_LARGE_NLP = 15_000  # rows and columns; beyond that IPOPT takes longer than the multiplier method
_FRUITLESS = 16  # starts in a row; all miss a basin of a quarter of the space once in 100 times
_MARGIN_GROWTH = 1.35  # about a quarter fewer switches each time
_WORSE_MARGINS = 4  # in a row: the merit is ragged in the margin, but has one valley
_ROUNDING_MEMORY = 1e8  # bytes, and as many nanoseconds
_MOST_MIXED = 6  # levels whose shares are followed one by one; the labels grow as a power of it


def avoids_relaxation(run: Run) -> bool:
    """Whether the relaxation is expensive or unwanted, and so is left for a last resort."""
    transcription = run.equations.transcription
    size = len(transcription.lower) + len(transcription.row_lower)
    is_large = size > _LARGE_NLP and not transcription.is_linear
    return is_large or _is_barred(run) or run.settings.relax is False


def _is_barred(run: Run) -> bool:
    return run.is_plain or not run.equations.may_relax


class RelaxAndRound(Method):
    """Leaves the relaxation's optimum as the reference trajectory, and its roundings as candidates.

    Each call solves a nonlinear relaxation from further starts.
    """

    name = "relax and round"
    resumes = False

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._optima: list[Optimum] = []
        self._is_exhausted = False

    def share(self) -> float:
        return 0.15 if self.run.is_linear else 1.0

    def declines(self) -> str | None:
        run, wanted = self.run, self.run.settings.relax
        if not run.has_equations:
            return NO_EQUATIONS
        if self._is_exhausted or run.board.bound == np.inf:
            return "the LP has no further optimum"
        is_needed = run.best.objective == np.inf or run.has_decisions
        if wanted is False or (wanted is None and _is_barred(run) and not is_needed):
            return "the options or the model exclude relaxations"
        return None

    def defers(self) -> str | None:
        run = self.run
        if run.settings.relax or run.best.violation:
            return None
        if run.has_decisions or run.why_settled():
            return run.why_settled()
        if not run.is_hard:
            return STEPS_SUFFICE
        return "the relaxation is too large" if avoids_relaxation(run) else None

    def call(self, gap: float) -> None:
        run, problem = self.run, self.run.equations
        optimum = self._linear() if run.is_linear else self._nonlinear()
        if optimum is None or optimum.primal is None or not np.isfinite(optimum.primal).all():
            return
        primal = optimum.primal[: len(problem.transcription.lower)]
        run.post(reference=Reference(primal, optimum.dual))
        problem.model.start_from(primal)
        with run.meter.limited(run.meter.stall_limit):
            _try_roundings(run, optimum.primal, [] if run.is_linear else self._nlp.choices)

    def _linear(self) -> Optimum | None:
        run, found, self._is_exhausted = self.run, self.run.linear_relaxation, True
        if found.termination is TerminationStatus.INFEASIBLE:
            run.prove(np.inf)
        if found.termination is not TerminationStatus.OPTIMAL or found.dual is None:
            return None
        run.post(relaxed=found.objective + run.equations.constant)
        run.prove(found.bound)
        return run.mixed_integer.of_model(found, run.equations.transcription)

    @cached_property
    def _nlp(self) -> NonlinearRelaxation:
        return NonlinearRelaxation(self.run.equations.transcription, [self.run.equations])

    @cached_property
    def _solutions(self) -> Iterator[Optimum]:
        return self._nlp.optima(self.run.clock, self.run.random)

    def _nonlinear(self) -> Optimum | None:
        """Solve the relaxation from further starts. Return the best optimum if it is new.

        If IPOPT finds no optimum at all, return the point at which it first gave up.
        """
        run, known, failures = self.run, self._optima, list[Optimum]()
        optima, began, fruitless = known, run.meter.spent, 0
        for found in self._solutions:
            run.charge(found.work)
            fruitless += 1
            if found.termination is not TerminationStatus.OPTIMAL:
                failures.append(found._replace(dual=None))
            elif not any(_is_same(found, optimum) for optimum in optima):
                optima = sorted([*optima, found], key=lambda optimum: optimum.objective)
                fruitless *= optima[0] is not found
            # Unstable dynamics, or starts that disagree, are the signs of several basins.
            is_rugged = len(optima) + bool(failures) > 1 or run.has_diverged
            enough = _FRUITLESS if is_rugged else int(run.has_decisions or not optima)
            if run.meter.spent - began > run.meter.stall_limit or fruitless >= enough:
                break
        self._optima = optima
        if not optima:
            return failures[0]
        run.post(relaxed=optima[0].objective + run.equations.constant)
        return None if known and optima[0] is known[0] else optima[0]


def _is_same(found: Optimum, other: Optimum) -> bool:
    return abs(other.objective - found.objective) <= NOTABLE_GAIN * abs(other.objective)


def _try_roundings(run: Run, primal: Floats, choices: Sequence[Choice]) -> None:
    problem, merit = run.equations, run.exact_penalty

    def trial(schedule: Ints) -> float:
        iterate = run.evaluate_repaired(schedule)
        if iterate.objective < np.inf:
            run.post(candidates=(*run.board.candidates, iterate))
            run.offer(iterate, "rounding")
        return merit(iterate)

    # Where a level is a capacity, too much is merely expensive and too little is infeasible.
    values = primal[problem.control_columns]
    for upward in (0.0, 0.4) if problem.model.has_decisions else (0.0,):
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
    is_affine, each = problem.causal.secants.is_affine, []
    mixed = {c.member: c.weights for c in choices if c.problem is problem and not is_affine}
    for member, control in enumerate(problem.controls):
        relaxed = primal[problem.control_columns[:, problem.columns[member]]]
        levels, rules = control.levels, problem.switching[member]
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

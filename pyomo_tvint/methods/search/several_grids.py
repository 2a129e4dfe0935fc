"""Controls on different grids: each grid's problem in turn, from a start for them all."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Optimum, TerminationStatus, Transcription
from ...errors import DivergenceError
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.status import Status, Stop
from ...subproblem import Limits
from ..block_coordinate import in_turn
from ..equation_problem import EquationProblem
from ..milp_run import MilpRun
from ..mixed_integer import MixedInteger
from ..relaxation.relax import Choice, NonlinearRelaxation
from ..relaxation.relax_and_round import roundings
from ..settings import MethodRecord, Outcome, Settings, relative_gap
from ..through_time.across_grids import joint_schedules
from .scheduler import search_milp

_MAX_SWEEPS = 20  # each lowers J, so this only guards against a crawl
_PROGRESS = 0.5  # an infeasible sweep goes on only while it halves the worst violation
_FINISHED = Status.CONVERGED, Status.LOCALLY_INFEASIBLE


class Solved(NamedTuple):
    """A schedule for each grid. The outcome's iterate is that of the grid solved last."""

    schedules: list[Ints]
    outcome: Outcome

    @property
    def rank(self) -> tuple[float, float]:
        return self.outcome.iterate.rank if self.outcome.iterate else (np.inf, np.inf)


class Grids(NamedTuple):
    """`problem` gives that of one grid, the others keeping to their schedules."""

    transcription: Transcription
    problem: Callable[[int, list[Ints]], EquationProblem]
    solve_one: Callable[[EquationProblem, Ints, Settings], Outcome]
    settings: Settings
    clock: Clock

    def solve(self, start: list[Ints]) -> Solved:
        """Each grid may wait for another to move first, as a pump waits for its power.

        So further starts come from the joint relaxation and, for a linear model, the joint MILP.
        """
        if len(start) == 1:
            return self._sweep(start, self.settings.effort)
        settings, failure = self.settings, None
        try:
            best = self._sweep(start)
        except DivergenceError as error:
            best, failure = Solved(start, Outcome(None, Status.LOCALLY_INFEASIBLE)), error
        is_plain = not (settings.refine or settings.polish) and settings.rel_gap is None
        if best.outcome.status not in _FINISHED or (is_plain and best.rank[0] == 0):
            return best
        joint = _Joint(self, [self.problem(index, best.schedules) for index in range(len(start))])
        try:
            for schedules, effort in joint.sweeps(lambda: best):  # noqa: B023 (each new best)
                with suppress(DivergenceError):
                    found = self._sweep(schedules, effort)
                    better = min(best, found, key=lambda solved: solved.rank)
                    best = better._replace(
                        outcome=_joined([best.outcome, found.outcome], better.outcome)
                    )
                self.clock.check()
        except Stop as stop:
            best.outcome.status = stop.status
        if joint.bound == np.inf and best.rank[0] > 0:
            best.outcome.status = Status.INFEASIBLE
        elif failure and best.outcome.iterate is None:
            raise failure
        best.outcome.bound = joint.bound if joint.bound > -np.inf else None
        best.outcome.relaxed = joint.relaxed
        best.outcome.methods = MethodRecord.joined([*best.outcome.methods, *joint.methods])
        return best

    def _sweep(self, start: list[Ints], effort: float = 1.0) -> Solved:
        schedules: list[Ints] = list(start)
        outcomes: list[Outcome] = []
        settings = replace(self.settings, effort=effort)

        def step(index: int, _: object) -> Outcome | None:
            outcome = self.solve_one(self.problem(index, schedules), schedules[index], settings)
            outcomes.append(outcome)
            if outcome.iterate is None:
                return outcome
            has_moved = not np.array_equal(outcome.iterate.schedule, schedules[index])
            schedules[index] = outcome.iterate.schedule
            # Each grid's violation has a scale of its own, so two could trade it back and forth.
            first, last = outcome.history[0], min(record.violation for record in outcome.history)
            is_stuck = outcome.iterate.violation > 0 and last > _PROGRESS * first.violation
            return outcome if has_moved and not is_stuck else None

        # The finest grid is the best at making up for the others.
        order = sorted(range(len(start)), key=lambda index: -len(start[index]))
        for _ in in_turn([partial(step, index) for index in order], None, exact=True):
            # A run that must end still visits each grid once, so that every start is repaired.
            must_end = outcomes[-1].status not in _FINISHED and len(outcomes) >= len(start)
            if must_end or outcomes[-1].iterate is None:
                break
            if len(outcomes) >= _MAX_SWEEPS * len(start):
                outcomes[-1].status = Status.ITERATION_LIMIT
                break
        return Solved(schedules, _joined(outcomes, outcomes[-1]))


class _Joint:
    """All grids in one relaxation. It leaves its value, and for a linear model a bound."""

    def __init__(self, grids: Grids, problems: list[EquationProblem]) -> None:
        self._transcription = grids.transcription
        self._settings = grids.settings
        self._clock = grids.clock
        self._grids, self._problems, self.bound = grids, problems, -np.inf
        self.relaxed: float | None = None
        self.methods: list[MethodRecord] = []
        self._mixed: MixedInteger | None = None
        self._has_beam = False  # one beam over all grids has proposed a start

    def sweeps(self, best: Callable[[], Solved]) -> Iterator[tuple[list[Ints], float]]:
        """The start and the effort of each further sweep. `best` gives the best result so far.

        The efforts double up to the user's, so that a larger one only adds sweeps.
        """
        yield from ((start, 1.0) for start in self._starts(best))
        effort, wanted = 2.0, self._settings.rel_gap or 1e-9
        while effort <= self._settings.effort and self.bound < np.inf:
            violation, objective = best().rank
            if not violation and relative_gap(objective, self.bound) <= wanted:
                return
            if self._mixed is None:
                yield best().schedules, effort
            else:
                settings = replace(self._settings, effort=effort)
                run = MilpRun(self._transcription, self._mixed, None, settings, self._clock)
                yield next(self._improved(run, best()), best().schedules), 1.0
            effort *= 2

    def _starts(self, best: Callable[[], Solved]) -> Iterator[list[Ints]]:
        transcription, problems, wanted = self._transcription, self._problems, self._settings.relax
        if wanted is None:
            wanted = best().rank[0] > 0 or any(problem.is_constrained for problem in problems)
            wanted &= problems[0].may_relax or best().outcome.iterate is None
        if not transcription.is_linear:
            if wanted:
                relaxation = NonlinearRelaxation(transcription, problems)
                found = next(
                    relaxation.optima(self._clock, np.random.default_rng(self._settings.seed))
                )
                yield from self._rounded(found, relaxation.choices)
            return
        mixed = MixedInteger.of(LinearProgram.of(transcription), problems)
        run = MilpRun(transcription, mixed, None, replace(self._settings, effort=1.0), self._clock)
        found = run.linear_relaxation
        self.bound = np.inf if found.termination is TerminationStatus.INFEASIBLE else found.bound
        if wanted and not mixed.is_small:
            yield from self._rounded(mixed.of_model(found, transcription), [])
        self.relaxed = found.objective if found.termination is TerminationStatus.OPTIMAL else None
        if self.bound < np.inf:
            self._mixed = mixed
            yield from self._improved(run, best())

    def _improved(self, run: MilpRun, best: Solved) -> Iterator[list[Ints]]:
        """The schedules that a search on the joint MILP finds, if they are better."""
        start = self._point_of(best, run.mixed_integer)
        run.post(is_explored=self._has_beam and not best.rank[0])
        outcome = search_milp(run, start)
        self.bound = max(self.bound, run.board.bound)
        self.methods += outcome.methods
        if run.best.primal is not None and len(outcome.history) > (start is not None):
            yield run.mixed_integer.schedules(run.best.primal)

    def _point_of(self, best: Solved, mixed: MixedInteger) -> Floats | None:
        if (iterate := best.outcome.iterate) is None:
            return None
        problem = self._grids.problem(0, best.schedules)
        primal = problem.primal(iterate._replace(schedule=best.schedules[0]))
        return mixed.completed(best.schedules, primal, self._clock)

    def _rounded(self, found: Optimum, choices: list[Choice]) -> Iterator[list[Ints]]:
        """A joint beam if there can be one. If not, following the integrals keeps a total, and
        rounding up keeps a capacity."""
        primal, limits = found.primal, Limits(check=self._clock.check)
        if (
            primal is None
            or found.termination is TerminationStatus.UNBOUNDED
            or not np.isfinite(primal).all()
        ):
            return
        self.relaxed = found.objective if found.termination is TerminationStatus.OPTIMAL else None
        if found.dual is not None and (
            joint := joint_schedules(self._problems, primal, found.dual, self._clock)
        ):
            self._has_beam = True
            yield joint
            return
        each = (roundings(problem, primal, choices, limits) for problem in self._problems)
        yield from map(list, islice(zip(*each, strict=False), 1))
        yield [
            problem.nearest(primal[problem.control_columns] + 0.49) for problem in self._problems
        ]


def _joined(outcomes: list[Outcome], last: Outcome) -> Outcome:
    """`last` with the history and counts of all `outcomes`, and why the latest was cut short."""
    latest = outcomes[-1].status
    return replace(
        last,
        status=last.status if latest in (*_FINISHED, Status.INFEASIBLE) else latest,
        history=[record for outcome in outcomes for record in outcome.history],
        methods=MethodRecord.joined(record for o in outcomes for record in o.methods),
        evaluations=sum(outcome.evaluations for outcome in outcomes),
        subproblems=sum(outcome.subproblems for outcome in outcomes),
    )

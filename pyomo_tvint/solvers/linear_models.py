"""A linear model without a block: by the recursion if it has stages, and otherwise by HiGHS."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..continuous.conflict import describe_widest
from ..continuous.highs import Effort, Highs
from ..continuous.linear_program import LinearProgram
from ..continuous.multipliers import Multipliers
from ..continuous.transcription import TerminationStatus
from ..methods.bellman.exact import solve_exactly
from ..methods.milp_run import MilpRun
from ..methods.mixed_integer import MixedInteger
from ..methods.neighbourhoods.branching import BranchAndBound
from ..methods.search.scheduler import search_milp
from ..methods.settings import Iteration, MethodRecord, Settings, is_refuted, relative_gap
from ..methods.structure.plant import Plant, plant_of
from ..methods.structure.stages import Unsuited
from ..reading.diagnosis import crossed_bounds
from ..reading.linear_model import LinearModel
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.interpreting import stop_interpreting
from ..runtime.status import Status, Stop
from ..runtime.tolerances import OPTIMAL_GAP, ROUNDING
from ..subproblem import Limits
from .exactly import checked, cross_check, describe_refusal, mended
from .inquiry import Inquiry, Plan
from .log import Log, in_users_sense, listed
from .solving import Solution, explain, is_far

USUAL_GAP = 1e-4  # the default of HiGHS, CPLEX and Gurobi
_MISSED = "rel_gap was not reached within HiGHS's tolerances."


def is_proved(gap: float | None, rel_gap: float | None) -> bool:
    """Whether a MILP solver would call the result optimal."""
    return gap is not None and gap <= (USUAL_GAP if rel_gap is None else rel_gap) + OPTIMAL_GAP


class _LinearSolution(Solution):
    """A solution whose message does not mention the steps of the trust-region method."""

    @property
    def message(self) -> str:
        return super().message.replace(Status.CONVERGED.value, "The model is solved.")


class _Best(NamedTuple):
    """The best point so far, the method that found it, and a bound: inf if nothing is feasible."""

    primal: Floats | None = None
    move: str = ""
    bound: float = -math.inf


def solve_linear(model: LinearModel, settings: Settings, clock: Clock, log: Log) -> Solution:
    if crossed := crossed_bounds(model.data):
        return Solution(Status.INFEASIBLE, crossed)
    solve = _Solve(model, settings, clock, log)
    try:
        with clock.catching_interrupts(), clock.heeded(), log.showing_progress():
            clock.check()
            solve.work()
        status = Status.CONVERGED
    except Stop as stop:
        status = stop.status
    solution = solve.solution(status)
    log.summarize(solution.methods)
    return solution


class _Solve:
    def __init__(self, model: LinearModel, settings: Settings, clock: Clock, log: Log) -> None:
        self._model, self._settings, self._clock, self._log = model, settings, clock, log
        self._transcription = model.transcription
        self._program = LinearProgram.of(model.transcription)
        self._wanted = USUAL_GAP if settings.rel_gap is None else settings.rel_gap
        self._best, self._detail, self._cells = _Best(), "", 0
        self._dual: Floats | None = None
        self._closest: tuple[Inquiry, Plan] | None = None
        self._staged: Plant | None = None  # if the recursion has taken it
        self._methods = [MethodRecord("recursion")]
        self._history: list[Iteration] = []
        self._series: tuple[Plant, list[Ints]] | None = None

    def work(self) -> None:
        with self._methods[0].timed(self._clock):
            if self.by_recursion(self._methods[0]):
                return
        if not self.by_search():
            self._methods.append(record := MethodRecord(BranchAndBound.name, calls=1))
            with record.timed(self._clock):
                self.by_highs()
            record.improvements = int(self._best.move == "HiGHS")

    def by_search(self) -> bool:
        """Dives and neighbourhoods before branch and bound, where HiGHS alone is slow.

        Return whether they have proved the wanted gap.
        """
        if self._series is None or self._best.primal is not None:
            return False
        plant, series = self._series
        time = np.where(plant.program.is_integer, plant.cell_of / self._cells, np.nan)
        mixed = MixedInteger.without_controls(plant.program, series, time)
        if mixed.is_small or not (mixed.is_large or self._wanted > USUAL_GAP):
            return False
        stop_interpreting()
        settings = replace(self._settings, rel_gap=self._wanted, max_iter=None, effort=1.0)
        run = MilpRun(self._transcription, mixed, plant, settings, self._clock, self._log.observe)
        outcome = search_milp(run, None)
        self._methods += outcome.methods
        if not run.best.violation and run.best.primal is not None:
            *self._history, last = outcome.history
            self._detail = ""
            self._keep(run.best.primal, last.move, run.board.bound)
        if outcome.status is not Status.CONVERGED:
            raise Stop(outcome.status)
        return is_proved(self._gap(), self._wanted)

    def by_recursion(self, record: MethodRecord) -> bool:
        """Try the recursion, and return whether it has proved the wanted gap."""
        model, settings, clock = self._model, self._settings, self._clock
        schedules, cells = ({}, None) if model.time is None else model.schedules()
        if not schedules or not settings.recursion:
            reason = "The option subproblem asks for it" if schedules else "No schedule was found"
            record.declined = reason[0].lower() + reason[1:]
            self._say(f"{reason}, so HiGHS solves the model as it stands.")
            return False
        self._cells, names = len(model.time), list(schedules)
        count = f"{len(names)} series of integers on {self._cells} cells"
        self._log.write(f"Found {count}: {listed(names)}")
        transcription, columns = self._transcription, [*schedules.values()]
        no_controls = np.zeros((self._cells, 0), np.int64)
        first = plant_of(transcription, no_controls, [], [], cells)
        self._series, limits = (first, columns), Limits(settings.memory_limit * 1e6, clock.check)

        def plants() -> Iterator[Plant]:
            """The rows tell the cells of the other columns, and failing that their indices do."""
            yield first
            yield plant_of(transcription, no_controls, [], [], model.cells_by_index())

        try:
            result = solve_exactly(plants(), columns, None, self._wanted, limits, clock)
            primal = checked(transcription, self._program, result, clock)
        except Unsuited as refusal:
            record.declined = reason = describe_refusal(transcription, refusal)
            self._say(f"HiGHS is used. Bellman's recursion is not used: {reason}.")
            return False
        summary = result.summary or "presolve ends it"
        self._log.write(f"Bellman's recursion on the whole model: {summary}.")
        self._best = _Best(primal, "recursion", result.bound)
        record.calls, record.improvements = 1, int(primal is not None)
        if result.stop is not None:
            raise result.stop
        if settings.cross_check:
            value = math.inf if primal is None else self._program.value(primal)
            self._log.write(cross_check(model, value, result.bound, clock))
        if is_proved(self._gap(), self._wanted):
            return True
        self._staged = first
        if result.bound < math.inf:
            self._say("Bellman's recursion leaves the result open, so HiGHS goes on.")
            return False
        plan = (inquiry := Inquiry(model, settings, clock, first)).plan()
        if plan is not None and is_far(plan.violations, model.data.tolerances):
            self._closest = inquiry, plan
            raise Stop(Status.INFEASIBLE)
        # The recursion's verdict is for exact rows, and MILP solvers allow them a tolerance.
        self._best = _Best()
        self._say("Bellman's recursion finds no schedule, so HiGHS tries with its tolerances.")
        return False

    def by_highs(self) -> None:
        program, known = self._program, self._best
        highs = Highs(program, self._clock, self._transcription.steepness)
        highs.prefer_presolve()
        found = highs.branch(Effort(self._wanted), known.primal)
        if found.termination is TerminationStatus.INFEASIBLE and known.primal is None:
            raise Stop(Status.INFEASIBLE)
        if found.termination is TerminationStatus.UNBOUNDED:
            raise Stop(Status.UNBOUNDED)
        self._best = known._replace(bound=max(known.bound, found.bound))
        to_beat = math.inf if known.primal is None else program.value(known.primal)
        if found.primal is not None and found.objective < to_beat:
            self._dual = found.dual
            self._keep(found.primal, "HiGHS", self._best.bound)
        if found.termination is not TerminationStatus.OPTIMAL:
            self._clock.check()
            if self._is_unbounded():
                self._best = _Best()
                raise Stop(Status.UNBOUNDED)

    def _keep(self, primal: Floats, move: str, bound: float) -> None:
        """Branch and bound meets the rows to 1e-6 only, so its point may need mending."""
        self._best = _Best(primal := self._program.snapped(primal), move, bound)
        if self._program.is_integer.any():
            primal = mended(self._transcription, self._program, primal, self._clock)
            self._best = _Best(primal, move, bound)

    def _is_unbounded(self) -> bool:
        """With an unbounded relaxation, a MILP is either unbounded or infeasible."""
        program = self._program
        relaxation = Highs(program.relaxed(), self._clock).solve()
        if relaxation.termination is not TerminationStatus.UNBOUNDED:
            return False
        costless = program._replace(cost=np.zeros(len(program.cost)))
        found = Highs(costless, self._clock).branch(Effort())
        if found.termination is TerminationStatus.INFEASIBLE:
            raise Stop(Status.INFEASIBLE)
        self._clock.check()
        return found.primal is not None

    def _say(self, sentence: str) -> None:
        self._detail = sentence
        self._log.write(sentence)

    def _gap(self) -> float | None:
        primal, _, bound = self._best
        if primal is None or bound == -math.inf:
            return None
        value = self._program.value(primal)
        is_closed = value - bound <= ROUNDING * self._transcription.steepness  # even if J is 0
        return 0.0 if is_closed else relative_gap(value, bound)

    def solution(self, status: Status) -> Solution:
        primal, move, bound = self._best
        transcription = self._transcription
        sign = self._model.sign
        solution = _LinearSolution(status, self._detail, methods=MethodRecord.joined(self._methods))
        solution.bound = sign * bound if math.isfinite(bound) else None
        if status is Status.INFEASIBLE:
            if self._staged is not None:
                solution.detail = ""  # the result is no longer open
            if self._closest is not None:
                solution.inquiry, plan = self._closest
                solution.take(plan, sign, self._clock.elapsed)
            inquiry = Inquiry(self._model, self._settings, self._clock, self._staged)
            explain(solution, solution.inquiry or inquiry, True, self._clock)
            return solution
        if primal is None:
            if status is Status.CONVERGED:
                solution.status = Status.LOCALLY_INFEASIBLE
                solution.caveat = describe_widest(transcription)
            return solution
        own, value = primal[: len(transcription.lower)], self._program.value(primal)
        solution.slots = transcription.slots_at(own)
        solution.dual = Multipliers(self._program, primal) if self._dual is None else self._dual
        solution.J = solution.F = sign * value
        last = Iteration(0, move, self._cells, None, value, value, 0.0, 0.0, self._clock.elapsed)
        self._log.found(last, bound)
        solution.history = [
            in_users_sense(record._replace(iteration=count), sign)
            for count, record in enumerate([*self._history, last], 1)
        ]
        solution.TV, solution.iterations, solution.evaluations = 0.0, len(solution.history), 1
        solution.violations = self._model.violations(own)
        if solution.violations and status is Status.CONVERGED:
            solution.status = Status.LOCALLY_INFEASIBLE
        if is_refuted(bound, value, transcription.steepness):
            solution.bound = None
        elif solution.bound is not None and not solution.violations:
            solution.bound, solution.gap = sign * min(bound, value), self._gap()
        if solution.status is Status.CONVERGED and not is_proved(solution.gap, self._wanted):
            solution.caveat = f"{_MISSED} {describe_widest(transcription)}".strip()
        return solution

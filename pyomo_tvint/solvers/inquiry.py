"""Asking an infeasible model why: for its closest plan, its first failure and a conflict."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..continuous.highs import Effort, Highs
from ..continuous.linear_program import LinearProgram
from ..continuous.multipliers import with_integers_of
from ..continuous.transcription import Optimum, TerminationStatus, Transcription
from ..methods.bellman.exact import solve_exactly
from ..methods.infeasibility.closest import Aim, Answer, Closest, Miss
from ..methods.infeasibility.conflict import find_conflict
from ..methods.infeasibility.dive import dive
from ..methods.mixed_integer import MixedInteger
from ..methods.settings import BUDGET, Settings, relative_gap
from ..methods.structure.divisibility import has_unattainable_row
from ..methods.structure.plant import Plant, plant_of
from ..methods.structure.stages import Unsuited
from ..methods.structure.time import NO_CELL, cells_of_columns
from ..modelling.cells import cells_of
from ..problem.grid import Grid
from ..reading.answer import Violation, check_surplus
from ..reading.diagnosis import Neutral
from ..reading.instance import Instance
from ..reading.linear_model import LinearModel
from ..reading.piecewise import owner_of
from ..reading.requirements import Kind, Member, Statement, of_the_user
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Stop
from ..subproblem import Limits, Switching
from ..tape import opcodes as op
from .exactly import full_plant
from .wording import describe_conflict, describe_doubts, describe_failure

_WORK_PER_ENTRY = 1e5  # of the model's matrix; for plans, to find a conflict, and to reduce it
_SMALL = 20_000  # entries; a smaller model gets the work of this size, and HiGHS is quick on it
_CLOSE = 1e-3  # a miss is proved to three digits


class Plan(NamedTuple):
    """The closest one, with the objective and its smooth part as they are minimized."""

    slots: Floats
    objective: float
    smooth: float
    variation: float
    violations: list[Violation]
    cells: int


def plan_at(instance: Instance, slots: Floats, schedules: list[Ints]) -> Plan:
    smooth = float(slots[instance.equations.objective])
    paths = zip(instance.controls, instance.paths(schedules), strict=True)
    objective = smooth + sum(control.switching_cost(path) for control, path in paths)
    variation, cells = instance.variation(schedules), max(map(len, schedules))
    return Plan(slots, objective, smooth, variation, instance.violations(slots), cells)


class Explanation(NamedTuple):
    """`conflict` has the names of its members. Without one, nothing is proved.

    If it `is_unfinished`, more work or more time might have given a conflict, or a smaller one.
    """

    text: str = ""
    conflict: tuple[str, ...] = ()
    is_unfinished: bool = False


class Inquiry:
    """The recursion is asked only if it has taken the model, and then it gives its `plant`.

    `start` has the schedules that a search has left, from which HiGHS may begin.
    """

    def __init__(
        self,
        model: Instance | LinearModel,
        settings: Settings,
        clock: Clock,
        plant: Plant | None,
        start: list[Ints] | None = None,
    ) -> None:
        self.model, self._transcription, self._start = model, model.transcription, start
        self._settings, self._clock, self._staged = settings, clock, plant
        entries = self._transcription.pattern.nnz
        self._is_large = entries > _SMALL
        # An unattainable row has ended the recursion before it could tell whether the model suits.
        is_suited = plant and (self._is_large or not has_unattainable_row(plant.program))
        self._aims_of_recursion = set(Aim) if is_suited else set()
        self._work = settings.effort * min(_WORK_PER_ENTRY * max(entries, _SMALL), BUDGET)
        self._work_for_plans, self._may_branch = 2 * self._work, True

    @cached_property
    def _failure(self) -> int | None:
        """It takes a dozen solves, for which only the recursion is quick enough."""
        with suppress(Stop):
            return self._closest.first_failure() if self._aims_of_recursion else None
        return None

    def plan(self, may_branch: bool = True) -> Plan | None:
        """Where a search can follow, its plan is better than that of a short branch and bound."""
        # The search would make a rule of an unattainable row, and then have no plan at all.
        self._may_branch = may_branch or has_unattainable_row(self._plant.program)
        if self._failure == -1:
            return None
        try:
            _, primal, schedules = self._closest.plan(self._failure or 0)
        except (Stop, Unsuited):
            return None
        if primal is None:
            return None
        model, transcription, program = self.model, self._transcription, self._plant.program
        primal = np.where(program.is_integer, np.rint(primal), primal) + 0.0
        own, cells = primal[: len(transcription.lower)], len(self._labels)
        if isinstance(model, LinearModel):
            value = program.value(primal)
            return Plan(
                transcription.slots_at(own), value, value, 0.0, model.violations(own), cells
            )
        assert schedules is not None
        slots = model.slots(schedules, own if model.has_decisions else None)
        if not model.has_decisions:
            check_surplus(model.reduced, slots, model.rounding(slots), is_final=False)
        return plan_at(model, slots, schedules)

    def is_about(self, model: Instance | LinearModel) -> bool:
        return self._transcription is model.transcription

    def breaks_balance(self, slots: Floats) -> bool:
        return self._closest.breaks_balance(self._primal(slots))

    def explain(self, slots: Floats | None, violations: list[Violation]) -> Explanation:
        """`slots` and `violations` are those of some plan, which shows where to look."""
        survey = self.model.equations.survey
        if survey.rules or any(port.further or port.block is None for port in survey.ports):
            return Explanation()  # a nonlinear model's rows have become rules without keywords
        failure, cell, misses = self._failure, self._failure, list[Miss]()
        if failure is None and self._transcription.is_linear and slots is not None:
            cell = self._closest.first_miss(self._primal(slots))
        statement = Statement(self.model.equations, self._linear_rows(), self._cell_of)
        limits = self._work, self._clock
        found = find_conflict(statement.requirements, cell or 0, failure is not None, *limits)
        if found is not None and len(found.members) == 1:
            failure = None  # there is no more to say
        elif found is not None and found.cell == cell and failure is None:
            failure = cell  # the plan gets that far, and the conflict lets none get further
        if failure is not None and failure >= 0 and self._labels:
            with suppress(Stop, Unsuited):
                misses = self._closest.least_misses(failure)
        sentences, members = [], list[Member]()
        if found is not None:
            members = [statement.member(number) for number in found.members.tolist()]
            time, missed = self._time_of(found.cell, members), {v.name for v in violations}
            locate = self.model.equations.locate
            sentences.append(describe_conflict(members, locate, time, missed, found.is_early))
        if failure is not None and (misses or (found is None and failure > 0)):
            amounts = [(statement.member_of(miss), miss.amount) for miss in misses]
            time = self._time_of(failure, [member for member, _ in amounts])
            sentences.append(describe_failure(time, amounts, is_first=failure == 0))
        if found is not None and not found.is_irreducible:
            sentences.append(describe_doubts([*map(statement.member, found.doubtful.tolist())]))
        if found is None:
            is_unfinished = self._transcription.is_linear or self._clock.is_over
        else:
            is_unfinished = not found.is_irreducible
        names = tuple(dict.fromkeys(member.name for member in members))
        return Explanation(" ".join(sentences), names, is_unfinished)

    def _primal(self, slots: Floats) -> Floats:
        primal = np.zeros(len(self._cell_of))
        primal[: len(self._transcription.lower)] = slots[1 : len(self._transcription.lower) + 1]
        return primal

    def _time_of(self, cell: int, members: list[Member]) -> Any:
        """The label of `cell`, or a later one of the `members`, such as a store's at its end."""
        if not self._labels:
            return None
        locate = self.model.equations.locate
        timed = [m for m in members if m.kind in (Kind.ROW, Kind.LOWER, Kind.UPPER)]
        latest = max((locate(m.subject) for m in timed), key=lambda at: at.order, default=None)
        if latest is None or latest.label is None or latest.label in self._labels[:cell]:
            return self._labels[cell]
        return latest.label

    def _linear_rows(self) -> Transcription:
        """Of a nonlinear model, the others have no limits."""
        transcription, equations = self._transcription, self.model.equations
        if transcription.is_linear:
            return transcription
        (calls,) = (transcription.tape.code[:, op.OPCODE] >= op.CALL).nonzero()
        others = np.append(
            equations.nonlinear_rows, np.searchsorted(transcription.tape.starts, calls, "right") - 1
        )
        is_free = np.isin(np.arange(len(transcription.row_lower)), others)
        return replace(
            transcription,
            callbacks=[Neutral() for _ in transcription.callbacks],
            row_lower=np.where(is_free, -np.inf, transcription.row_lower),
            row_upper=np.where(is_free, np.inf, transcription.row_upper),
        )

    @cached_property
    def _labels(self) -> list[Any]:
        """Of the cells of the finest grid."""
        if isinstance(self.model, LinearModel):
            return [] if self.model.time is None else list(self.model.time)
        return max((cells_of(p.time).acting for p in self.model.equations.survey.ports), key=len)

    @cached_property
    def _known_cells(self) -> Ints:
        known = np.full(len(self._transcription.lower), NO_CELL)
        if isinstance(self.model, LinearModel):
            return self.model.schedules()[1] if self._labels else known.clip(0)
        for timeline in self.model.timelines:
            shares = np.arange(len(timeline.slots))[:, None] / len(timeline.slots)
            known[timeline.slots - 1] = np.rint(shares * len(self._labels))
        return known

    @cached_property
    def _cell_of(self) -> Ints:
        if self._transcription.is_linear:
            return self._plant.cell_of
        return cells_of_columns(self._transcription.pattern[:-1], self._known_cells)

    @cached_property
    def _plant(self) -> Plant:
        """With the controls only if they share one grid."""
        model, transcription = self.model, self._transcription
        if self._staged is not None:
            return self._staged
        if isinstance(model, Instance) and len(model.timelines) == 1:
            return full_plant(model)
        plant = plant_of(
            transcription, np.zeros((len(self._labels), 0), np.int64), [], [], self._known_cells
        )
        plant.program.is_integer[: transcription.controls] = True
        return plant

    @cached_property
    def _closest(self) -> Closest:
        program, transcription = self._plant.program, self._transcription
        assert program.scales is not None
        controls = self.model.controls if isinstance(self.model, Instance) else []
        jumps = [each.switching_cost(np.array([0, len(each.levels) - 1, 0])) for each in controls]
        size = max([np.abs(program.cost * program.scales[1]).max(initial=0.0), *jumps]) or 1.0
        rows = [row.constraint for row in self.model.equations.rows]
        is_curve = np.array([owner_of(row) is not row for row in rows], bool)
        own, families = of_the_user(self.model.equations), transcription.families
        return Closest(program, own, is_curve, self._cell_of, families, size, self._solve)

    def _solve(self, program: LinearProgram, cells: Ints, aim: Aim) -> Answer:
        """Beside the price of a miss both methods are coarse, so an LP settles the amounts."""
        answer = self._search(program, cells, aim)
        if answer.primal is None or aim is Aim.ANY_POINT:
            return answer
        with suppress(Stop):
            integers = np.rint(answer.primal[: len(program.cost)])
            settled = with_integers_of(program, integers, self._clock)
            if settled.termination is TerminationStatus.OPTIMAL:
                return answer._replace(primal=settled.primal)
        return answer

    def _search(self, program: LinearProgram, cells: Ints, aim: Aim) -> Answer:
        if aim in self._aims_of_recursion:
            try:
                return self._by_recursion(program, cells, aim)
            except Unsuited:
                self._aims_of_recursion.remove(aim)
        is_wanted = aim is Aim.PLAN or (aim is Aim.LEAST_MISS and not self._is_large)
        if is_wanted and self._work_for_plans > 0:
            return self._by_highs(program, aim)
        return Answer(False)

    def _by_recursion(self, program: LinearProgram, cells: Ints, aim: Aim) -> Answer:
        plant = self._plant._replace(program=program, cell_of=cells)
        if aim is not Aim.PLAN:
            plant = plant._replace(switching=self._free_switching)
        limits = Limits(self._settings.memory_limit * 1e6, self._clock.check)
        # Any fixed gap on the price of a large miss would leave room for needless small ones.
        gap = None if aim is Aim.PLAN else 1.0
        model, schedules = self.model, plant.columns_by_control()
        if isinstance(model, LinearModel):
            schedules = [*model.schedules()[0].values()]
        found = solve_exactly(iter([plant]), schedules, None, gap, limits, self._clock)
        if found.primal is None or found.schedule is None:
            self._clock.check()
            return Answer(found.bound == math.inf)
        is_least = relative_gap(found.value, found.bound) <= _CLOSE
        return Answer(is_least, found.primal, [found.schedule])

    def _by_highs(self, program: LinearProgram, aim: Aim) -> Answer:
        model, mixed, start = self.model, None, None
        if isinstance(model, Instance):
            problems = [model.problem(index, model.start) for index in range(len(model.start))]
            mixed = MixedInteger.of(program, problems)
            mixed.program.cost[len(program.cost) :] *= aim is Aim.PLAN
            if aim is Aim.PLAN and self._start is not None:
                start = self._completed(mixed, self._start)
                if start is not None and self._is_large:
                    return Answer(False, start, self._start)
        found = self._branch(program if mixed is None else mixed.program, start)
        if found.primal is None or found.termination is TerminationStatus.UNBOUNDED:
            self._clock.check()
            return Answer(found.termination is TerminationStatus.INFEASIBLE)
        schedules = None if mixed is None else mixed.schedules(found.primal)
        return Answer(found.termination is TerminationStatus.OPTIMAL, found.primal, schedules)

    def _completed(self, mixed: MixedInteger, schedules: list[Ints]) -> Floats | None:
        """The best point with these schedules. HiGHS would call one that has a NaN feasible."""
        program, given = mixed.program, mixed.start(schedules, None)
        held = program._replace(
            lower=np.fmax(program.lower, given), upper=np.fmin(program.upper, given)
        )
        found = self._branch(held if self._transcription.has_discrete_decisions else held.relaxed())
        return None if found.termination is TerminationStatus.UNBOUNDED else found.primal

    def _branch(self, program: LinearProgram, start: Floats | None = None) -> Optimum:
        """With half of the work that is left."""
        effort = Effort(_CLOSE, self._work_for_plans / 2)
        found = dive(program, effort, self._clock)
        if found.termination is TerminationStatus.UNFINISHED:
            if not self._may_branch:
                raise Unsuited("a dive does not settle it")
            self._work_for_plans -= found.work
            highs = Highs(program, self._clock)
            highs.prefer_presolve()
            found = highs.branch(effort, start)
        self._work_for_plans -= found.work
        return found

    @cached_property
    def _free_switching(self) -> list[Switching]:
        """Without costs, the recursion's functions have far fewer pieces."""
        if not self._plant.controls:
            return []
        assert isinstance(self.model, Instance)
        grid = Grid.from_edges(self.model.timelines[0].edges)
        return [
            replace(c, beta=0.0, switch_cost=None).switching(grid) for c in self._plant.controls
        ]

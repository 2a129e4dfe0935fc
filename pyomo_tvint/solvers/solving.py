"""A whole solve of a Pyomo model, short of loading the answer."""

import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..continuous.conflict import describe_widest
from ..continuous.transcription import Transcription
from ..methods.convex.outer_approximation import OuterApproximation
from ..methods.search import multistart
from ..methods.search.several_grids import Grids, Solved
from ..methods.settings import Iteration, MethodRecord, Outcome, Settings, is_refuted, relative_gap
from ..problem.problem import Problem
from ..problem.sizes import require_room
from ..reading.answer import Violation, check_surplus
from ..reading.data import Tolerances
from ..reading.diagnosis import crossed_bounds
from ..reading.instance import Instance
from ..reading.reduced import SparePointError
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.interpreting import stop_interpreting
from ..runtime.status import Status, Stop
from ..runtime.tolerances import OPTIMAL_GAP, ROUNDING
from .exactly import by_recursion, full_plant
from .inquiry import Inquiry, Plan, plan_at
from .log import Log, in_users_sense, logger
from .wording import describe_end

_VIOLATIONS_SHOWN = 5
_LOOSE = 1e-6  # a larger tolerance allows what HiGHS would call infeasible
_NEAR_MISS = 100  # tolerances; spread over several rows, such a violation may vanish
_PROVED = "The schedule is proved to be globally optimal: the gap is 0%."
_CUT_SHORT = (
    "The search stopped early: the schedule is feasible, but may not be locally optimal. "
    "A larger effort goes on."
)
_GAP_REACHED = "The search stopped early, as rel_gap is reached. A smaller one may improve J."
_ADVICE = (
    "A larger effort, more starts or a finer grid may help, and for an equality a larger "
    "equality_tolerance: integer levels rarely hit a value exactly."
)


@dataclass
class Solution:
    """`slots` has the values of the best schedule, if there is one, and `dual` its multipliers.

    J, F, `bound` and `relaxed` have the sign of the user's objective. If the plan is the closest
    one of an infeasible model, the `inquiry` has found it.
    """

    status: Status
    detail: str = ""
    slots: Floats | None = None
    dual: ArrayLike | None = None
    J: float | None = None
    F: float | None = None
    TV: float | None = None
    bound: float | None = None
    gap: float | None = None
    relaxed: float | None = None
    caveat: str = ""
    conflict: list[str] = field(default_factory=list)
    inquiry: Inquiry | None = None
    schedules: list[Ints] | None = None
    violations: list[Violation] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)
    iterations: int = 0
    evaluations: int = 0
    subproblems: int = 0
    methods: list[MethodRecord] = field(default_factory=list)
    is_stationary: bool = True
    has_reached_gap: bool = False  # the one that `rel_gap` asks for
    is_explanation_cut_short: bool = False  # by the clock

    @property
    def message(self) -> str:
        is_closed = self.gap is not None and self.gap <= OPTIMAL_GAP
        is_cut_short = self.status is Status.CONVERGED and not (self.is_stationary or is_closed)
        early = _GAP_REACHED if self.has_reached_gap else _CUT_SHORT
        parts = [early if is_cut_short else self.status.value, self.detail]
        if is_closed and self.status is Status.CONVERGED:
            parts[0] = _PROVED
        elif is_closed:
            parts.append(_PROVED)
        elif self.gap is not None:
            parts.append(f"The proved gap is {100 * self.gap:.3g}%, to the bound {self.bound:.8g}.")
        parts.append(self.caveat)
        if self.violations:
            parts.append(describe_violations(self.violations))
        if beyond_control := [v.name for v in self.violations if not v.depends_on_controls]:
            parts.append(f"No control affects {beyond_control[0]}; correct the model or its data.")
        elif self.violations and self.status is Status.LOCALLY_INFEASIBLE:
            parts.append(_ADVICE)
        return " ".join(part for part in parts if part)

    def add_caveat(self, sentence: str) -> None:
        self.caveat = f"{self.caveat} {sentence}".strip()

    def take(self, plan: Plan, sign: float, seconds: float) -> None:
        """The closest plan of an infeasible model, in place of any other."""
        self.slots, self.violations, self.dual = plan.slots, plan.violations, None
        self.J, self.F, self.TV = sign * plan.objective, sign * plan.smooth, plan.variation
        step = len(self.history), "closest plan", plan.cells, None
        missed = sum(violation.amount for violation in plan.violations)
        self.history.append(Iteration(*step, self.J, self.F, self.TV, missed, seconds))


def is_far(violations: list[Violation], tolerances: Tolerances) -> bool:
    """Whether a plan misses by so much that the tolerances cannot mend it."""
    return any(violation.amount > _NEAR_MISS * max(tolerances) for violation in violations)


def explain(solution: Solution, inquiry: Inquiry, has_its_slots: bool, clock: Clock) -> None:
    """Say why there is no schedule, and replace a plan that breaks a balance.

    Unless the inquiry's model `has_its_slots`, the solution is in other terms, and keeps its plan.
    """
    slots, violations = solution.slots if has_its_slots else None, solution.violations
    model = inquiry.model
    with clock.catching_interrupts():
        is_wanted = solution.inquiry is None and model.transcription.is_linear
        plan = (
            inquiry.plan()
            if is_wanted and (slots is None or inquiry.breaks_balance(slots))
            else None
        )
        if plan is not None and plan.violations:
            slots, violations = plan.slots, plan.violations
            if has_its_slots and plan.cells:  # as MILP solvers do, leave a model without time alone
                solution.take(plan, model.sign, clock.elapsed)
        if solution.status is not Status.INFEASIBLE and not is_far(
            violations, model.data.tolerances
        ):
            return
        text, conflict, is_unfinished = inquiry.explain(slots, violations)
    if conflict:
        solution.status, solution.conflict = Status.INFEASIBLE, list(conflict)
    if text and solution.status is Status.INFEASIBLE:
        solution.detail = text
    solution.is_explanation_cut_short = is_unfinished and clock.is_over
    if solution.is_explanation_cut_short or (
        is_unfinished and solution.status is Status.INFEASIBLE
    ):
        solution.add_caveat(describe_end(bool(conflict), clock))


def describe_violations(violations: list[Violation]) -> str:
    worst = "; ".join(
        f"{name}{'' if time is None else f' at time {time}'} by {amount:.3g}"
        for name, time, amount, _ in violations[:_VIOLATIONS_SHOWN]
    )
    return f"{len(violations)} constraint(s) or bound(s) are violated, worst first: {worst}."


def solve_problem(
    problem: Problem, start: Ints, settings: Settings, clock: Clock, log: Log, executor: Any
) -> Outcome:
    job = multistart.Job(problem, settings, start)
    return multistart.solve(job, clock, executor, log.observe, log.start)


def solve_instance(
    instance: Instance, settings: Settings, clock: Clock, log: Log, executor: Any = None
) -> Solution:
    for timeline in instance.timelines:
        controls = [instance.controls[port] for port in timeline.ports]
        require_room(controls, len(timeline.slots), settings.memory_limit)
    if crossed := crossed_bounds(instance.data):
        return Solution(Status.INFEASIBLE, crossed)
    as_read = copy.copy(instance)  # a search may turn rows into rules, which have no names
    as_read.controls = instance.controls.copy()
    attempt = partial(_attempt, instance, settings, clock, log, executor)
    try:
        solution = attempt()
    except SparePointError:
        instance.decide_spare_points()
        solution = attempt()
    if _may_be_tolerated(instance, solution):
        instance.use_tolerances()
        tolerant = attempt()
        if tolerant.status is not solution.status:
            solution = tolerant
            if solution.slots is not None and not solution.violations:
                solution.detail = "The constraints hold only within the tolerances."
    if _needs_explaining(instance, solution):
        is_same, inquiry = instance.equations is as_read.equations, solution.inquiry
        if inquiry is None or not (is_same and inquiry.is_about(instance)):
            has_stages = not any(record.declined for record in solution.methods[:1])
            model, start = (instance, solution.schedules) if is_same else (as_read, None)
            has_stages &= model.transcription.is_linear
            plant = full_plant(model) if has_stages and len(model.timelines) == 1 else None
            inquiry = Inquiry(model, settings, clock, plant, start)
        explain(solution, inquiry, is_same, clock)
    elif solution.status is Status.LOCALLY_INFEASIBLE and instance.has_decisions:
        _restore_balances(solution, instance, clock)
    if settings.rel_gap is not None and solution.J is not None and not solution.violations:
        solution.add_caveat(missed := _missed_gap(instance, solution, settings.rel_gap))
        solution.has_reached_gap = not missed
    return solution


def _needs_explaining(instance: Instance, solution: Solution) -> bool:
    """Where a linear model has no schedule and no proof, a conflict may yet be that proof."""
    if solution.status is not Status.LOCALLY_INFEASIBLE or not instance.transcription.is_linear:
        return solution.status is Status.INFEASIBLE
    steered = [violation for violation in solution.violations if violation.depends_on_controls]
    return solution.slots is None or is_far(steered, instance.data.tolerances)


def _restore_balances(solution: Solution, instance: Instance, clock: Clock) -> None:
    """Simulate the decisions of an infeasible plan, if fewer equations are then violated.

    An elastic NLP spreads a shortfall over the equations, which hides the limit that is at fault.
    """
    if solution.slots is None or solution.schedules is None:
        return
    equalities = {row.constraint.name for row in instance.equations.rows if row.is_equality}

    def broken(violations: list[Violation]) -> int:
        return sum(violation.name in equalities for violation in violations)

    if broken(solution.violations) and not clock.is_over:
        slots = instance.simulated(solution.schedules, solution.slots)
        if np.isfinite(slots[instance.equations.results]).all():
            plan = plan_at(instance, slots, solution.schedules)
            if plan.violations and broken(plan.violations) < broken(solution.violations):
                solution.take(plan, instance.sign, clock.elapsed)


def _may_be_tolerated(instance: Instance, solution: Solution) -> bool:
    """Whether a linear model that is infeasible with exact rows may hold within the tolerances."""
    is_missed = solution.status is Status.LOCALLY_INFEASIBLE and instance.has_decisions
    if not (is_missed or solution.status is Status.INFEASIBLE):
        return False
    widest = max(instance.data.tolerances)
    worst = max((violation.amount for violation in solution.violations), default=0.0)
    is_near = solution.slots is not None and worst <= _NEAR_MISS * widest
    return instance.transcription.is_linear and (widest > _LOOSE or is_near)


def _missed_gap(instance: Instance, solution: Solution, wanted: float) -> str:
    transcription = instance.transcription
    if solution.gap is not None and solution.gap <= wanted + OPTIMAL_GAP:
        return ""
    if solution.status is not Status.CONVERGED:
        return "rel_gap was not reached by then."
    if not transcription.is_linear and solution.gap is not None:
        return "rel_gap was not reached. The bound of a convex model may be far below its optimum."
    if not transcription.is_linear:
        tried = (each for each in solution.methods if each.name == OuterApproximation.name)
        reason = next((f" Here {each.declined}." for each in tried if each.declined), "")
        return f"rel_gap was not reached: only a linear or a convex model gets a bound.{reason}"
    reason = describe_widest(transcription) or "The costs or the variables differ too much in size."
    return f"rel_gap was not reached within HiGHS's tolerances. {reason}"


def _search(
    instance: Instance,
    known: Outcome | None,
    settings: Settings,
    clock: Clock,
    log: Log,
    executor: Any,
) -> Solved:
    """Run the search, from the schedule and bound of the recursion if those are `known`."""
    stop_interpreting()  # a search is far too much work for Python
    start = instance.start if known is None or known.iterate is None else [known.iterate.schedule]
    start = instance.take_rows_as_rules(start)
    if known is not None and known.bound is not None:
        settings = replace(settings, bound=known.bound)
    solve_one = partial(solve_problem, clock=clock, log=log, executor=executor)
    grids = Grids(instance.transcription, instance.problem, solve_one, settings, clock)
    return grids.solve(start)


def _attempt(
    instance: Instance, settings: Settings, clock: Clock, log: Log, executor: Any
) -> Solution:
    """Solve the model once: by the recursion, and by the search unless the recursion suffices."""
    try:
        with clock.catching_interrupts(), clock.heeded():
            cells = [len(line.slots) for line in instance.timelines]
            log.describe(instance.controls, cells, instance.declared)
            if decisions := instance.describe_decisions():
                log.write(f"Decisions beside the controls: {decisions}")
            with log.showing_progress():
                with (recursion := MethodRecord("recursion")).timed(clock):
                    exact = by_recursion(instance, settings, clock, log, recursion)
                if exact is not None and exact.outcome.bound == np.inf:
                    inquiry = Inquiry(instance, settings, clock, exact.plant)
                    plan = inquiry.plan(may_branch=False)
                    if plan is not None and is_far(plan.violations, instance.data.tolerances):
                        solution = Solution(Status.INFEASIBLE, methods=[recursion], inquiry=inquiry)
                        solution.take(plan, instance.sign, clock.elapsed)
                        log.summarize(solution.methods)
                        return solution
                if exact is not None and exact.is_final:
                    outcome = exact.outcome
                    schedules = [outcome.iterate.schedule] if outcome.iterate else []
                else:
                    known, exact = exact and exact.outcome, None
                    schedules, outcome = _search(instance, known, settings, clock, log, executor)
    except Stop as stop:
        return Solution(stop.status, stop.detail)
    outcome.methods = [recursion, *outcome.methods]
    log.summarize(outcome.methods)
    solution = _solution_of(instance, outcome, schedules)
    if exact is not None and instance.has_decisions:
        solution.dual = exact.multipliers
    return solution


def _solution_of(instance: Instance, outcome: Outcome, schedules: list[Ints]) -> Solution:
    """The outcome in the user's sense, with its schedule checked against the model's own rows."""
    sign, iterate = instance.sign, outcome.iterate
    solution = Solution(
        outcome.status,
        outcome.detail,
        bound=None if outcome.bound is None or outcome.bound == np.inf else sign * outcome.bound,
        relaxed=None if outcome.relaxed is None else sign * outcome.relaxed,
        history=[in_users_sense(record, sign) for record in outcome.history],
        iterations=sum(record.iteration > 0 for record in outcome.history),
        evaluations=outcome.evaluations,
        subproblems=outcome.subproblems,
        methods=outcome.methods,
        is_stationary=outcome.is_stationary,
    )
    if iterate is None:
        return solution

    solution.slots, solution.dual = instance.slots(schedules, iterate.primal), iterate.dual
    if not instance.has_decisions:
        is_final = outcome.status is Status.LOCALLY_INFEASIBLE
        check_surplus(instance.reduced, solution.slots, instance.rounding(solution.slots), is_final)
        solution.dual = instance.multipliers(solution.slots)
    solution.violations = instance.violations(solution.slots)
    if outcome.status is Status.CONVERGED and solution.violations:
        solution.status = Status.LOCALLY_INFEASIBLE
    elif outcome.status is Status.LOCALLY_INFEASIBLE and not solution.violations:
        solution.status = Status.CONVERGED
    solution.J, solution.F = sign * iterate.objective, sign * iterate.smooth
    solution.TV, solution.schedules = instance.variation(schedules), schedules
    if outcome.bound is not None and not solution.violations:
        _judge_bound(solution, instance, outcome.bound, iterate.objective)
    return solution


def _judge_bound(solution: Solution, instance: Instance, bound: float, objective: float) -> None:
    """Set the bound and the gap, or discard a bound that the feasible schedule refutes.

    Bounds are for exact rows, so a schedule that uses the tolerances may beat a true bound.
    """
    transcription, sign = instance.transcription, instance.sign
    assert solution.slots is not None
    is_beaten = is_refuted(bound, objective, transcription.steepness)
    if not is_beaten or _uses_tolerances(transcription, solution.slots):
        if bound < np.inf:
            solution.bound = sign * min(bound, objective)
            solution.gap = relative_gap(objective, bound)
        return
    solution.bound = None
    if solution.status is Status.INFEASIBLE:
        solution.status, solution.detail = Status.CONVERGED, ""
    solution.caveat = (
        f"The schedule refutes the bound {sign * bound:.8g}, which is discarded. "
        f"{describe_widest(transcription) or 'Bring the numbers of the model to similar sizes.'}"
    )
    logger.warning(solution.caveat, extra={"refuted_bound": bound})


def _uses_tolerances(transcription: Transcription, slots: Floats) -> bool:
    primal = slots[1 : len(transcription.lower) + 1]
    beyond = np.abs(primal - primal.clip(transcription.lower, transcription.upper))
    rounding = transcription.rounding_at(np.maximum(np.abs(primal), transcription.sizes))
    return bool(
        np.any(beyond > ROUNDING * np.maximum(np.abs(primal), transcription.sizes))
        or np.any(transcription.excess(transcription.rows_at(primal)) > rounding)
    )

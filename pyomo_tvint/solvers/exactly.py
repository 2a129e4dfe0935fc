"""A linear model by the recursion: the first thing that a solve tries, and often the only one."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..continuous.highs import Effort, Highs
from ..continuous.linear_program import LinearProgram
from ..continuous.multipliers import Multipliers, with_integers_of
from ..continuous.transcription import Optimum, TerminationStatus, Transcription
from ..errors import CrossCheckError
from ..methods.bellman.exact import solve_exactly
from ..methods.bellman.parts import Result
from ..methods.method import NOT_LINEAR
from ..methods.mixed_integer import MixedInteger
from ..methods.settings import (
    WORK_PER_GAIN,
    Iteration,
    MethodRecord,
    Outcome,
    Settings,
    is_refuted,
    relative_gap,
)
from ..methods.structure.plant import Plant, plant_of
from ..methods.structure.stages import Unsuited
from ..methods.structure.time import NO_CELL
from ..problem.grid import Grid
from ..problem.iterate import Iterate
from ..reading.instance import Instance
from ..reading.linear_model import LinearModel
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Status, Stop
from ..runtime.tolerances import FEASIBILITY, OPTIMAL_GAP
from ..subproblem import Limits
from .log import Log

_PEER = Effort(gap=OPTIMAL_GAP, work=2e10)  # so that a check of a long horizon still ends soon


class Found(NamedTuple):
    """What the recursion found. Unless it `is_final`, the search goes on from this outcome."""

    outcome: Outcome
    is_final: bool
    plant: Plant
    multipliers: Multipliers | None = None


def by_recursion(
    instance: Instance, settings: Settings, clock: Clock, log: Log, record: MethodRecord
) -> Found | None:
    """None if the recursion does not apply; the `record` says why."""
    transcription = instance.transcription
    if not transcription.is_linear or clock.is_over:
        record.declined = "the time is over" if transcription.is_linear else NOT_LINEAR
        return None
    try:
        _require_wanted(instance, settings)
        plant, result = _solve(instance, settings, clock)
        primal = checked(transcription, plant.program, result, clock)
    except Stop:  # the search still checks the start, and reports why it ends
        record.calls = 1
        return None
    except Unsuited as refusal:
        record.declined = describe_refusal(transcription, refusal)
        log.write(f"Bellman's recursion is not used: {record.declined}.")
        return None
    log.write(f"Bellman's recursion on the whole model: {result.summary or 'presolve ends it'}.")
    record.calls, record.improvements = 1, int(primal is not None)
    status = Status.CONVERGED if result.stop is None else result.stop.status
    outcome = Outcome(None, status, bound=result.bound if result.bound > -np.inf else None)
    if primal is None or result.schedule is None:
        return Found(outcome, False, plant)

    smooth, schedule = plant.program.value(primal), result.schedule
    switching = sum(
        rules.charge(path[None])[0] for rules, path in zip(plant.switching, schedule.T, strict=True)
    )
    own = primal[: len(transcription.lower)]
    outcome.iterate = Iterate(
        schedule, smooth + switching, smooth, np.zeros(0), 0.0, FEASIBILITY, own
    )
    is_start = np.array_equal(schedule, instance.start[0])
    step = (0, "start") if is_start else (1, "recursion")
    figures = outcome.iterate.objective, smooth, instance.variation([schedule])
    outcome.history = [Iteration(*step, len(schedule), None, *figures, 0.0, clock.elapsed)]
    log.found(outcome.history[0]._replace(move="recursion"), result.bound)
    outcome.evaluations = 1
    if settings.cross_check:
        log.write(cross_check(instance, figures[0], result.bound, clock))
    if settings.relax is None:
        outcome.relaxed = outcome.bound  # that of the convex hull, the tightest of all relaxations
    elif settings.relax:
        with suppress(Stop):
            relaxed = Highs(full_milp(instance).relaxed(), clock, transcription.steepness).solve()
            if relaxed.termination is TerminationStatus.OPTIMAL:
                outcome.relaxed = relaxed.objective
    unpaid = result.work / (WORK_PER_GAIN * settings.effort)  # a gap that earns no further work
    wanted = max(unpaid if settings.rel_gap is None else settings.rel_gap, OPTIMAL_GAP)
    is_final = (
        result.stop is not None or relative_gap(outcome.iterate.objective, result.bound) <= wanted
    )
    return Found(outcome, is_final, plant, Multipliers(plant.program, primal))


def describe_refusal(transcription: Transcription, refusal: Unsuited) -> str:
    name, count = transcription.names.row, len(transcription.row_lower)
    rows = [name(row) if row < count else "a special ordered set" for row in refusal.rows]
    return refusal.reason.format(*rows)


def _require_wanted(instance: Instance, settings: Settings) -> None:
    is_plain = not (settings.refine or settings.polish) and settings.rel_gap is None
    is_plain &= not instance.has_decisions
    if is_plain or not settings.recursion or settings.max_iter == 0:
        raise Unsuited("the options ask for the steps of the published method")
    if len(instance.timelines) > 1:
        raise Unsuited("the controls have different time grids")


def full_plant(instance: Instance, known_cells: Ints | None = None) -> Plant:
    """Of a linear model whose controls share one grid."""
    (timeline,) = instance.timelines
    controls = [instance.controls[port] for port in timeline.ports]
    grid = Grid.from_edges(timeline.edges)
    switching = [control.switching(grid) for control in controls]
    return plant_of(instance.transcription, timeline.slots - 1, controls, switching, known_cells)


def _solve(instance: Instance, settings: Settings, clock: Clock) -> tuple[Plant, Result]:
    first = full_plant(instance)

    def plants() -> Iterator[Plant]:
        """The rows tell the cells, unless some cell has no way to its controls."""
        yield first
        yield full_plant(instance, _cells_by_index(instance))

    schedules, start = first.columns_by_control(), instance.start[0]
    limits = Limits(settings.memory_limit * 1e6, clock.check)
    return first, solve_exactly(plants(), schedules, start, settings.rel_gap, limits, clock)


def _cells_by_index(instance: Instance) -> Ints:
    """The cell that each column's index names, if it names a time."""
    equations, (timeline,) = instance.equations, instance.timelines
    port = equations.survey.ports[timeline.ports[0]]
    points = [equations.locate(variable).order for variable in port.variables[:: port.width]]
    locations = equations.locations[: len(equations.layout.variables)]
    orders = np.array([location.order for location in locations])
    cells = port.cells[np.searchsorted(points, orders).clip(max=len(points) - 1)]
    of_controls = np.full(instance.transcription.controls, NO_CELL)
    return np.append(of_controls, np.where(orders > -np.inf, cells, NO_CELL))


def mended(
    transcription: Transcription, program: LinearProgram, primal: Floats, clock: Clock
) -> Floats:
    """Return `primal` if it meets the model's own rows, or else the LP optimum for its integers."""
    if transcription.holds_at(primal):
        return primal
    optimum = with_integers_of(program, primal, clock).primal
    return primal if optimum is None else program.snapped(optimum)


def checked(
    transcription: Transcription, program: LinearProgram, result: Result, clock: Clock
) -> Floats | None:
    """The recursion's point, if it has one. Raises `Unsuited` if rounding has spoiled the point."""
    if result.primal is None:
        return None
    primal = mended(transcription, program, program.snapped(result.primal), clock)
    if not transcription.holds_at(primal):
        raise Unsuited("its schedule meets the rows only up to rounding")
    value = result.value + program.value(primal) - program.value(result.primal)
    if is_refuted(result.bound, value, transcription.steepness):
        raise Unsuited("the numbers of the model differ too much in size")
    return primal


def full_milp(instance: Instance) -> LinearProgram:
    """The model with its controls and their rules, as HiGHS gets it."""
    problems = [instance.problem(index, instance.start) for index in range(len(instance.start))]
    return MixedInteger.of(LinearProgram.of(instance.transcription), problems).program


def by_highs(model: Instance | LinearModel, clock: Clock) -> Optimum:
    """Branch and bound on the full MILP, with limited work."""
    transcription = model.transcription
    milp = full_milp(model) if isinstance(model, Instance) else LinearProgram.of(transcription)
    return Highs(milp, clock, transcription.steepness).branch(_PEER)


def contradict(objective: float, bound: float, peer: Optimum, size: float) -> bool:
    """Whether a schedule of one side beats the bound of the other."""
    claimed = np.inf if peer.termination is TerminationStatus.INFEASIBLE else peer.bound
    return is_refuted(claimed, objective, size) or is_refuted(bound, peer.objective, size)


def cross_check(model: Instance | LinearModel, objective: float, bound: float, clock: Clock) -> str:
    """Raise if HiGHS contradicts the recursion, and otherwise say what it has found."""
    peer, size, sign = by_highs(model, clock), model.transcription.steepness, model.sign
    ours = f"{sign * objective:.10g} with the bound {sign * bound:.10g}"
    theirs = f"{sign * peer.objective:.10g} with the bound {sign * peer.bound:.10g}"
    if contradict(objective, bound, peer, size):
        raise CrossCheckError(
            f"On the whole model, the recursion finds {ours}, but HiGHS {theirs}."
        )
    if peer.termination is TerminationStatus.OPTIMAL:
        return f"HiGHS confirms it: {theirs}."
    return f"HiGHS does not contradict it, within its limit of work: {theirs}."

"""The paper's optimality conditions, tested at a schedule.

On a grid a condition holds only as well as one cell allows. A condition therefore counts as broken
when its figure has the wrong size or sign *and* the move that it suggests lowers the true J.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem.iterate import Iterate
from ..problem.problem import Problem
from ..problem.segments import Segments
from ..runtime.compiled import Floats, Ints
from .evaluator import Evaluator
from .merit import BARRIER
from .polishing.edits import Edit, insertions, removals
from .polishing.switching_times import Timing

_PROBE_LENGTHS = (1, 2, 4, 8)  # cells; further out the Hessian no longer describes J


class Switch(NamedTuple):
    """One switch, at the edge `cell` of the grid.

    `gradient` is the gradient of F there, along the jump. `resolution` is the size below which it
    asks for a shift of less than half a cell. `sign_condition` is None unless the jump skips a
    level. `held` says that a rule, a constraint or a neighbouring switch blocks one direction.
    """

    control: str
    cell: int
    time: object
    jump: tuple[object, object]
    gradient: float
    resolution: float
    stationary: bool
    sign_condition: bool | None
    held: bool


class Improvement(NamedTuple):
    """Setting `control` to `level` from the edge `start` to the edge `end` lowers J by `gain`."""

    kind: str
    control: str
    level: object
    start: object
    end: object
    gain: float


@dataclass
class Findings:
    """`failures` has one sentence for each broken condition."""

    switches: list[Switch] = field(default_factory=list)
    least_eigenvalue: float | None = None
    improvements: list[Improvement] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def examine(evaluator: Evaluator, iterate: Iterate, times: list[object]) -> Findings:
    """Test the feasible `iterate`; `times` names the edges of the grid."""
    findings, schedule = Findings(), evaluator.problem.own_levels(iterate.schedule)
    segments = Segments.of(schedule)
    if len(segments.rows) > 1:
        _examine_switches(Timing(evaluator, BARRIER, iterate, segments), times, findings)
    for edits in [[edit] for edit in removals(schedule)] + insertions(evaluator, BARRIER, iterate):
        trials = [(evaluator.evaluate(edit.applied_to(iterate.schedule)), edit) for edit in edits]
        trial, edit = min(trials, key=lambda pair: BARRIER(pair[0]))
        if BARRIER.improves(trial, iterate):
            findings.improvements.append(
                _describe(evaluator, edit, times, BARRIER(iterate) - BARRIER(trial))
            )
    findings.improvements.sort(key=lambda improvement: -improvement.gain)
    for kind in ("removal", "insertion"):
        if count := sum(improvement.kind == kind for improvement in findings.improvements):
            findings.failures.append(f"{count} {kind}(s) of a segment would improve the objective.")
    return findings


def _examine_switches(timing: Timing, times: list[object], findings: Findings) -> None:
    problem, iterate, rows = timing.evaluator.problem, timing.iterate, timing.segments.rows
    # One-sided differences can err by more than the least eigenvalue.
    later, earlier = (timing.curvature(direction=direction).matrix for direction in (1, -1))
    hessian = (later + earlier) / 2 + np.diag(timing.diagonal)
    widths = np.diff(problem.grid.edges)
    any_shift_helps = False
    for index, cell in enumerate(timing.cells.tolist()):
        unit = np.arange(len(timing.cells)) == index
        shifted = [timing.at(timing.cells + step * unit)[0] for step in (-1, 1)]
        helps = any(BARRIER.improves(trial, iterate) for trial in shifted)
        any_shift_helps |= helps
        members = np.flatnonzero(rows[index] != rows[index + 1]).tolist()
        change = np.diff(problem.values(rows[index : index + 2]), axis=0).ravel()
        jump = change.sum() if np.count_nonzero(change) == 1 else np.abs(change).sum()
        gradient = float(-timing.slope[index] / jump)
        resolution = float(
            abs(hessian[index, index] / jump) * widths[cell - 1 : cell + 1].max() / 2
        )
        (name, before), (_, after) = (
            _label(problem, members, row[members]) for row in rows[index : index + 2]
        )
        findings.switches.append(
            Switch(
                control=name,
                cell=cell,
                time=times[cell],
                jump=(before, after),
                gradient=gradient,
                resolution=resolution,
                stationary=abs(gradient) <= resolution * (1 + 1e-6) or not helps,
                sign_condition=_sign_condition(timing, index, members),
                held=any(BARRIER(trial) == np.inf for trial in shifted),
            )
        )

    if moving := [switch for switch in findings.switches if not switch.stationary]:
        findings.failures.append(
            f"The gradient does not vanish at {len(moving)} switch(es), first at {moving[0].time}."
        )
    if skipping := [switch for switch in findings.switches if switch.sign_condition is False]:
        findings.failures.append(
            f"The jump at {skipping[0].time} fails the sign condition: it should pass through "
            "the levels that it skips."
        )
    free = np.array([not switch.held for switch in findings.switches])
    falls = any_shift_helps and not moving
    if free.any():
        eigenvalues, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        findings.least_eigenvalue = float(eigenvalues[0])
        direction = np.zeros(len(free))
        direction[free] = vectors[:, 0] / np.abs(vectors[:, 0]).max()
        falls |= eigenvalues[0] < 0 and _any_improves(timing, _along(timing.segments, direction))
    if falls:
        findings.failures.append(
            "The objective curves downward in the switching times: this is a maximum or a saddle."
        )


def _sign_condition(timing: Timing, index: int, members: list[int]) -> bool | None:
    """An upward jump that skips levels needs g' <= 0, and a downward one g' >= 0.

    Otherwise the coinciding switches of the full representation gain by moving apart.
    """
    problem, cell = timing.evaluator.problem, timing.cells[index]
    schedule, verdict = problem.own_levels(timing.iterate.schedule), None
    for member in members:
        levels = problem.controls[member].own_levels
        if levels.shape[1] > 1 or abs(schedule[cell, member] - schedule[cell - 1, member]) < 2:
            continue
        full = Segments.of(schedule[:, [member]]).full()
        heights = np.abs(np.diff(levels[full.rows[:, 0], 0])) * (full.edges[1:-1] == cell)
        order = np.arange(len(heights))
        # Spread about their centre of mass, the switches leave the integral of u as it is.
        spread = np.where(heights > 0, order - np.average(order, weights=heights), 0.0)
        opened = np.repeat(
            schedule[None], len(paths := list(_along(full, 2 * spread, (1,)))), axis=0
        )
        for trial, path in zip(opened, paths, strict=True):
            trial[:, [member]] = path
        holds = timing.diagonal[index] >= 0 or not _any_improves(timing, opened)
        verdict = bool(holds) and verdict is not False
    return verdict


def _along(
    segments: Segments, direction: Floats, signs: tuple[int, ...] = (1, -1)
) -> Iterator[Ints]:
    """Schedules with the switches moved by multiples of `direction`, in cells."""
    for length in np.outer(_PROBE_LENGTHS, signs).ravel():
        edges = segments.edges + np.pad(np.rint(length * direction).astype(int), 1)
        if np.all(np.diff(edges) >= 0):
            yield Segments(edges, segments.rows).schedule()


def _any_improves(timing: Timing, schedules: Iterable[Ints]) -> bool:
    return any(BARRIER.improves(timing.evaluator.evaluate(s), timing.iterate) for s in schedules)


def _label(problem: Problem, members: Iterable[int], levels: Iterable[int]) -> tuple[str, object]:
    controls = [problem.controls[member] for member in members]
    labels = tuple(control.label(level) for control, level in zip(controls, levels, strict=True))
    return ", ".join(c.name for c in controls), labels[0] if len(labels) == 1 else labels


def _describe(evaluator: Evaluator, edit: Edit, times: list[object], gain: float) -> Improvement:
    name, level = _label(evaluator.problem, edit.members, edit.levels)
    return Improvement(edit.kind, name, level, times[edit.start], times[edit.stop], gain)

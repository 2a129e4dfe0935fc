"""Polishing: move the switches, then remove or insert a segment and move them again."""

import numpy as np

from .descent import descend
from .groups import Group
from .run import Run, improves
from .segments import Edit, Segments, insertions, removals
from .settings import Point
from .switching_times import WINDOW, Curvature, Timing, optimize_times

# A schedule with hundreds of switches always has some small gain left, so the effort is limited.
EVALUATIONS = 10_000


def polish(run: Run, groups: list[Group], point: Point, evaluations: int = EVALUATIONS) -> Point:
    """Alternate polishing with the method's own steps, until neither helps or `evaluations` are
    spent. `point` must come from a descent. The result is stationary for those steps."""
    last = run.evaluations + evaluations
    while run.settings.polish:
        polished = _restructure(run, _retime_all(run, point, last), last)
        is_spent = run.evaluations >= last
        point = descend(run, groups, _edit_in_place(run, polished), to_end=is_spent)
        if point is polished or is_spent:
            break
    return point


def _timing_near(run: Run, point: Point, cell: int) -> Timing | None:
    """`point` as a function of the switches nearest to `cell`, if it has any."""
    segments = Segments.of(point.schedule)
    stop = len(segments.rows)
    first = max(1, min(int(np.searchsorted(segments.edges, cell)) - WINDOW // 2, stop - WINDOW))
    free = range(first, min(stop, first + WINDOW))
    return Timing.of(run, point, segments, free) if free else None


def _retime(run: Run, point: Point, cell: int) -> tuple[Point, Curvature | None]:
    """Optimize the switching times near `cell`. Also return the Hessian's kernel term there."""
    while timing := _timing_near(run, point, cell):
        curvature = timing.curvature()
        moved = optimize_times(timing, curvature)
        if not improves(moved, point):
            return point, curvature
        point = run.accept(moved, "switching times")
    return point, None


def _retime_all(run: Run, point: Point, last: int) -> Point:
    edges = Segments.of(point.schedule).edges
    if len(edges) - 2 > WINDOW:  # otherwise `_restructure` covers them all
        for cell in edges[WINDOW // 2 : -1 : WINDOW // 2]:
            if run.evaluations < last:
                point, _ = _retime(run, point, cell)
    return point


def _edit_in_place(run: Run, point: Point) -> Point:
    """Make each removal and insertion that pays as it stands."""
    for edits in [removals(point.schedule), *insertions(run, point)]:
        for edit in edits:
            trial = run.evaluate(edit.applied_to(point.schedule))
            if improves(trial, point):
                point = run.accept(trial, edit.kind)
    return point


def _restructure(run: Run, point: Point, last: int) -> Point:
    """Remove and insert segments, retiming the others each time, until a whole round gains nothing.

    After a success the round goes on from there, so that what has just failed is tried last.
    """
    made = None
    while run.evaluations < last:
        point, curvature = _retime(run, point, made.start if made else 0)
        for edit in _round(run, point, made):
            if run.evaluations >= last:
                return point
            trial, curvature = _try(run, point, edit, curvature)
            if improves(trial, point):
                point, made = run.accept(trial, edit.kind), edit
                break
        else:
            break
    return point


def _round(run: Run, point: Point, made: Edit | None) -> list[Edit]:
    def turn(edit: Edit) -> tuple[bool, int]:
        return edit.kind == "insertion", edit.start

    edits = removals(point.schedule) + [place[0] for place in insertions(run, point)]
    return sorted(edits, key=lambda e: (made is not None and turn(e) < turn(made), turn(e)))


def _try(
    run: Run, point: Point, edit: Edit, curvature: Curvature | None
) -> tuple[Point, Curvature | None]:
    """The outcome of `edit` and retiming, and the kernel term at `point` for the next trial.

    With that borrowed term one Newton step is predicted. Only a trial that it finds promising pays
    for a Hessian of its own.
    """
    edited = run.evaluate(edit.applied_to(point.schedule))
    timing = _timing_near(run, edited, edit.start)
    if timing is None:
        return edited, curvature
    borrowed = timing.curvature(curvature)
    if curvature is None or len(borrowed.places.keys() - curvature.places.keys()) > WINDOW // 4:
        curvature = borrowed  # the window has moved on
    if not timing.may_reach(point.merit, timing.hessian(borrowed)):
        return edited, curvature
    return optimize_times(timing, timing.curvature(), goal=point.merit), curvature

"""Polishing: move the switches, then remove or insert a segment and move them again."""

import itertools

import numpy as np

from .run import Run, improves
from .segments import Edit, Segments, insertions, removals
from .settings import Point
from .switching_times import WINDOW, Curvature, Timing, optimize_times, windows

# A trial gets a fresh Hessian if this multiple of its predicted decrease would make it pay.
_OPTIMISM = 2.0


def retime(run: Run, point: Point) -> tuple[Point, Curvature | None]:
    """Optimize the switching times. Also return the last Hessian, which trials can borrow."""
    curvature, index = None, 0
    while index < len(ranges := windows(segments := Segments.of(point.schedule))):
        timing = Timing(run, point, segments, ranges[index])
        curvature = timing.curvature()
        moved = optimize_times(timing, curvature)
        if improves(moved, point):
            point = run.accept(moved, "switching times")
        else:
            index += 1
    return point, curvature


def edit_once(run: Run, point: Point) -> Point:
    """Make the first removal or insertion that pays as it stands."""
    for edit in itertools.chain(removals(point.schedule), *insertions(run, point)):
        trial = run.evaluate(edit.applied_to(point.schedule))
        if improves(trial, point):
            return run.accept(trial, edit.kind)
    return point


def restructure(run: Run, point: Point, last_evaluation: float) -> Point:
    """Remove and insert segments, retiming the rest each time, until nothing pays.

    No new trial begins once the run has made `last_evaluation` evaluations.
    """
    while True:
        point, curvature = retime(run, point)
        edits = removals(point.schedule) + [place[0] for place in insertions(run, point)]
        trials = []
        for edit in edits:
            if run.evaluations >= last_evaluation:
                break
            trials.append((*_screen(run, point, edit, curvature), edit.kind))
        for hope, timing, kind in sorted(trials, key=lambda trial: trial[0]):
            if hope >= point.merit:
                return point
            if isinstance(timing, Timing):
                if run.evaluations >= last_evaluation:
                    continue
                timing = optimize_times(timing, timing.curvature(), goal=point.merit)
            if improves(timing, point):
                point = run.accept(timing, kind)
                break
        else:
            return point


def _screen(
    run: Run, point: Point, edit: Edit, curvature: Curvature | None
) -> tuple[float, Timing | Point]:
    """A hopeful guess at the merit after `edit` and retiming, and where the retiming starts."""
    edited = run.evaluate(edit.applied_to(point.schedule))
    segments = Segments.of(edited.schedule)
    stop = len(segments.rows)
    if edited.merit == np.inf or stop == 1:
        return edited.merit, edited
    first = max(
        1, min(int(np.searchsorted(segments.edges, edit.start)) - WINDOW // 2, stop - WINDOW)
    )
    timing = Timing(run, edited, segments, range(first, min(stop, first + WINDOW)))
    hessian = timing.hessian(timing.curvature(curvature))
    _, decrease = timing.newton_step(hessian, run.problem.grid.length)
    return edited.merit - _OPTIMISM * decrease, timing

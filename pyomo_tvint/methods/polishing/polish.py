"""Polishing: move the switches, then remove or insert a segment and move them again."""

import numpy as np

from ...problem.iterate import Iterate
from ...problem.segments import Segments
from ..merit import OBJECTIVE, Merit
from ..run import Run
from ..steps.descent import descend
from .edits import Edit, insertions, removals
from .switching_times import WINDOW, Curvature, Timing, optimize_times

# A schedule with hundreds of switches always has some small gain left, so the effort is limited.
EVALUATIONS = 10_000
ROUGH_EVALUATIONS = 100  # where the next round or restart moves the optimum anyway
# The coupling term is smooth in time, so it is reused while no segment changes by a larger share.
_SMALL_CHANGE = 0.1
# A trial that misses by less than this share of the switching costs at stake gets a second chance.
_NARROW_MISS = 0.5
# With fewer cells than this to a segment, the rounding of a step matters, and a reused Hessian
# loses about 0.1% of J.
_SHORT_SEGMENT = 20


def polish(run: Run, merit: Merit, iterate: Iterate, evaluations: int = EVALUATIONS) -> Iterate:
    """Alternate polishing with the method's steps, until neither helps or `evaluations` are spent.

    `iterate` must be the result of a descent. The result is stationary for the method's steps.
    """
    last = run.evaluations + evaluations
    while run.settings.polish:
        polished = _restructure(run, merit, _retime_all(run, merit, iterate, last), last)
        is_spent = run.evaluations >= last
        iterate = descend(run, merit, _edit_in_place(run, merit, polished), to_end=is_spent)
        if iterate is polished or is_spent:
            break
    return iterate


def _timing_near(run: Run, merit: Merit, iterate: Iterate, cell: int) -> Timing | None:
    """`iterate` as a function of the switches nearest to `cell`, if it has any."""
    segments = Segments.of(run.problem.own_levels(iterate.schedule))
    stop = len(segments.rows)
    first = max(1, min(int(np.searchsorted(segments.edges, cell)) - WINDOW // 2, stop - WINDOW))
    free = range(first, min(stop, first + WINDOW))
    return Timing.of(run, merit, iterate, segments, free) if free else None


def _retime(
    run: Run, merit: Merit, iterate: Iterate, cell: int
) -> tuple[Iterate, Curvature | None]:
    """Optimize the switching times near `cell`. Also return the Hessian's coupling term there."""
    curvature = None
    while timing := _timing_near(run, merit, iterate, cell):
        curvature = timing.curvature(curvature)
        moved = optimize_times(timing, curvature)
        if not merit.improves(moved.iterate, iterate):
            return iterate, curvature
        iterate = run.accept(moved.iterate, "switching times")
        before, after = np.diff(timing.segments.edges), np.diff(moved.segments.edges)
        is_close = np.all(np.abs(after - before) <= _SMALL_CHANGE * before)
        curvature = moved.holding(curvature.matrix) if is_close else None
    return iterate, None


def _retime_all(run: Run, merit: Merit, iterate: Iterate, last: int) -> Iterate:
    """Optimize the switching times in overlapping windows, if one window cannot hold them all."""
    edges = Segments.of(run.problem.own_levels(iterate.schedule)).edges
    if len(edges) - 2 > WINDOW:  # otherwise `_restructure` covers them all
        for cell in edges[WINDOW // 2 : -1 : WINDOW // 2]:
            if run.evaluations < last:
                iterate, _ = _retime(run, merit, iterate, cell)
    return iterate


def _edit_in_place(run: Run, merit: Merit, iterate: Iterate) -> Iterate:
    """Make each removal and insertion that pays without moving the other switches."""
    own_levels = run.problem.own_levels(iterate.schedule)
    for edits in [removals(own_levels), *insertions(run, merit, iterate)]:
        if edits and edits[-1].kind == "insertion":
            # Where the merit curves upward, no insertion does better than predicted.
            longest = run.evaluate(edits[-1].applied_to(iterate.schedule))
            if edits[-1].predicted < merit(longest) - merit(iterate) + merit.noise(iterate):
                is_better = merit.improves(longest, iterate)
                edits = [e for e in edits[:-1] if e.predicted < 0] + edits[-1:] * is_better
        for edit in edits:
            trial = run.evaluate(edit.applied_to(iterate.schedule))
            if merit.improves(trial, iterate):
                iterate = run.accept(trial, edit.kind)
    return iterate


def _restructure(run: Run, merit: Merit, iterate: Iterate, last: int) -> Iterate:
    """Remove and insert segments, retiming the others each time, until a whole round gains nothing.

    After a success the round goes on from there, so that what has just failed is tried last.
    """
    made = None
    while run.evaluations < last:
        iterate, curvature = _retime(run, merit, iterate, made.start if made else 0)
        for edit in _round(run, merit, iterate, made):
            if run.evaluations >= last:
                return iterate
            trial, curvature = _try(run, merit, iterate, edit, curvature)
            if merit.improves(trial, iterate):
                iterate, made = run.accept(trial, edit.kind), edit
                break
        else:
            break
    return iterate


def _round(run: Run, merit: Merit, iterate: Iterate, made: Edit | None) -> list[Edit]:
    """The edits to try, beginning with those after the edit that was `made` last."""

    def turn(edit: Edit) -> tuple[bool, int]:
        return edit.kind == "insertion", edit.start

    edits = removals(run.problem.own_levels(iterate.schedule))
    edits += [place[0] for place in insertions(run, merit, iterate)]
    return sorted(edits, key=lambda e: (made is not None and turn(e) < turn(made), turn(e)))


def _try(
    run: Run, merit: Merit, iterate: Iterate, edit: Edit, curvature: Curvature | None
) -> tuple[Iterate, Curvature | None]:
    """Apply `edit` and optimize the switching times. Also return the coupling term to reuse.

    The trial first reuses the coupling term of `iterate`. It measures its own only after a narrow
    miss, or, if the segments are short, when the reused term predicts a gain.
    """
    edited, goal = run.evaluate(edit.applied_to(iterate.schedule)), merit(iterate)
    timing = _timing_near(run, merit, edited, edit.start)
    if timing is None:
        return edited, curvature
    borrowed = timing.curvature(curvature)
    if curvature is None or len(borrowed.row_of.keys() - curvature.row_of.keys()) > WINDOW // 4:
        curvature = borrowed  # the window has moved on
    if len(iterate.schedule) < _SHORT_SEGMENT * len(timing.segments.rows):
        is_promising = timing.may_reach(goal, timing.hessian(borrowed))
    else:
        timing = optimize_times(timing, borrowed, goal)
        stake = abs((edited.objective - edited.smooth) - (iterate.objective - iterate.smooth))
        is_promising = 0 < merit(timing.iterate) - goal < _NARROW_MISS * stake
    if is_promising:
        timing = optimize_times(timing, timing.curvature(), goal)
    return timing.iterate, curvature


def loss_to_the_grid(run: Run, iterate: Iterate) -> float:
    """The share of J that switching times between the edges of the cells would gain."""
    timing = _timing_near(run, OBJECTIVE, iterate, 0)
    if timing is None:
        return 0.0
    _, decrease = timing.newton_step(timing.hessian(timing.curvature()), run.problem.grid.length)
    return decrease / (abs(iterate.objective) or np.inf)

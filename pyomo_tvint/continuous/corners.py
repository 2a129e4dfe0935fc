"""Linear tables for IPOPT, which does not converge to an optimum that lies on a corner.

A table is first given rounded corners. Then each argument is *held* on the piece where it has come
to lie, which makes the problem both smooth and exact.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from ..runtime.compiled import Bools, Floats, Ints
from ..tape.tables import LinearTable
from .transcription import Optimum, TerminationStatus, Transcription

FREE = -1  # in place of a piece: the argument is not held
# How far a corner is rounded on each side, as a share of the shorter of its two pieces.
ROUNDED, SHARP = 0.2, 1e-14
_AT_CORNER = 1e-5  # of the width of the grid; an interior-point method stays a little off
_MOST_CROSSINGS = 8  # rounds; the rounded optimum is seldom more than one piece off
_STIFFENING = 10.0
_LEAST_GAIN = 1e-6  # relative; the precision of an NLP's value
_PADDING = 2  # nodes beyond each edge, which repeat its values


def table_function(table: LinearTable) -> Any:
    """``f(arguments, pieces, shares)``, with an entry for each axis in each.

    It weights the nearest node of the grid and its neighbours. Piece k begins at the point k - 1.
    """
    values = np.pad(table.values, _PADDING, "edge")
    arguments, pieces, shares = (casadi.SX.sym(name, values.ndim) for name in "xps")
    nodes, weights = [], []
    for axis, points in enumerate(table.points):
        steps = np.arange(1, _PADDING + 1)
        before, after = (points[1] - points[0]) * steps[::-1], (points[-1] - points[-2]) * steps
        padded = np.concatenate([points[0] - before, points, points[-1] + after])
        x, is_held = arguments[axis], pieces[axis] != FREE
        nearest = piece_function((points[1:] + points[:-1]) / 2)(x)
        node = _PADDING + casadi.floor(casadi.if_else(is_held, pieces[axis] - 1, nearest))
        left, centre, right = fetch_function(padded, 3)(node + casadi.DM([-1, 0, 1])).nonzeros()
        offset, reach = x - centre, shares[axis] * casadi.fmin(centre - left, right - centre)
        within = casadi.fmin(casadi.fmax(offset, -reach), reach)
        rounded = (within + reach) ** 2 / (4 * reach) + casadi.if_else(
            offset > reach, offset - reach, 0
        )
        beyond = casadi.if_else(is_held, offset, rounded)  # it stands for max(offset, 0)
        down, up = (beyond - offset) / (centre - left), beyond / (right - centre)
        nodes.append([(node + step) * math.prod(values.shape[axis + 1 :]) for step in (-1, 0, 1)])
        weights.append([down, 1 - down - up, up])
    positions = casadi.vcat([sum(each) for each in itertools.product(*nodes)])
    products = casadi.vcat([math.prod(each) for each in itertools.product(*weights)])
    result = casadi.dot(products, fetch_function(values.ravel(), positions.numel())(positions))
    return casadi.Function("table", [arguments, pieces, shares], [result])


def piece_function(breaks: Floats) -> Any:
    """The instruction `PIECE` on one array. Like `FETCH`, it stays a call with no derivative."""
    x, padded = casadi.MX.sym("x"), casadi.MX(casadi.DM([-np.inf, *breaks, np.inf]))
    found = casadi.low(padded, x, {"lookup_mode": "binary"})
    return casadi.Function("piece", [x], [found], {"never_inline": True})


def fetch_function(entries: Floats, count: int = 1) -> Any:
    positions = casadi.MX.sym("places", count)
    found = casadi.MX(casadi.DM(entries))[positions]
    return casadi.Function("fetch", [positions], [found], {"never_inline": True})


class Axes:
    """The arguments that may be held: their `slots`, and the points of each one's axis.

    A *position* is an argument as a multiple of its grid's width.
    """

    def __init__(self, slots: list[int], points: list[Floats]) -> None:
        self.slots = np.array(slots, np.int64)
        self.widths = np.array([axis[-1] - axis[0] for axis in points])
        counts = np.array([len(axis) for axis in points], np.int64)
        self._last, self._first = counts, np.cumsum(counts + 2) - (counts + 2)
        ends = [[-np.inf, *(axis / (axis[-1] - axis[0])), np.inf] for axis in points]
        self._ends = np.array([*itertools.chain(*ends)])

    def pieces_at(self, positions: Floats) -> Ints:
        """A position that is about on an edge counts as inside the grid."""
        lowest, highest = self._ends[self._first + 1], self._ends[self._first + self._last]
        is_passed = self._ends <= positions.repeat(self._last + 2)
        inside = (np.add.reduceat(is_passed, self._first) - 1).clip(1, self._last - 1)
        return inside - (positions < lowest - _AT_CORNER) + (positions > highest + _AT_CORNER)

    def limits(self, pieces: Ints) -> tuple[Floats, Floats]:
        lower, upper = self._ends[self._first + pieces], self._ends[self._first + pieces + 1]
        return np.where(pieces == FREE, -np.inf, lower), np.where(pieces == FREE, np.inf, upper)

    def have_left(self, positions: Floats, pieces: Ints) -> Bools:
        lower, upper = self.limits(pieces)
        return np.maximum(lower - positions, positions - upper) > _AT_CORNER**2

    def moved_on(self, positions: Floats, pieces: Ints) -> Ints:
        """The pieces after each argument that has reached a corner has crossed it."""
        lower, upper = self.limits(pieces)
        step = 1 * (positions > upper - _AT_CORNER) - (positions < lower + _AT_CORNER)
        reached = self.pieces_at(positions)
        return np.where(step * (reached - pieces) > 1, reached, pieces + step)


def on_exact_tables(
    model: Transcription,
    axes: Axes,
    solve: Callable[[Ints, float, Optimum], Optimum],
    rounded: Optimum,
) -> Optimum:
    """A local optimum near that of the `rounded` tables. Arguments cross corners while that gains.

    ``solve(pieces, softness, near)`` holds them. The less soft, the more it costs to leave a piece.
    """

    def positions_at(found: Optimum) -> Floats:
        assert found.primal is not None
        return model.slots_at(found.primal[: len(model.lower)])[axes.slots] / axes.widths

    last, best, work = rounded, None, rounded.work
    pieces, softness = axes.pieces_at(positions_at(rounded)), 1.0
    for _ in range(_MOST_CROSSINGS):
        found = solve(pieces, softness, last)
        work += found.work
        if found.termination is not TerminationStatus.OPTIMAL:
            break
        last, positions = found, positions_at(found)
        following = axes.moved_on(positions, pieces)
        if axes.have_left(positions, pieces).any():
            softness /= _STIFFENING
        else:
            gain = np.inf if best is None else best.objective - found.objective
            best = found if best is None or gain > 0 else best
            if gain <= _LEAST_GAIN * abs(found.objective) or np.array_equal(following, pieces):
                break
        pieces = following
    return (best or last)._replace(work=work)

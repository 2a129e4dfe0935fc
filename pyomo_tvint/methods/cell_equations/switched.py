"""What the rows of a stage become once its mode is known.

A product with a level that is zero drops out. A row that is left with one variable is a bound on
it, and a variable between equal bounds is fixed, as the flow through a shut pump is. Two opposite
inequalities with no room between them, such as a pair of big-M rows, are one equation.
"""

from typing import NamedTuple

import numpy as np

from ...continuous.transcription import differentiate_rows
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.lean import in_place
from ...tape import opcodes as op
from ...tape.interpreter import forward
from .cutting import CONSTRAINT, ROWS, Cut

UNREAD, LINEAR, CURVED = range(3)  # how a row reads a variable; `LINEAR` has a constant slope
SETTLED, EQUATION, LIMIT, OUTPUT = range(4)  # what a row is
_CONSTANT, _VARYING, _LINEAR, _CURVED = range(4)  # a slot, as a function of one variable
_PASSES = 8  # each follows a shut flow through one more junction
_SAME = 1e-9  # relative
_NARROW = 1e-5  # a range that is only an equality's tolerance


class Switched(NamedTuple):
    """All stages in one mode.

    Attributes
    ----------
    kind
        Of each row.
    degree, slope
        Of each entry, a variable that a row reads. The slope is taken at a random point.
    values, lower, upper, is_fixed
        Of each variable. One that is not fixed has its guess.
    trend
        Of each variable: 1 if the cost never falls with it, -1 if it never rises, and else 0.
    is_barred
        By stage, whether the mode contradicts its rows.
    """

    kind: Ints
    degree: Ints
    slope: Floats
    values: Floats
    lower: Floats
    upper: Floats
    is_fixed: Bools
    trend: Ints
    is_barred: Bools


class Switcher:
    """Entry k says that the row `row[k]` reads `variable[k]`; `first` has each row's first."""

    def __init__(self, cut: Cut, handle: int, is_final: Bools) -> None:
        """Variables that `is_final` marks stay states, even if an end condition fixes them."""
        self._cut, self._handle, self._may_fix = cut, handle, cut.is_own & ~is_final
        count, rows = len(cut.guess), len(cut.channel)
        self._own = slice(len(cut.leaves), len(cut.leaves) + count)
        read = cut.code[:, op.A : op.OUT].astype(np.int64) - len(cut.leaves)
        keys = np.arange(rows).repeat(np.diff(cut.row_starts))[:, None] * count + read
        self.row, self.variable = np.divmod(np.unique(keys[read < count]), count)
        self.first = np.searchsorted(self.row, np.arange(rows + 1))
        self._slots = np.concatenate([cut.leaves, cut.guess, cut.constants, np.zeros(len(read))])
        self._results = cut.code[cut.row_starts[1:] - 1, op.OUT]
        low = np.maximum(cut.lower, cut.guess - cut.scale)
        high = np.minimum(cut.upper, cut.guess + cut.scale)
        self._points = low + (high - low) * np.random.default_rng(0).uniform(0.1, 0.9, (3, count))

    def in_mode(self, levels: Floats) -> Switched:
        """`levels` has the values of each stage's controls."""
        cut, row, variable = self._cut, self.row, self.variable
        values, lower, upper = cut.guess.copy(), cut.lower.copy(), cut.upper.copy()
        is_fixed = np.zeros(len(values), bool)
        values[cut.controls], is_fixed[cut.controls] = levels, True
        is_limited, is_broken = cut.channel == CONSTRAINT, np.zeros(len(cut.channel), bool)
        for remaining in reversed(range(_PASSES)):
            point = np.where(is_fixed, values, self._points[0])
            rows, slope = self._linearized(point)
            degree = self._degrees(is_fixed)
            count = np.bincount(row, degree != UNREAD, len(rows))
            is_bound = is_limited & (count == 1)
            is_plain = (degree == LINEAR) & cut.is_own[variable] & (np.abs(slope) > 0)
            is_bound &= np.bincount(row, is_plain, len(rows)) == 1
            if remaining == 0:
                is_bound[:] = False
                break
            (own,) = (is_bound[row] & is_plain).nonzero()
            limits = np.array([cut.row_lower, cut.row_upper])[:, row[own]]
            ends = point[variable[own]] + (limits - rows[row[own]]) / slope[own]
            np.maximum.at(lower, variable[own], ends.min(axis=0))
            np.minimum.at(upper, variable[own], ends.max(axis=0))
            gap = (upper - lower) / cut.scale
            is_broken[row[own]] |= gap[variable[own]] < -_SAME
            is_new = self._may_fix & ~is_fixed & (gap <= _SAME)
            values[is_new], is_limited = (
                lower.clip(cut.lower, cut.upper)[is_new],
                is_limited & ~is_bound,
            )
            is_fixed |= is_new
            if not is_new.any():
                break

        excess = np.maximum(cut.row_lower - rows, rows - cut.row_upper)
        is_broken |= is_limited & (count == 0) & ~(excess <= cut.tolerance)
        kind = np.where(cut.row_upper - cut.row_lower <= _NARROW, EQUATION, LIMIT)
        kind[~is_limited | (count == 0)] = SETTLED
        kind[cut.channel != CONSTRAINT] = OUTPUT
        others = [self._linearized(np.where(is_fixed, values, each)) for each in self._points[1:]]
        samples = np.array([rows, others[0][0], others[1][0]]) - cut.row_upper
        for one, other in self._opposites(samples, (kind == LIMIT) & np.isinf(cut.row_lower)):
            kind[one], kind[other] = EQUATION, SETTLED

        is_cost = kind[row] == OUTPUT
        slopes = np.array([slope, others[0][1], others[1][1]])[:, is_cost]
        rises, falls = (
            np.bincount(variable[is_cost], (sign * slopes > 0).any(axis=0), len(values)) > 0
            for sign in (1, -1)
        )
        trend = np.where(falls, rises - 1, 1)
        is_barred = np.bincount(cut.stages_of(ROWS), is_broken, len(levels)) > 0
        values = np.where(is_fixed, values, values.clip(lower, np.maximum(lower, upper)))
        return Switched(kind, degree, slope, values, lower, upper, is_fixed, trend, is_barred)

    def _linearized(self, point: Floats) -> tuple[Floats, Floats]:
        cut, slots, slope = self._cut, self._slots, np.empty(len(self.row))
        slots[self._own] = point
        forward(cut.code, 0, len(cut.code), slots, self._handle)
        columns = self.variable + len(cut.leaves) - 1
        differentiate_rows(
            cut.code, cut.row_starts, slots, self.first, columns, slope, self._handle
        )
        return slots[self._results], slope

    def _degrees(self, is_fixed: Bools) -> Ints:
        """At the point last linearized."""
        cut, marks = self._cut, np.full(len(self._slots), _CONSTANT)
        marks[self._own], degree = np.where(is_fixed, _CONSTANT, _VARYING), np.empty_like(self.row)
        slots = self.variable + len(cut.leaves)
        _find_degrees(cut.code, cut.row_starts, self.first, slots, self._slots, marks, degree)
        return degree

    def _opposites(self, samples: Floats, is_candidate: Bools) -> list[tuple[int, int]]:
        """The pairs of rows of which one is a negative multiple of the other at all `samples`."""
        (rows,) = is_candidate.nonzero()
        with np.errstate(all="ignore"):
            ratios = samples[1:, rows] / samples[0, rows]
        stage = self._cut.stages_of(ROWS)[rows]
        order = np.lexsort((ratios[0], stage))
        rows, ratios, stage = rows[order], ratios[:, order], stage[order]
        is_alike = np.isclose(ratios[:, 1:], ratios[:, :-1], 100 * _SAME, 0.0).all(axis=0)
        is_alike &= (np.diff(stage) == 0) & (np.abs(ratios[0, 1:] - 1) > 1e4 * _SAME)
        (pairs,) = (is_alike & (samples[0, rows[1:]] * samples[0, rows[:-1]] < 0)).nonzero()
        ends = np.sort([rows[pairs], rows[pairs + 1]], axis=0)
        return list(zip(*ends.tolist(), strict=True))


@in_place
def _find_degrees(
    code: Ints, starts: Ints, first: Ints, slots: Ints, values: Floats, marks: Ints, degree: Ints
) -> None:
    for row in range(len(starts) - 1):
        for entry in range(first[row], first[row + 1]):
            degree[entry] = UNREAD
            if marks[slots[entry]] == _CONSTANT:
                continue
            marks[slots[entry]], mark = _LINEAR, _CONSTANT
            for line in range(starts[row], starts[row + 1]):
                opcode, a, b, out = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
                mark, is_product = max(marks[a], marks[b]), opcode in (op.MUL, op.DIV)
                is_scaled = marks[b] == _CONSTANT and (is_product or opcode in (op.KEEP, op.DROP))
                for argument in range(a, out if opcode >= op.CALL else a):
                    mark = max(mark, marks[argument])
                is_off = is_scaled and opcode != op.DIV and (values[b] == 0) != (opcode == op.DROP)
                is_scaled |= opcode == op.MUL and marks[a] == _CONSTANT
                if is_off or (is_product and marks[a] == _CONSTANT and values[a] == 0):
                    mark = _CONSTANT
                elif mark == _LINEAR and opcode not in (op.ADD, op.SUB, op.NEG, op.COPY):
                    mark = _LINEAR if is_scaled else _CURVED
                marks[out] = mark
            marks[slots[entry]], degree[entry] = _VARYING, max(UNREAD, mark - _VARYING)

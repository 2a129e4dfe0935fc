"""Newton's method on one implicit block, and the block's adjoint.

The first guess is the solution one time step earlier, never the last simulation's. F is therefore
a function of the control alone, whatever was evaluated before.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiled import Bools, Floats, Ints
from ..runtime.lean import in_place, inlined, inner
from ..tape import callbacks
from ..tape import opcodes as op
from ..tape.interpreter import forward, reverse
from . import banded
from .program import (
    BANDWIDTH,
    CONSTANT,
    ENTRIES,
    FIRST,
    GENERAL,
    KIND,
    PREDECESSOR,
    SIZE,
    START,
    STOP,
    STORAGE,
    UNKNOWN,
    Program,
    band_storage,
)

# Columns of `Workspace.hints`: the model's value of each unknown, and its bounds.
GIVEN, LOWER, UPPER = range(3)

_MAX_ITERATIONS = 200  # a damped run from a poor guess of a stiff system can take a hundred
_SHORTEST_STEP = 1e-12  # forty halvings; a shorter step changes nothing but rounding
_RESIDUAL_TOLERANCE = 4e-15  # about twenty roundings of an equation's terms
_STEP_TOLERANCE = 1e-12  # with quadratic convergence, the next would be below rounding
# A step this small that does not contract is rounding noise.
_NOISE_TOLERANCE = 1e-8
# A step whose terms exceed the residual by this factor comes from a pivot that is only rounding.
_SINGULAR = 1e11
_FALLBACK_GUESSES = (1.0, 0.1, -1.0, 10.0, 1e-3, 300.0, 1e5)  # the last are kelvin and pascal
_WORK_BETWEEN_CHECKS = 1e7  # a hundredth of a second, beside which a call of Python is nothing


class Workspace(NamedTuple):
    """The memory of one simulator. The vectors have the size of the largest block.

    `effort` counts the operations spent on implicit blocks: in all, and since the clock was asked.
    """

    values: Floats
    scratch: Floats
    hints: Floats
    entries: Floats
    band: Floats
    pivots: Ints
    factored: Bools
    step: Floats
    base: Floats
    correction: Floats
    effort: Floats
    handle: int

    @classmethod
    def create(cls, program: Program, values: Floats, hints: Floats, handle: int) -> "Workspace":
        blocks = program.blocks
        in_band = blocks[blocks[:, STORAGE] >= 0]
        ends = in_band[:, STORAGE] + band_storage(in_band[:, SIZE], in_band[:, BANDWIDTH])
        step, base, correction = np.zeros((3, blocks[:, SIZE].max(initial=0)))
        return cls(
            values=values,
            scratch=np.zeros(len(values) if len(blocks) else 0),
            hints=hints,
            entries=np.zeros(len(program.columns)),
            band=np.zeros(ends.max(initial=0)),
            pivots=np.zeros(len(program.rows), np.int64),
            factored=np.zeros(len(blocks), bool),
            step=step,
            base=base,
            correction=correction,
            effort=np.zeros(2),
            handle=handle,
        )


@in_place
def solve_block(program: Program, work: Workspace, block: int) -> bool:
    """Try one guess after another. Only a block with no past insists on a root within bounds."""
    rows, values, hints = program.rows, work.values, work.hints
    first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
    if program.blocks[block, KIND] != GENERAL:
        for row in range(first, first + size):
            values[rows[row, UNKNOWN]] = 0.0
        return _iterate(program, work, block)
    out_of_bounds = -1
    for turn in range(len(_FALLBACK_GUESSES) + 3):
        last_turn = turn == len(_FALLBACK_GUESSES) + 2
        attempt = out_of_bounds if last_turn else turn
        if attempt < 0:
            break
        has_past = False
        for row in range(first, first + size):
            if attempt == 0 and rows[row, PREDECESSOR] >= 0:
                guess, has_past = values[rows[row, PREDECESSOR]], True
            else:
                guess = hints[row, GIVEN] if attempt < 2 else _FALLBACK_GUESSES[attempt - 2]
                # Unequal guesses keep a symmetric system away from a singular Jacobian.
                guess *= 1.0 if attempt < 2 else 1.0 + 0.1 * np.sin(1.0 + row - first)
                guess = min(max(guess, hints[row, LOWER]), hints[row, UPPER])
            values[rows[row, UNKNOWN]] = guess
        if _iterate(program, work, block):
            within = True
            for row in range(first, first + size):
                within &= hints[row, LOWER] <= values[rows[row, UNKNOWN]] <= hints[row, UPPER]
            if within or last_turn or (has_past and not _left_bounds_at_once(program, work, block)):
                return True
            out_of_bounds = attempt if out_of_bounds < 0 else out_of_bounds
    return False


@inner
def _left_bounds_at_once(program: Program, work: Workspace, block: int) -> bool:
    """Whether an unknown without a predecessor is out of bounds: perhaps on the wrong branch."""
    first = program.blocks[block, FIRST]
    for row in range(first, first + program.blocks[block, SIZE]):
        value = work.values[program.rows[row, UNKNOWN]]
        within = work.hints[row, LOWER] <= value <= work.hints[row, UPPER]
        if program.rows[row, PREDECESSOR] < 0 and not within:
            return True
    return False


@inner
def _iterate(program: Program, work: Workspace, block: int) -> bool:
    """Damped Newton steps. A step must shorten the next one, a test that no scaling affects."""
    rows, values, step, correction = program.rows, work.values, work.step, work.correction
    first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
    general = program.blocks[block, KIND] == GENERAL
    initial = _residuals(program, work, block, step)
    if not initial < np.inf or (general and initial == 0.0):
        return initial == 0.0
    for iteration in range(_MAX_ITERATIONS):
        if (general or iteration == 0) and not factor_block(program, work, block):
            return False
        _solve(program, work, block, step, False)
        if iteration == 0 and _largest_term(program, work, block, step) > _SINGULAR * initial:
            return False
        length = 0.0
        for k in range(size):
            work.base[k] = values[rows[first + k, UNKNOWN]]
            length += step[k] ** 2
        damping = 1.0
        while True:
            for k in range(size):
                values[rows[first + k, UNKNOWN]] = work.base[k] - damping * step[k]
            if _residuals(program, work, block, correction) < np.inf:
                if damping == 1.0 and _vanishes(program, work, block, correction):
                    return True
                _solve(program, work, block, correction, False)
                remaining = 0.0
                for k in range(size):
                    remaining += correction[k] ** 2
                if remaining <= (1.0 - damping / 4) ** 2 * length:
                    break
                if _is_small(step, work.base, size, _NOISE_TOLERANCE):
                    return True
            damping /= 2
            if damping < _SHORTEST_STEP:
                return False
        if _is_small(step, work.base, size, _STEP_TOLERANCE):
            return True
        for k in range(size):
            step[k] = values[program.code[rows[first + k, STOP] - 1, op.OUT]]
    return False


@inner
def _residuals(program: Program, work: Workspace, block: int, into: Floats) -> float:
    """Evaluate the block, and return the sum of its absolute residuals."""
    rows, first, size = program.rows, program.blocks[block, FIRST], program.blocks[block, SIZE]
    start, stop = rows[first, START], rows[first + size - 1, STOP]
    forward(program.code, start, stop, work.values, work.handle)
    # A solve and the tests for convergence follow. SuperLU costs a trip through Python.
    _count(work, (100.0 if program.blocks[block, STORAGE] >= 0 else 30_000.0) + 4 * (stop - start))
    total = 0.0
    for k in range(size):
        into[k] = work.values[program.code[rows[first + k, STOP] - 1, op.OUT]]
        total += abs(into[k])
    return total


@inlined
def _count(work: Workspace, operations: float) -> None:
    work.effort[0] += operations
    work.effort[1] += operations
    if work.effort[1] > _WORK_BETWEEN_CHECKS:
        unreported, work.effort[1] = work.effort[1], 0.0
        callbacks.ask_clock(unreported)


@inner
def _largest_term(program: Program, work: Workspace, block: int, vector: Floats) -> float:
    """The largest product of an entry of the Jacobian and its entry of `vector`."""
    first, largest = program.blocks[block, FIRST], 0.0
    stop = program.rows[first + program.blocks[block, SIZE], ENTRIES]
    for entry in range(np.uint64(program.rows[first, ENTRIES]), np.uint64(stop)):
        largest = max(largest, abs(work.entries[entry] * vector[np.uint64(program.columns[entry])]))
    return largest


@inner
def _vanishes(program: Program, work: Workspace, block: int, residuals: Floats) -> bool:
    """Whether the residuals are rounding errors of the equations' terms.

    A linear solve is that accurate relative to the block's largest term, but not row by row.
    """
    rows, first = program.rows, program.blocks[block, FIRST]
    worst = largest = 0.0
    for k in range(program.blocks[block, SIZE]):
        terms = 0.0
        for entry in range(rows[first + k, ENTRIES], rows[first + k + 1, ENTRIES]):
            terms += abs(
                work.entries[entry] * work.values[rows[first + program.columns[entry], UNKNOWN]]
            )
        if (
            program.blocks[block, KIND] == GENERAL
            and abs(residuals[k]) > _RESIDUAL_TOLERANCE * terms
        ):
            return False
        worst, largest = max(worst, abs(residuals[k])), max(largest, terms)
    return worst <= _RESIDUAL_TOLERANCE * largest


@inner
def _is_small(step: Floats, point: Floats, size: int, tolerance: float) -> bool:
    largest = 0.0
    for k in range(size):
        largest = max(largest, abs(point[k]))
    for k in range(size):
        if not abs(step[k]) <= tolerance * (abs(point[k]) + 1e-4 * largest) + 1e-100:
            return False
    return True


@inner
def factor_block(program: Program, work: Workspace, block: int) -> bool:
    """Differentiate the block at the present values, one reverse sweep per row, and factor it."""
    if work.factored[block]:
        return True
    code, rows, columns, scratch = program.code, program.rows, program.columns, work.scratch
    first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
    storage, width = program.blocks[block, STORAGE], program.blocks[block, BANDWIDTH]
    if storage >= 0:
        for index in range(storage, storage + size * (3 * width + 1)):
            work.band[np.uint64(index)] = 0.0
    for k in range(size):
        row = first + k
        entries = range(rows[row, ENTRIES], rows[row + 1, ENTRIES])
        for entry in entries:
            scratch[rows[first + columns[entry], UNKNOWN]] = 0.0
        for line in range(rows[row, START], rows[row, STOP]):
            scratch[code[line, op.OUT]] = 0.0
        scratch[code[rows[row, STOP] - 1, op.OUT]] = 1.0
        reverse(code, rows[row, START], rows[row, STOP], work.values, scratch, scratch, work.handle)
        for entry in entries:
            work.entries[entry] = scratch[rows[first + columns[entry], UNKNOWN]]
            if storage >= 0:
                place = banded.position(storage + width, width, k, columns[entry])
                work.band[place] = work.entries[entry]
    constant = program.blocks[block, KIND] == CONSTANT
    if not constant:  # else it is done once, and the effort must not depend on earlier runs
        per_row = 20 + width**2 if storage >= 0 else 500 + 100_000 / size
        _count(work, size * per_row + 2 * (rows[first + size - 1, STOP] - rows[first, START]))
    if storage >= 0:
        regular = banded.factor(work.band, storage + width, size, width, work.pivots, first)
    else:
        starts = rows[first : first + size + 1, ENTRIES]
        span = slice(starts[0], starts[size])
        key = block if constant else -1
        regular = callbacks.factor_sparse(
            work.handle, key, work.entries[span], columns[span], starts
        )
    work.factored[block] = regular and constant
    return regular


@inner
def _solve(program: Program, work: Workspace, block: int, vector: Floats, transposed: bool) -> None:
    first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
    storage, width = program.blocks[block, STORAGE], program.blocks[block, BANDWIDTH]
    if storage < 0:
        key = block if program.blocks[block, KIND] == CONSTANT else -1
        callbacks.solve_sparse(work.handle, key, vector[:size], transposed)
    elif transposed:
        banded.solve_transposed(work.band, storage + width, size, width, work.pivots, first, vector)
    else:
        banded.solve(work.band, storage + width, size, width, work.pivots, first, vector)


@inner
def seed_block(program: Program, work: Workspace, block: int, adjoint: Floats) -> None:
    """Give each residual its multiplier, from the adjoints of the block's unknowns."""
    rows, first, size = program.rows, program.blocks[block, FIRST], program.blocks[block, SIZE]
    matters = False
    for k in range(size):
        work.step[k] = -adjoint[rows[first + k, UNKNOWN]]
        matters |= work.step[k] != 0.0
    # At a singular root the slope is infinite, and counts as 0 like that of sqrt.
    if matters and factor_block(program, work, block):
        _solve(program, work, block, work.step, True)
        for k in range(size):
            adjoint[program.code[rows[first + k, STOP] - 1, op.OUT]] = work.step[k]

"""An implicit block in many lanes at once, by the chord method.

Newton's method solves one lane. All others start from its root and use its Jacobian, so that every
operation runs on whole rows. A lane that does not converge so gets Newton's method of its own.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.lean import inner
from ..tape import opcodes as op
from . import banded
from .newton import Workspace, factor_block, solve_block
from .program import BANDWIDTH, FIRST, SIZE, START, STOP, STORAGE, UNKNOWN, Program
from .registers import LANES, Registers, apply, row_for
from .stages import NO_BLOCK, Stages

_MOST_LINES = 2000  # in a block; the rows of a longer one leave the cache
_TOLERANCE = 1e-10  # of a step, relative; a finished schedule is simulated again in any case
_CONTRACTION, _MOST_STEPS = 0.6, 40  # at a slower rate, Newton's method is the cheaper
_PILOTS = 3  # lanes that are tried for a first root
_ERROR, _EARLIER = range(2)


class Implicit(NamedTuple):
    """What the blocks need. An explicit model has None instead, and never compiles them.

    `code` has one block's instructions on `rows`, of which row ``row_of[s]`` holds slot s.
    """

    program: Program
    work: Workspace
    code: Ints
    rows: Floats
    row_of: Ints
    slot_in: Ints
    steps: Floats
    errors: Floats

    @classmethod
    def of(cls, stages: Stages, program: Program, work: Workspace) -> "Implicit | None":
        """With memory of its own, so that each thread can have one."""
        blocks = program.blocks[stages.blocks[stages.blocks != NO_BLOCK]]
        if len(blocks) == 0:
            return None
        first, size = blocks[:, FIRST], blocks[:, SIZE]
        lines = program.rows[first + size - 1, STOP] - program.rows[first, START]
        lines = min(_MOST_LINES, int(lines.max()))
        return cls(
            program,
            Workspace.create(program, work.values.copy(), work.hints, work.handle),
            np.empty((lines, 4), np.int64),
            np.empty((4 * lines, LANES)),
            np.full(len(work.values), -1, np.int32),
            np.empty(4 * lines, np.int64),
            np.empty((min(lines, size.max()), LANES)),
            np.empty((2, LANES)),
        )


@inner
def solve_in_lanes(
    stages: Stages, implicit: Implicit, registers: Registers, line: int, used: int, lanes: int
) -> int:
    """Add the rows of the unknowns of a line's block, NaN if it fails. Return the rows in use."""
    program, values, known, rows = implicit.program, implicit.work.values, used, registers.rows
    block = stages.blocks[line]
    for index in range(stages.unknowns_from[line], stages.unknowns_from[line + 1]):
        _, used = row_for(stages, registers, stages.unknowns[index], used, 0)
    first, errors = program.blocks[block, FIRST], implicit.errors[_ERROR]
    lines = program.rows[first + used - known - 1, STOP] - program.rows[first, START]
    may_share = lanes > 2 and program.blocks[block, STORAGE] >= 0 and lines <= len(implicit.code)
    for lane in range(lanes):
        errors[lane] = np.inf
    for pilot in range(min(lanes, _PILOTS) if may_share else 0):
        is_solved = _solve_lane(stages, implicit, registers, block, known, pilot)
        if is_solved and factor_block(program, implicit.work, block):
            _follow_the_root(stages, implicit, registers, block, known, lanes)
            break
    for lane in range(lanes):
        if not errors[lane] <= _TOLERANCE:
            is_solved = _solve_lane(stages, implicit, registers, block, known, lane)
            for row in range(known, used):
                root = values[stages.origin[registers.slot_in[row]]]
                rows[row, lane] = root if is_solved else np.nan
    return used


@inner
def _solve_lane(
    stages: Stages, implicit: Implicit, registers: Registers, block: int, known: int, lane: int
) -> bool:
    for row in range(known):
        implicit.work.values[stages.origin[registers.slot_in[row]]] = registers.rows[row, lane]
    return solve_block(implicit.program, implicit.work, block)


@inner
def _follow_the_root(
    stages: Stages, implicit: Implicit, registers: Registers, block: int, known: int, lanes: int
) -> None:
    """From the root and the factors in the workspace. `errors` says which lanes have converged."""
    program, work, rows, steps = implicit.program, implicit.work, implicit.rows, implicit.steps
    first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
    storage, width = program.blocks[block, STORAGE], program.blocks[block, BANDWIDTH]
    errors, earlier, floor = implicit.errors[_ERROR], implicit.errors[_EARLIER], 1e-100
    lines, used = _load(stages, implicit, registers, block, known, lanes)
    for k in range(size):
        floor = max(floor, 1e-4 * abs(rows[k, 0]))
    for step in range(_MOST_STEPS):
        for line in range(lines):
            opcode, a, b, out = implicit.code[line]
            apply(opcode, rows, a, b, out, lanes, registers.scalars, registers.line)
        for k in range(size):
            residual = implicit.row_of[program.code[program.rows[first + k, STOP] - 1, op.OUT]]
            for lane in range(lanes):
                steps[k, lane] = rows[residual, lane]
        banded.solve_many(work.band, storage + width, size, width, work.pivots, first, steps, lanes)
        for lane in range(lanes):
            earlier[lane], errors[lane] = errors[lane], 0.0
        for k in range(size):
            for lane in range(lanes):
                rows[k, lane] -= steps[k, lane]
                errors[lane] += abs(steps[k, lane]) / (abs(rows[k, lane]) + floor)
        hopeful = 0
        for lane in range(lanes):
            is_contracting = (errors[lane] < _CONTRACTION * earlier[lane]) | (step < 3)
            hopeful += (errors[lane] > _TOLERANCE) & is_contracting
        if hopeful == 0:
            break
    for k in range(size):
        for lane in range(lanes):
            registers.rows[known + k, lane] = rows[k, lane]
    for row in range(used):
        implicit.row_of[implicit.slot_in[row]] = -1


@inner
def _load(
    stages: Stages, implicit: Implicit, registers: Registers, block: int, known: int, lanes: int
) -> tuple[int, int]:
    """Translate the block to rows, the unknowns first. Return the lines and the rows in use."""
    program, row_of, used, lines = implicit.program, implicit.row_of, 0, 0
    first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
    for row in range(known):  # a mark below -1 says where a register has the slot
        row_of[stages.origin[registers.slot_in[row]]] = -2 - row
    for k in range(size):
        used = _claim(implicit, registers, program.rows[first + k, UNKNOWN], used, lanes)
    for line in range(program.rows[first, START], program.rows[first + size - 1, STOP]):
        implicit.code[lines, op.OPCODE] = program.code[line, op.OPCODE]
        for operand in range(op.A, op.OUT + 1):
            slot = program.code[line, operand]
            used = _claim(implicit, registers, slot, used, lanes if operand < op.OUT else 0)
            implicit.code[lines, operand] = row_of[slot]
        lines += 1
    for row in range(known):
        slot = stages.origin[registers.slot_in[row]]
        row_of[slot] = max(row_of[slot], -1)
    return lines, used


@inner
def _claim(implicit: Implicit, registers: Registers, slot: int, used: int, lanes: int) -> int:
    """Give `slot` a row with its values, unless it has one. Return the rows in use."""
    mark, rows = implicit.row_of[slot], implicit.rows
    if mark >= 0:
        return used
    implicit.row_of[slot], implicit.slot_in[used] = used, slot
    if mark == -1:
        value = implicit.work.values[slot]
        for lane in range(lanes):
            rows[used, lane] = value
    else:
        for lane in range(lanes):
            rows[used, lane] = registers.rows[-2 - mark, lane]
    return used + 1

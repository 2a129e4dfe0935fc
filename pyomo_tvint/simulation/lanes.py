"""One stage of a program, run for many partial schedules at once.

Each instruction is decoded once and applied to a row of numbers, one lane for each schedule.
"""

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.lean import in_place
from ..tape import opcodes as op
from .implicit_lanes import Implicit, solve_in_lanes
from .registers import LANES, Registers, apply, row_for
from .stages import CODE, CONSTRAINTS, NO_BLOCK, STATE, TERMS, Stages

COST, VIOLATION, PRICED = range(3)  # the rows of what a stage adds


@in_place
def advance(
    stages: Stages,
    implicit: Implicit | None,
    registers: Registers,
    cell: int,
    states: Floats,
    parents: Ints,
    levels: Floats,
    modes: Ints,
    multipliers: Floats,
    following: Floats,
    added: Floats,
) -> None:
    """Extend the column ``parents[k]`` of `states` by the mode ``modes[k]``.

    `levels` has what each mode puts into the controls: in each cell, or once for all.

    Column k of `following` gets the new state. That of `added` gets the cost, the violation (inf
    after a divergence), and the product of the constraints with their `multipliers`.
    """
    begin, end, rows = stages.starts[cell], stages.starts[cell + 1], registers.rows
    incoming = begin[STATE] - stages.starts[cell - 1, STATE] if cell else 0
    here = levels[cell % len(levels)]
    scalars, line = registers.scalars, registers.line
    for first in range(0, len(parents), LANES):
        lanes, used = min(LANES, len(parents) - first), 0
        cost, violation, priced = (
            added[COST, first:],
            added[VIOLATION, first:],
            added[PRICED, first:],
        )
        for lane in range(lanes):
            cost[lane] = violation[lane] = priced[lane] = 0.0
        for index in range(incoming):
            row, used = row_for(
                stages, registers, stages.state[begin[STATE] - incoming + index], used, 0
            )
            for lane in range(lanes):
                rows[row, lane] = states[index, np.uint64(parents[first + lane])]
        for index in range(here.shape[1]):
            row, used = row_for(stages, registers, stages.controls[cell, index], used, 0)
            for lane in range(lanes):
                rows[row, lane] = here[np.uint64(modes[first + lane]), index]

        for index in range(begin[CODE], end[CODE]):
            if implicit is not None and stages.blocks[index] != NO_BLOCK:
                used = solve_in_lanes(stages, implicit, registers, index, used, lanes)
                continue
            a, used = row_for(stages, registers, stages.code[index, op.A], used, lanes)
            b, used = row_for(stages, registers, stages.code[index, op.B], used, lanes)
            out, used = row_for(stages, registers, stages.code[index, op.OUT], used, 0)
            apply(stages.code[index, op.OPCODE], rows, a, b, out, lanes, scalars, line)

        for index in range(begin[TERMS], end[TERMS]):
            row, used = row_for(stages, registers, stages.terms[index], used, lanes)
            for lane in range(lanes):
                cost[lane] += stages.weights[index] * rows[row, lane]
        for index in range(begin[CONSTRAINTS], end[CONSTRAINTS]):
            row, used = row_for(stages, registers, stages.constraints.slot[index], used, lanes)
            sign, limit = stages.constraints.sign[index], stages.constraints.limit[index]
            price, multiplier = stages.prices[index], multipliers[index]
            charged = violation if price == np.inf else cost
            price = 1.0 if price == np.inf else price
            for lane in range(lanes):
                excess = sign * rows[row, lane] - limit
                charged[lane] += 0.0 if excess <= 0 else price * excess
                priced[lane] += multiplier * excess
        for index in range(end[STATE] - begin[STATE]):
            row, used = row_for(stages, registers, stages.state[begin[STATE] + index], used, lanes)
            for lane in range(lanes):
                following[index, first + lane] = rows[row, lane]
                violation[lane] += 0.0 * rows[row, lane]  # NaN unless the state is finite
        for lane in range(lanes):
            if not abs(cost[lane]) + violation[lane] < np.inf:
                violation[lane] = np.inf
        for row in range(used):
            registers.row_of[registers.slot_in[row]] = -1

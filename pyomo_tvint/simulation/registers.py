"""Rows of numbers with one *lane* for each schedule, and instructions applied to whole rows."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.lean import inner
from ..tape import opcodes as op
from ..tape.interpreter import fetch, forward, piece
from .stages import Stages

LANES = 128  # the registers of a stage of some hundred instructions then stay in the cache


class Registers(NamedTuple):
    """Row ``row_of[s]`` of `rows` holds slot s, while a stage runs; `slot_in` is the way back.

    A rare instruction goes to the interpreter, as one `line` on the first three `scalars`. The
    others are the arrays of the model's tables, each in its own slots.
    """

    rows: Floats
    row_of: Ints
    slot_in: Ints
    scalars: Floats
    line: Ints

    @classmethod
    def of(cls, stages: Stages) -> "Registers":
        rows, slots = np.empty((stages.registers, LANES)), np.empty(stages.registers, np.int64)
        return cls(
            rows,
            np.full(len(stages.constants), -1),
            slots,
            np.append(np.empty(3), stages.arrays[3:]),
            np.array([[0, 0, 1, 2]], np.int32),
        )


@inner
def row_for(
    stages: Stages, registers: Registers, slot: int, used: int, lanes: int
) -> tuple[int, int]:
    """The row of `slot`, and the rows in use. A new one gets the slot's constant in `lanes`."""
    if registers.row_of[slot] >= 0:
        return registers.row_of[slot], used
    registers.row_of[slot], registers.slot_in[used] = used, slot
    for lane in range(lanes):
        registers.rows[used, lane] = stages.constants[slot]
    return used, used + 1


@inner
def apply(
    opcode: int, rows: Floats, a: int, b: int, out: int, lanes: int, scalars: Floats, line: Ints
) -> None:
    if opcode == op.ADD or opcode == op.SUB:
        sign = 1.0 if opcode == op.ADD else -1.0
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] + sign * rows[b, lane]
    elif opcode == op.MUL or opcode == op.SQUARE:
        b = b if opcode == op.MUL else a
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] * rows[b, lane]
    elif opcode == op.DIV:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] / rows[b, lane]
    elif opcode == op.COPY or opcode == op.NEG:
        sign = 1.0 if opcode == op.COPY else -1.0
        for lane in range(lanes):
            rows[out, lane] = sign * rows[a, lane]
    elif opcode == op.ABS:
        for lane in range(lanes):
            rows[out, lane] = abs(rows[a, lane])
    elif opcode == op.SQRT:
        for lane in range(lanes):
            rows[out, lane] = math.sqrt(rows[a, lane])
    elif opcode == op.PIECE:
        for lane in range(lanes):
            rows[out, lane] = piece(scalars, rows[a, lane], rows[b, 0])
    elif opcode == op.FETCH:
        for lane in range(lanes):
            rows[out, lane] = fetch(scalars, rows[a, lane], rows[b, 0])
    else:
        line[0, op.OPCODE] = opcode
        for lane in range(lanes):
            if lane == 0 or scalars[0] != rows[a, lane] or scalars[1] != rows[b, lane]:
                scalars[0], scalars[1] = rows[a, lane], rows[b, lane]
                forward(line, 0, 1, scalars, 0)
            rows[out, lane] = scalars[2]

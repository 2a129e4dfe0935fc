"""Splitting a sum over time, such as the objective, into one piece for each stage."""

from collections import defaultdict
from typing import NamedTuple

from ...runtime.compiled import Floats, Ints
from ...tape import opcodes as op
from .placement import HELD

Line = list[int]


class Piece(NamedTuple):
    """The sum of the `terms`, a weight for each of some slots, which the `lines` compute."""

    terms: dict[int, float]
    lines: list[Line]


def operands(line: Line) -> range | list[int]:
    return range(line[op.A], line[op.OUT]) if line[op.OPCODE] >= op.CALL else line[op.A : op.OUT]


def split(code: Ints, values: Floats, stage_of: list[int]) -> tuple[float, dict[int, Piece]]:
    """The constant of the row that `code` computes, and its piece in each stage.

    `stage_of` has the stage of each variable's slot. This adds the latest that each line reads.
    """
    lines = code.tolist()
    for line in lines:
        stage_of[line[op.OUT]] = max([stage_of[slot] for slot in operands(line)], default=HELD)
    weights: dict[int, float] = defaultdict(float, {lines[-1][op.OUT]: 1.0})
    for line in reversed(lines):
        if line[op.OUT] in weights and (shares := _shares(line, values, stage_of)):
            weight = weights.pop(line[op.OUT])
            for slot, share in shares:
                weights[slot] += share * weight

    constant, terms = 0.0, defaultdict[int, dict[int, float]](dict)
    for slot, weight in weights.items():
        if stage_of[slot] == HELD:
            constant += weight * values[slot]
        elif weight:
            terms[stage_of[slot]][slot] = weight
    line_of = {line[op.OUT]: line for line in lines}
    return constant, {stage: Piece(own, _behind(own, line_of)) for stage, own in terms.items()}


def _shares(line: Line, values: Floats, stage_of: list[int]) -> list[tuple[int, float]]:
    """The operands with their coefficients, if the line is linear."""
    opcode, a, b, _ = line
    if opcode in (op.ADD, op.SUB):
        return [(a, 1.0), (b, 1.0 if opcode == op.ADD else -1.0)]
    if opcode in (op.COPY, op.NEG):
        return [(a, 1.0 if opcode == op.COPY else -1.0)]
    if opcode in (op.MUL, op.DIV) and stage_of[b] == HELD:
        return [(a, values[b] if opcode == op.MUL else 1 / values[b])]
    return [(b, values[a])] if opcode == op.MUL and stage_of[a] == HELD else []


def _behind(terms: dict[int, float], line_of: dict[int, Line]) -> list[Line]:
    needed, waiting = set(), list(terms)
    while waiting:
        if (slot := waiting.pop()) in line_of and slot not in needed:
            needed.add(slot)
            waiting += operands(line_of[slot])
    return [line_of[slot] for slot in sorted(needed)]

"""Turning the expression graph into instructions, and reading facts off them."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.lean import in_place, inner
from . import opcodes as op

# How a value depends on some chosen slots (DEPENDS) and on other slots that change (VARIES).
DEPENDS, VARIES, NONLINEAR, VARYING_COEFFICIENT = 1, 2, 4, 8
_SEARCH_BACK = 4096  # buckets for finding a repeated instruction; few enough to stay in the cache


class Tape(NamedTuple):
    """Row r, one root of the graph, is ``code[starts[r]:starts[r + 1]]`` and reads only leaves."""

    code: Ints
    starts: Ints
    slots: int

    def results(self, rows: Ints) -> Ints:
        """The slots that hold the values of `rows`."""
        return self.code[self.starts[rows + 1] - 1, op.OUT].astype(np.int64)

    def instructions(self, rows: Ints) -> Ints:
        """The instructions of `rows`, in that order."""
        lengths = self.starts[rows + 1] - self.starts[rows]
        offsets = np.repeat(self.starts[rows] - (np.cumsum(lengths) - lengths), lengths)
        return self.code[offsets + np.arange(len(offsets))]

    def uses(self, first: int, stop: int) -> tuple[Ints, Ints]:
        """The row and the slot of each operand that is one of the slots from `first` to `stop`."""
        operands = self.code[:, op.A : op.OUT]
        lines, sides = np.nonzero((operands >= first) & (operands < stop))
        return np.searchsorted(self.starts, lines, "right") - 1, operands[lines, sides]


def array_at(values: Floats, slot: int) -> Floats:
    """The entries of the array that `slot` stands for, as an operand of `PIECE` or `FETCH`."""
    first = int(values[slot])
    return values[first : first + int(values[first - 1])]


def emit(
    opcode: Ints,
    first: Ints,
    count: Ints,
    slot: Ints,
    rows: int,
    constants: tuple[int, int],
    two: int,
) -> tuple[Ints, Ints, int]:
    """The fields of a `Tape`. `slot` is given for leaves; the last of them are `constants`."""
    starts = np.empty(rows + 1, np.int64)
    nodes, visits = np.empty((2, len(opcode)), np.int64)
    room, slots = len(opcode) + 2, -1
    while slots < 0:  # a node that several rows share is emitted in each, so the length is unknown
        code = np.empty((room, 4), np.int32)
        done_in, recent = np.full(len(opcode), -1), np.full(_SEARCH_BACK, -1)
        slots = _emit(
            opcode, first, count, slot, constants, two, code, starts, nodes, visits, done_in, recent
        )
        room *= 4
    return code[: starts[-1]], starts, slots


@in_place
def _emit(
    opcode: Ints,
    first: Ints,
    count: Ints,
    slot: Ints,
    constants: tuple[int, int],
    two: int,
    code: Ints,
    starts: Ints,
    nodes: Ints,
    visits: Ints,
    done_in: Ints,
    recent: Ints,
) -> int:
    """Fill in `code` and `starts`, depth first. Return the slots used, or -1 if `code` is full.

    `recent` is a small hash table. It finds repeated subexpressions, such as the trapezoid rule's.
    """
    length, free = 0, constants[1]
    for row in range(len(starts) - 1):
        starts[row] = length
        nodes[0], visits[0], depth = row, 0, 0
        while depth >= 0:
            node, visited = nodes[depth], visits[depth]
            if visited < count[node]:
                child = first[node] + visited
                visits[depth] += 1
                if opcode[child] != op.LEAF and done_in[child] != row:
                    depth += 1
                    nodes[depth], visits[depth] = child, 0
                continue
            depth -= 1
            done_in[node] = row
            kind, children = opcode[node], count[node]
            if length + children + 1 > len(code):
                return -1
            if kind >= op.CALL:
                for child in range(children):
                    put(
                        code,
                        length + child,
                        op.COPY,
                        slot[first[node] + child],
                        op.ZERO,
                        free + child,
                    )
                put(code, length + children, kind, free, op.ZERO, free + children)
                slot[node] = free + children
                length, free = length + children + 1, free + children + 1
                continue
            result = slot[first[node]] if children else op.ZERO
            folds = kind == op.ALIAS or kind == op.ADD or kind == op.MIN or kind == op.MAX
            for child in range(1, children if folds else 2):
                other = slot[first[node] + child] if child < children else op.ZERO
                if kind == op.POW and other == two:
                    kind, other = op.SQUARE, op.ZERO
                elif kind == op.POW and constants[0] <= other < constants[1]:
                    kind = op.POW_CONSTANT
                bucket = ((kind * 40503 + result * 2654435761 + other * 97531) >> 9) % _SEARCH_BACK
                seen = recent[bucket]
                if (
                    seen >= starts[row]
                    and code[seen, op.OPCODE] == kind
                    and code[seen, op.A] == result
                    and code[seen, op.B] == other
                ):
                    result = code[seen, op.OUT]
                else:
                    put(code, length, kind, result, other, free)
                    recent[bucket], result = length, free
                    length, free = length + 1, free + 1
            slot[node] = result
    starts[-1] = length
    return free


@inner
def put(code: Ints, line: int, opcode: int, a: int, b: int, out: int) -> None:
    code[line, op.OPCODE], code[line, op.A], code[line, op.B], code[line, op.OUT] = (
        opcode,
        a,
        b,
        out,
    )


@in_place
def trace_dependence(code: Ints, start: int, stop: int, flags: Ints) -> None:
    """Carry the flags of the leaves through the instructions."""
    for line in range(start, stop):
        opcode, out = code[line, op.OPCODE], code[line, op.OUT]
        a, b = flags[code[line, op.A]], flags[code[line, op.B]]
        result = a | b
        if opcode >= op.CALL:
            result = 0
            for argument in range(code[line, op.A], out):
                result |= flags[argument]
        if opcode == op.MUL:
            if a & b & DEPENDS:
                result |= NONLINEAR
            if (a & DEPENDS and b & VARIES) or (b & DEPENDS and a & VARIES):
                result |= VARYING_COEFFICIENT
        elif opcode == op.DIV or opcode == op.KEEP or opcode == op.DROP:
            if b & DEPENDS:
                result |= NONLINEAR
            if a & DEPENDS and b & VARIES:
                result |= VARYING_COEFFICIENT
        elif result & DEPENDS and (opcode == op.SQUARE or opcode > op.COPY):
            result |= NONLINEAR
        flags[out] = result

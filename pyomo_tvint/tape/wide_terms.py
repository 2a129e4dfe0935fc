"""Finding the terms, such as long sums, that would make a Hessian dense."""

import numpy as np

from ..runtime.compiled import Ints
from . import opcodes as op

# Up to here a dense block of the Hessian costs less than one more variable and row risk.
_WIDE = 64
_LINEAR = op.ADD, op.SUB, op.NEG, op.COPY
# These have no curvature of their own, but hand on that of a later instruction.
_PIECEWISE_LINEAR = op.ABS, op.MIN, op.MAX
_STEPS = op.LESS, op.LESS_EQUAL, op.EQUAL, op.NOT_EQUAL, op.PIECE, op.FETCH
_NONE: frozenset[int] = frozenset()


def wide_terms(code: Ints, slots: int, variables: slice) -> Ints:
    """The slots that depend on many `variables` and lead into a nonlinear instruction.

    With a variable for each of them, no such instruction couples many variables. A sum that is
    read several times, such as a mean, is taken itself, and not each term that contains it.
    """
    if variables.stop - variables.start <= _WIDE:
        return np.zeros(0, np.int64)
    varies = [False] * slots
    varies[variables] = [True] * (variables.stop - variables.start)
    lines = code.tolist()
    for opcode, a, b, out in lines:
        varies[out] = (varies[a] or varies[b]) and opcode not in _STEPS

    # How often each slot is read on the way to a curved instruction.
    reads, curved = [0] * slots, set()
    for opcode, a, b, out in reversed(lines):
        reads[a] += 2 * (opcode == op.PIECE)  # a table's argument, whose offset would jump
        if varies[out] and (_is_curved(opcode, varies[a], varies[b]) or reads[out]):
            reads[a] += 1
            reads[b] += 1
            if _is_curved(opcode, varies[a], varies[b]):
                curved.add(out)

    # The variables behind each slot, or None if they are many.
    behind: list[frozenset[int] | None] = [_NONE] * slots
    behind[variables] = [frozenset([slot]) for slot in range(variables.start, variables.stop)]
    found = []

    def take(slot: int) -> None:
        if behind[slot] is None:
            found.append(slot)
            behind[slot] = frozenset([slot])

    for opcode, a, b, out in lines:
        # A product of a long sum and a few variables fills only their rows of the Hessian.
        if out in curved and (opcode != op.MUL or behind[a] is behind[b] is None):
            take(a if opcode != op.DIV else b)
            take(b)
        if varies[out] and reads[out]:
            first, second = behind[a], behind[b]
            both = None if first is None or second is None else first | second
            behind[out] = both if both is not None and len(both) <= _WIDE else None
            if reads[out] > 1:
                take(out)
    return np.array(sorted(found), np.int64)


def _is_curved(opcode: int, first_varies: bool, second_varies: bool) -> bool:
    if opcode == op.MUL:
        return first_varies and second_varies
    if opcode == op.DIV:
        return second_varies
    return opcode not in (*_LINEAR, *_PIECEWISE_LINEAR, op.KEEP, op.DROP)

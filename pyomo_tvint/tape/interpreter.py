"""Running instructions forward for values, and backward for derivatives.

Slots are read as unsigned numbers, which spares a test for negative indices on each access.
Opcodes are told apart by ranges: tests for equality compile to a jump table, which is slower.
"""

import math

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.lean import in_place, inlined, inner
from . import callbacks
from . import opcodes as op


@in_place
def forward(code: Ints, start: int, stop: int, values: Floats, handle: int) -> None:
    for line in range(np.uint64(start), np.uint64(stop)):
        opcode = code[line, op.OPCODE]
        a, b = values[np.uint32(code[line, op.A])], values[np.uint32(code[line, op.B])]
        if opcode <= op.MUL:
            result = a + b if opcode == op.ADD else a * b
        elif opcode <= op.SQUARE:
            result = a - b if opcode == op.SUB else a * a
        elif opcode <= op.DIV:
            result = a / b
        elif opcode <= op.COPY:
            result = -a if opcode == op.NEG else a
        elif opcode < op.PIECE:
            result = _value(opcode, a, b)
        elif opcode < op.CALL:
            result = piece(values, a, b) if opcode == op.PIECE else fetch(values, a, b)
        else:
            result = callbacks.call(
                handle, opcode - op.CALL, values, code[line, op.A], code[line, op.OUT]
            )
        values[np.uint32(code[line, op.OUT])] = result


@in_place
def reverse(
    code: Ints, start: int, stop: int, values: Floats, seeds: Floats, sink: Floats, handle: int
) -> None:
    """Add each result's entry of `seeds`, times its partial derivatives, to `sink`.

    For a whole sweep the two are one array.
    """
    for step in range(stop - start):
        line = np.uint64(stop - 1 - step)
        out = np.uint32(code[line, op.OUT])
        weight = seeds[out]
        if weight == 0.0:  # also keeps the NaN of a branch not taken out of the result
            continue
        opcode = code[line, op.OPCODE]
        a, b = np.uint32(code[line, op.A]), np.uint32(code[line, op.B])
        if opcode <= op.MUL:
            sink[a] += weight if opcode == op.ADD else weight * values[b]
            sink[b] += weight if opcode == op.ADD else weight * values[a]
        elif opcode <= op.SUB:
            sink[a] += weight
            sink[b] -= weight
        elif opcode <= op.SQUARE:
            sink[a] += 2.0 * weight * values[a]
        elif opcode <= op.DIV:
            quotient = weight / values[b]
            sink[a] += quotient
            sink[b] -= quotient * values[out]
        elif opcode <= op.COPY:
            sink[a] += -weight if opcode == op.NEG else weight
        elif opcode < op.CALL:
            by_a, by_b = _partials(opcode, values[a], values[b], values[out])
            # Where the slope is infinite, as for sqrt at 0, it counts as 0, as for abs.
            sink[a] += weight * by_a if math.isfinite(by_a) else 0.0
            sink[b] += weight * by_b if math.isfinite(by_b) else 0.0
        else:
            callbacks.add_gradient(handle, opcode - op.CALL, values, int(a), int(out), weight, sink)


@inlined
def piece(values: Floats, x: float, array: float) -> float:
    """By bisection, without a branch that the processor could mispredict."""
    first = np.int64(array)
    place, length = first, np.int64(values[first - 1])
    while length > 1:
        half = length >> 1
        place += half * (values[np.uint64(place + half - 1)] <= x)
        length -= half
    return float(place - first + (values[np.uint64(place)] <= x))


@inlined
def fetch(values: Floats, index: float, array: float) -> float:
    return values[np.uint64(array + index)] if 0 <= array + index < len(values) else math.nan


@inner
def _value(opcode: int, a: float, b: float) -> float:
    if opcode == op.POW or opcode == op.POW_CONSTANT:
        return math.pow(a, b)
    if opcode == op.KEEP or opcode == op.DROP:
        return b if math.isnan(b) else a if (b != 0.0) == (opcode == op.KEEP) else 0.0
    if math.isnan(a) or math.isnan(b):
        return math.nan
    if opcode == op.MIN:
        return min(a, b)
    if opcode == op.MAX:
        return max(a, b)
    if opcode == op.LESS:
        return 1.0 if a < b else 0.0
    if opcode == op.LESS_EQUAL:
        return 1.0 if a <= b else 0.0
    if opcode == op.EQUAL:
        return 1.0 if a == b else 0.0
    if opcode == op.NOT_EQUAL:
        return 1.0 if a != b else 0.0
    if opcode == op.ABS:
        return abs(a)
    if opcode == op.EXP:
        return math.exp(a)
    if opcode == op.LOG:
        return math.log(a) if a > 0 else math.nan
    if opcode == op.LOG10:
        return math.log10(a) if a > 0 else math.nan
    if opcode == op.SQRT:
        return math.sqrt(a)
    if opcode == op.SIN:
        return math.sin(a)
    if opcode == op.COS:
        return math.cos(a)
    if opcode == op.TAN:
        return math.tan(a)
    if opcode == op.SINH:
        return math.sinh(a)
    if opcode == op.COSH:
        return math.cosh(a)
    if opcode == op.TANH:
        return math.tanh(a)
    if opcode == op.ASIN:
        return math.asin(a)
    if opcode == op.ACOS:
        return math.acos(a)
    if opcode == op.ATAN:
        return math.atan(a)
    if opcode == op.ASINH:
        return math.asinh(a)
    if opcode == op.ACOSH:
        return math.acosh(a)
    return math.atanh(a)


@inner
def _partials(opcode: int, a: float, b: float, result: float) -> tuple[float, float]:
    if opcode == op.POW_CONSTANT:
        return b * math.pow(a, b - 1.0), 0.0
    if opcode == op.POW:
        return b * math.pow(a, b - 1.0), result * math.log(a)
    if opcode == op.MIN or opcode == op.MAX:
        return (1.0, 0.0) if result == a else (0.0, 1.0)
    if opcode == op.KEEP or opcode == op.DROP:
        return 1.0 if (b != 0.0) == (opcode == op.KEEP) else 0.0, 0.0
    if opcode == op.ABS:
        return 1.0 if a > 0 else -1.0 if a < 0 else 0.0, 0.0
    if opcode == op.EXP:
        return result, 0.0
    if opcode == op.LOG:
        return 1.0 / a, 0.0
    if opcode == op.LOG10:
        return 1.0 / (a * math.log(10.0)), 0.0
    if opcode == op.SQRT:
        return 0.5 / result, 0.0
    if opcode == op.SIN:
        return math.cos(a), 0.0
    if opcode == op.COS:
        return -math.sin(a), 0.0
    if opcode == op.TAN:
        return 1.0 + result * result, 0.0
    if opcode == op.SINH:
        return math.cosh(a), 0.0
    if opcode == op.COSH:
        return math.sinh(a), 0.0
    if opcode == op.TANH:
        return 1.0 - result * result, 0.0
    if opcode == op.ASIN:
        return 1.0 / math.sqrt(1.0 - a * a), 0.0
    if opcode == op.ACOS:
        return -1.0 / math.sqrt(1.0 - a * a), 0.0
    if opcode == op.ATAN:
        return 1.0 / (1.0 + a * a), 0.0
    if opcode == op.ASINH:
        return 1.0 / math.sqrt(a * a + 1.0), 0.0
    if opcode == op.ACOSH:
        return 1.0 / math.sqrt(a * a - 1.0), 0.0
    if opcode == op.ATANH:
        return 1.0 / (1.0 - a * a), 0.0
    return 0.0, 0.0  # comparisons, and what is constant on a piece of a table

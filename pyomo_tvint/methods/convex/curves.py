"""Functions of one variable that are convex or concave on an interval, and their tangents."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats
from ...tape import opcodes as op

CONVEX, CONCAVE = 1, -1
Interval = tuple[float, float]


class Curve(NamedTuple):
    """A function with this `curvature` on the `domain`, which holds every value of its argument.

    `at` gives its values and its slopes. At a corner, a slope is that of either side.
    """

    at: Callable[[Floats], tuple[Floats, Floats]]
    curvature: int
    domain: Interval
    image: Interval
    trend: int  # 1 if it never falls, -1 if it never rises, and otherwise 0


def _curve(
    at: Callable[[Floats], tuple[Floats, Floats]],
    curvature: int,
    domain: Interval,
    turn: float | None = None,
) -> Curve:
    """The function is monotone on each side of its `turn`."""
    points = [*domain, *([turn] if turn is not None and domain[0] < turn < domain[1] else [])]
    with np.errstate(all="ignore"):
        values = at(np.array(points))[0].tolist()
    trend = 0 if len(points) > 2 else 1 if values[1] >= values[0] else -1
    return Curve(at, curvature, domain, (min(values), max(values)), trend)


def _square(z: Floats) -> tuple[Floats, Floats]:
    return z * z, 2 * z


_FUNCTIONS = {
    op.ABS: (lambda z: (np.abs(z), np.sign(z)), CONVEX, -math.inf, 0.0),
    op.SQUARE: (_square, CONVEX, -math.inf, 0.0),
    op.COSH: (lambda z: (np.cosh(z), np.sinh(z)), CONVEX, -math.inf, 0.0),
    op.EXP: (lambda z: (np.exp(z), np.exp(z)), CONVEX, -math.inf, None),
    op.LOG: (lambda z: (np.log(z), 1 / z), CONCAVE, 0.0, None),
    op.LOG10: (lambda z: (np.log10(z), 1 / (z * math.log(10))), CONCAVE, 0.0, None),
    op.SQRT: (lambda z: (np.sqrt(z), 0.5 / np.sqrt(z)), CONCAVE, 0.0, None),
}


def function(opcode: int, argument: Interval) -> Curve | None:
    """That of an instruction with one operand. Where it is undefined, no schedule is feasible."""
    if opcode not in _FUNCTIONS:
        return None
    at, curvature, least, turn = _FUNCTIONS[opcode]
    return _curve(at, curvature, (max(least, argument[0]), max(least, argument[1])), turn)


def power(exponent: float, argument: Interval) -> Curve | None:
    """For an exponent other than 0 and 1."""
    (lower, upper), is_even = argument, exponent > 0 and exponent % 2 == 0
    if not float(exponent).is_integer():
        lower, upper = max(0.0, lower), max(0.0, upper)
    if not (is_even or lower >= 0):
        return None
    curvature = CONCAVE if 0 < exponent < 1 else CONVEX
    return _curve(_power(exponent), curvature, (lower + 0.0, upper + 0.0), 0.0)


@lru_cache  # so that equal powers are evaluated together
def _power(exponent: float) -> Callable[[Floats], tuple[Floats, Floats]]:
    return lambda z: (z**exponent, exponent * z ** (exponent - 1))


def polyline(points: Floats, values: Floats, argument: Interval) -> Curve | None:
    """A linear table, which holds its edge values."""
    slopes = np.concatenate([[0.0], np.diff(values) / np.diff(points), [0.0]])
    first = int(points.searchsorted(argument[0], "right"))
    last = max(first, int(points.searchsorted(argument[1], "left")))
    bends = np.diff(slopes[first : last + 1])
    rounding = 1e-13 * np.abs(slopes).max()
    if bends.min(initial=0.0) < -rounding and bends.max(initial=0.0) > rounding:
        return None

    def at(z: Floats) -> tuple[Floats, Floats]:
        return np.interp(z, points, values), slopes[points.searchsorted(z).clip(first, last)]

    curvature = CONCAVE if bends.min(initial=0.0) < -rounding else CONVEX
    candidates = points.clip(*argument)
    turn = candidates[np.argmin(curvature * at(candidates)[0])]
    return _curve(at, curvature, argument, float(turn))

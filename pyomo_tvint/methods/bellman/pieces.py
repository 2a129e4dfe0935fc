"""Piecewise-linear functions of one variable, which may jump and may have gaps.

A function is an array with a row for each piece, from left to right: its two ends, and its values
there. Pieces are closed, so the lower value holds where two meet. Where no piece lies the function
is infinite. Places that differ by at most `near` are the same, and a piece that short is a point.

Each operation writes its result to `out` and returns the number of pieces. Whatever is in doubt
because of rounding is decided downward, so that a cost to go stays a lower bound.
"""

import numpy as np

from ...runtime.compiled import Floats, lesser
from ...runtime.lean import inlined, inner
from ...runtime.tolerances import ROUNDING

LEFT, RIGHT, AT_LEFT, AT_RIGHT = range(4)
_NOWHERE = np.inf, np.inf


@inlined
def greater(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def noise(value: float) -> float:
    """The rounding error of a value, where costs are scaled to about 1."""
    return ROUNDING * (1.0 + abs(value))


@inlined
def _line(f: Floats, piece: int, rise: float) -> tuple[float, float, float]:
    """A piece's lower end, the value there, and the slope. The higher end is less accurate."""
    i = np.uint64(piece)
    left, right, first, last = f[i, LEFT], f[i, RIGHT], f[i, AT_LEFT], f[i, AT_RIGHT]
    slope = (last - first) / (right - left) if right > left else 0.0
    return (left, first + rise, slope) if first <= last else (right, last + rise, slope)


@inlined
def _on(line: tuple[float, float, float], x: float, near: float) -> float:
    place, value, slope = line
    return value + slope * (x - place) if abs(x - place) > near else value


@inlined
def value_at(f: Floats, piece: int, x: float, near: float) -> float:
    return _on(_line(f, piece, 0.0), min(max(x, f[piece, LEFT]), f[piece, RIGHT]), near)


@inlined
def put(out: Floats, piece: int, left: float, right: float, first: float, last: float) -> None:
    i = np.uint64(piece)  # which spares a test for a negative index
    out[i, LEFT], out[i, RIGHT], out[i, AT_LEFT], out[i, AT_RIGHT] = left, right, first, last


@inlined
def push(
    out: Floats, count: int, left: float, right: float, first: float, last: float, near: float
) -> int:
    """Append a piece. Merge it with the last if both lie on a line, or one is a redundant point."""
    top = np.uint64(max(count - 1, 0))
    if count and left - out[top, RIGHT] <= near:
        step, tolerance, begin = first - out[top, AT_RIGHT], noise(first), out[top, LEFT]
        if right - left <= near and step >= -tolerance:
            return count
        if out[top, RIGHT] - begin <= near:
            count -= step <= tolerance
        elif abs(step) <= tolerance:
            base, length = out[top, AT_LEFT], right - begin
            if abs((first - base) * length - (last - base) * (left - begin)) <= tolerance * length:
                out[top, RIGHT], out[top, AT_RIGHT] = right, last
                return count
    put(out, count, left, right, first, last)
    return count + 1


@inner
def copy(f: Floats, rise: float, out: Floats) -> int:
    """``f + rise``."""
    for i in range(len(f)):
        put(out, i, f[i, LEFT], f[i, RIGHT], f[i, AT_LEFT] + rise, f[i, AT_RIGHT] + rise)
    return len(f)


@inner
def substitute(f: Floats, factor: float, shift: float, rise: float, out: Floats) -> int:
    """``x -> f(factor * x + shift) + rise``, for a factor other than zero."""
    inverse = 1.0 / factor
    for i in range(len(f)):
        left, right = (f[i, LEFT] - shift) * inverse, (f[i, RIGHT] - shift) * inverse
        first, last = f[i, AT_LEFT] + rise, f[i, AT_RIGHT] + rise
        if factor > 0:
            put(out, i, left, right, first, last)
        else:
            put(out, len(f) - 1 - i, right, left, last, first)
    return len(f)


@inner
def lowest(f: Floats) -> tuple[float, float]:
    """The least value, and the first place that has it."""
    least, place = np.inf, 0.0
    for i in range(len(f)):
        for end in range(2):
            if f[i, AT_LEFT + end] < least:
                least, place = f[i, AT_LEFT + end], f[i, LEFT + end]
    return least, place


@inner
def add(f: Floats, g: Floats, near: float, out: Floats) -> int:
    """``f + g``, for a continuous `g`. Where the two merely touch, the point lies on `f`."""
    count, j, final = 0, 0, len(g) - 1
    begin, end, line = g[0, LEFT], g[final, RIGHT], _line(g, 0, 0.0)
    for i in range(len(f)):
        left, right = f[i, LEFT], f[i, RIGHT]
        if final == 0 and begin <= left and right <= end:  # as most pieces are, so it is quick
            first = f[i, AT_LEFT] + _on(line, left, near)
            last = f[i, AT_RIGHT] + _on(line, right, near)
            put(out, count, left, right, first, last)
            count += 1
            continue
        left, stop = max(f[i, LEFT], begin), min(f[i, RIGHT], end)
        if stop < left - near:
            continue
        left = min(left, f[i, RIGHT])
        stop = left if stop - left <= near else stop
        while True:
            while j < final and g[j, RIGHT] <= left + near:
                j += 1
            right = stop if j == final or g[j, RIGHT] >= stop - near else g[j, RIGHT]
            first = value_at(f, i, left, near) + value_at(g, j, left, near)
            last = value_at(f, i, right, near) + value_at(g, j, right, near)
            count, left = push(out, count, left, right, first, last, near), right
            if right == stop:
                break
    return count


@inner
def minimum(f: Floats, g: Floats, rise: float, near: float, spare: Floats, out: Floats) -> int:
    """The lower envelope of `f` and ``g + rise``: at most four times the pieces of both."""
    count, i, j, x, has_points = 0, 0, 0, -np.inf, False
    f_left = f_right = g_left = g_right = -np.inf
    f_line = g_line = (0.0, 0.0, 0.0)
    source = 0  # of the last piece in `out`: i, or -j, or 0 if that is not to be extended
    while True:
        while f_right <= x + near or f_right - f_left <= near:
            f_left = f_right = np.inf
            if i < len(f):
                f_left, f_right = f[np.uint64(i), LEFT], f[np.uint64(i), RIGHT]
                f_line, i = _line(f, i, 0.0), i + 1
                has_points |= f_right - f_left <= near
        while g_right <= x + near or g_right - g_left <= near:
            g_left = g_right = np.inf
            if j < len(g):
                g_left, g_right = g[np.uint64(j), LEFT], g[np.uint64(j), RIGHT]
                g_line, j = _line(g, j, rise), j + 1
                has_points |= g_right - g_left <= near
        left = greater(x, lesser(f_left, g_left))
        if left == np.inf:
            break
        has_f, has_g = f_left <= left + near, g_left <= left + near
        x = lesser(f_right if has_f else f_left, g_right if has_g else g_left)
        first, last = (_on(f_line, left, near), _on(f_line, x, near)) if has_f else _NOWHERE
        rival = (_on(g_line, left, near), _on(g_line, x, near)) if has_g else _NOWHERE
        (other_first, other_last), own, other = rival, i, -j
        if other_first < first:
            first, last, other_first, other_last = other_first, other_last, first, last
            own, other = other, own
        if last > other_last + noise(last):
            if other_first > first + noise(first):
                crossing, height = _crossing(left, x, first, last, other_first, other_last)
                crossing = (
                    left if crossing - left <= near else x if x - crossing <= near else crossing
                )
                at_crossing = height if crossing > left else first
                count = push(out, count, left, crossing, first, at_crossing, near)
                left, first = crossing, height if crossing < x else other_last
            own, last, source = other, other_last, 0
        if own == source:
            out[np.uint64(count - 1), RIGHT], out[np.uint64(count - 1), AT_RIGHT] = x, last
        else:
            count, source = push(out, count, left, x, first, last, near), own * (x > left)
    if has_points:
        return _with_points(spare[: copy(out[:count], 0.0, spare)], f, g, rise, near, out)
    return count


@inlined
def _crossing(
    left: float, right: float, first: float, last: float, other_first: float, other_last: float
) -> tuple[float, float]:
    """Where two lines meet, and their value there by the flatter one."""
    share = (other_first - first) / ((other_first - first) + (last - other_last))
    if abs(other_last - other_first) < abs(last - first):
        first, last = other_first, other_last
    return left + share * (right - left), first + share * (last - first)


@inner
def _with_points(lines: Floats, f: Floats, g: Floats, rise: float, near: float, out: Floats) -> int:
    """Combine `lines` with the points of `f` and ``g + rise`` that lie below. Changes `lines`."""
    count, i, j, k = 0, 0, 0, 0
    while True:
        while i < len(f) and f[i, RIGHT] - f[i, LEFT] > near:
            i += 1
        while j < len(g) and g[j, RIGHT] - g[j, LEFT] > near:
            j += 1
        x = value = np.inf
        if i < len(f) and (j == len(g) or f[i, LEFT] <= g[j, LEFT]):
            x, value, i = f[i, LEFT], min(f[i, AT_LEFT], f[i, AT_RIGHT]), i + 1
        elif j < len(g):
            x, value, j = g[j, LEFT], min(g[j, AT_LEFT], g[j, AT_RIGHT]) + rise, j + 1
        while k < len(lines) and lines[k, RIGHT] <= x + near:
            first, last = lines[k, AT_LEFT], lines[k, AT_RIGHT]
            count, k = push(out, count, lines[k, LEFT], lines[k, RIGHT], first, last, near), k + 1
        if x == np.inf:
            return count
        if k < len(lines) and lines[k, LEFT] < x - near:
            height = value_at(lines, k, x, near)
            if value >= height - noise(height):
                continue
            count = push(out, count, lines[k, LEFT], x, lines[k, AT_LEFT], height, near)
            lines[k, LEFT], lines[k, AT_LEFT] = x, height
        count = push(out, count, x, x, value, value, near)


@inner
def convolve(f: Floats, h: Floats, near: float, spare: Floats, out: Floats) -> int:
    """``x -> min over y of f(y) + h(x - y)``, for a convex `h` that is more than a point.

    On a convex stretch of `f` that is a merge of the slopes. Since `h` is convex, a later stretch
    that wins at some x wins from there on. There are at most ``len(f) * (len(h) + 2)`` pieces.
    """
    count, begin = 0, 0
    while begin < len(f):
        end = begin + 1
        while end < len(f) and _goes_on_convex(f, end, near):
            end += 1
        stretch = spare[: _merge_slopes(f[begin:end], h, near, spare)]
        count, start = _give_way(out, count, stretch, near)
        for i in range(len(stretch)):
            left, right = max(start, stretch[i, LEFT]), stretch[i, RIGHT]
            if right - left > near or i == len(stretch) - 1:
                first, last = value_at(stretch, i, left, near), stretch[i, AT_RIGHT]
                count = push(out, count, min(left, right), right, first, last, near)
        begin = end
    return count


@inlined
def _goes_on_convex(f: Floats, i: int, near: float) -> bool:
    return (
        f[i, LEFT] - f[i - 1, RIGHT] <= near
        and abs(f[i, AT_LEFT] - f[i - 1, AT_RIGHT]) <= noise(f[i, AT_LEFT])
        and min(f[i, RIGHT] - f[i, LEFT], f[i - 1, RIGHT] - f[i - 1, LEFT]) > near
        and _is_flatter(f, i - 1, f, i)
    )


@inlined
def _is_flatter(f: Floats, i: int, g: Floats, j: int) -> bool:
    """Whether the slope of a piece of `f` is at most that of a piece of `g`."""
    rise, other_rise = f[i, AT_RIGHT] - f[i, AT_LEFT], g[j, AT_RIGHT] - g[j, AT_LEFT]
    return rise * (g[j, RIGHT] - g[j, LEFT]) <= other_rise * (f[i, RIGHT] - f[i, LEFT])


@inlined
def _merge_slopes(f: Floats, h: Floats, near: float, out: Floats) -> int:
    """The convolution of two convex functions."""
    count, i, j = 0, 0, 0
    x, value, step, cost = f[0, LEFT], f[0, AT_LEFT], h[0, LEFT], h[0, AT_LEFT]
    if f[0, RIGHT] - x <= near:
        i, value = 1, min(value, f[0, AT_RIGHT])
    while i < len(f) or j < len(h):
        left, first = x + step, value + cost
        if j == len(h) or (i < len(f) and _is_flatter(f, i, h, j)):
            x, value, i = f[i, RIGHT], f[i, AT_RIGHT], i + 1
        else:
            step, cost, j = h[j, RIGHT], h[j, AT_RIGHT], j + 1
        put(out, count, left, x + step, first, value + cost)
        count += 1
    return count


@inlined
def _give_way(out: Floats, count: int, rival: Floats, near: float) -> tuple[int, float]:
    """Cut off the end of `out` where `rival` is lower. Return the new count and the cut."""
    j = len(rival) - 1
    while count and out[count - 1, RIGHT] > rival[0, LEFT] + near:
        top = count - 1
        right, last = out[top, RIGHT], out[top, AT_RIGHT]
        while j and rival[j, LEFT] >= right - near:
            j -= 1
        other_last = value_at(rival, j, right, near)
        if other_last >= last - noise(last):
            return count, right
        left = max(out[top, LEFT], rival[j, LEFT])
        first, other_first = value_at(out, top, left, near), value_at(rival, j, left, near)
        if other_first > first + noise(first):
            crossing, height = _crossing(left, right, first, last, other_first, other_last)
            out[top, RIGHT] = crossing
            out[top, AT_RIGHT] = height if crossing - out[top, LEFT] > near else first
            return count, crossing
        out[top, RIGHT], out[top, AT_RIGHT] = left, first
        count -= left - out[top, LEFT] <= near
    return count, rival[0, LEFT]


@inner
def merge_downward(f: Floats, most: int, depth: float, near: float) -> tuple[int, float]:
    """Replace neighbours by lines below them, in place, until there are at most `most` pieces.

    A line lies within about `depth` of what it replaces; the depth grows if it must, and is
    returned too. Gaps are closed only if there are too many, and then the narrowest.
    """
    count, gaps = len(f), 0
    for i in range(1, count):
        gaps += f[i, LEFT] - f[i - 1, RIGHT] > near
    bridge = near if 2 * gaps < most else 2 * (f[count - 1, RIGHT] - f[0, LEFT]) / (most - 2)
    while True:
        merged, begin = 0, 0
        while begin < count:
            end, slope = _stretch(f[:count], begin, depth, max(bridge, near), near)
            left, right = f[begin, LEFT], f[end - 1, RIGHT]
            first, last = f[begin, AT_LEFT], f[begin, AT_RIGHT]
            if end > begin + 1:
                for i in range(begin, end):
                    first = min(first, f[i, AT_LEFT] - slope * (f[i, LEFT] - left))
                    first = min(first, f[i, AT_RIGHT] - slope * (f[i, RIGHT] - left))
                last = first + slope * (right - left)
            put(f, merged, left, right, first, last)
            merged, begin = merged + 1, end
        if merged <= most:
            return merged, depth
        count, depth = merged, depth * 1.5


@inlined
def _stretch(f: Floats, begin: int, depth: float, bridge: float, near: float) -> tuple[int, float]:
    """How far a line from the piece `begin` can stay within half of `depth`, and its slope."""
    x, centre, least, most = f[begin, LEFT], f[begin, AT_LEFT], -np.inf, np.inf
    for i in range(begin, len(f)):
        low, high, fits = least, most, i == begin or f[i, LEFT] - f[i - 1, RIGHT] <= bridge
        for end in range(2):
            run, rise = f[i, LEFT + end] - x, f[i, AT_LEFT + end] - centre
            if run <= near:
                fits &= abs(rise) <= depth / 2 or i == begin
            else:
                low, high = max(low, (rise - depth / 2) / run), min(high, (rise + depth / 2) / run)
        if not fits or low > high:
            return i, (least + most) / 2 if most < np.inf else 0.0
        least, most = low, high
    return len(f), (least + most) / 2 if most < np.inf else 0.0

"""The operations on piecewise-linear functions, against their definitions on a fine grid."""

import numpy as np
import pytest

from pyomo_tvint.methods.bellman import pieces

NEAR = 1e-9
GRID = np.arange(-30, 50, 0.25)  # it holds every corner of the functions that are drawn


def draw(random):
    """Whole numbers give ties. There are jumps, gaps and points."""
    rows, x, value = [], float(random.integers(-5, 5)), 0.0
    for _ in range(random.integers(0, 7)):
        length = random.integers(0, 3)
        x += max(random.random() < 0.3, length == 0 and bool(rows) and rows[-1][0] == x)
        value = value if random.random() < 0.5 else float(random.integers(-4, 5))
        rows.append([x, x + length, value, value + length * random.integers(-3, 4)])
        x, value = rows[-1][1], rows[-1][3]
    return np.array(rows, float).reshape(-1, 4)


def convex(random, least=1):
    slopes = np.sort(random.integers(-3, 4, random.integers(least, 4)))
    lengths = random.integers(1, 4, len(slopes))
    x, y = np.cumsum([random.integers(-4, 4), *lengths]), np.cumsum([1, *(slopes * lengths)])
    ends = (x[:-1], x[1:], y[:-1], y[1:]) if len(slopes) else (x, x, y, y)
    return np.column_stack(ends).astype(float)


def on_grid(f, grid=GRID):
    assert np.all(f[1:, 0] >= f[:-1, 1] - NEAR) and np.all(f[:, 1] >= f[:, 0] - NEAR)
    values = np.full(len(grid), np.inf)
    for left, right, first, last in f:
        inside = (grid >= left - NEAR) & (grid <= right + NEAR)
        values[inside] = np.minimum(values, np.interp(grid, [left, right], [first, last]))[inside]
    return values


def room():
    return np.empty((200, 4))


@pytest.mark.parametrize("seed", range(3))
def test_envelope_sum_and_convolution(seed):
    random = np.random.default_rng(seed)
    for _ in range(200):
        f, g, h, out = draw(random), draw(random), convex(random), room()
        count = pieces.minimum(f, g, 1.0, NEAR, room(), out)
        np.testing.assert_allclose(
            on_grid(out[:count]), np.minimum(on_grid(f), on_grid(g) + 1), atol=1e-9
        )
        count = pieces.convolve(f, h, NEAR, room(), out)
        steps = np.arange(h[0, 0], h[-1, 1] + 0.1, 0.25)
        shifted = [
            on_grid(f, GRID - step) + cost
            for step, cost in zip(steps, on_grid(h, steps), strict=True)
        ]
        np.testing.assert_allclose(on_grid(out[:count]), np.min(shifted, axis=0), atol=1e-9)
        h = convex(random, least=0)
        count = pieces.add(f, h, NEAR, out)
        np.testing.assert_allclose(on_grid(out[:count]), on_grid(f) + on_grid(h), atol=1e-9)


def test_merging_never_raises_a_function_and_keeps_its_gaps_while_they_are_few():
    random = np.random.default_rng(0)
    for gaps in (0, 2, 150):
        x = np.cumsum(random.uniform(0, 0.2, 301))
        f = np.column_stack([x[:-1], x[1:], *random.normal(np.sin(x[:-1]), 0.05, (2, 300))])
        f = np.delete(f, random.choice(300, gaps, replace=False), axis=0)
        merged, grid = f.copy(), np.sort(np.append(x, (x[1:] + x[:-1]) / 2))
        count, depth = pieces.merge_downward(merged, 16, 1e-6, NEAR)
        before, after = on_grid(f, grid), on_grid(merged[:count], grid)
        assert 4 < count <= 16 and np.all(after <= before + 1e-12)
        is_defined = before < np.inf
        assert np.all(before[is_defined] - after[is_defined] <= 4 * depth)
        assert gaps > 2 or np.array_equal(is_defined, after < np.inf)

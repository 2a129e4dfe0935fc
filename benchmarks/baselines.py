"""Other solvers for a `Case`. Each takes the case and returns a function that solves it."""

import importlib.util

import numba
import numpy as np

from pyomo_tvint import solve_subproblem

HAS_PEER = importlib.util.find_spec("trs4slip") is not None


def ours(case):
    return lambda: solve_subproblem(*case)


def highs(case):
    return lambda: solve_subproblem(*case, backend="milp")


def paper_recursion(case):
    """The O(n d^2 B) recursion as the paper prints it, compiled by Numba."""
    arrays = case.cost, case.current.astype(np.int64), case.levels.astype(np.int64)
    return lambda: _paper_recursion(*arrays, case.beta, case.budget)


@numba.njit(cache=True)
def _paper_recursion(cost, current, levels, beta, budget):
    cells, count = len(cost), len(levels)
    following = np.empty((cells, count, budget + 1), np.int8)
    later = np.zeros((count, budget + 1))
    for cell in range(cells - 1, -1, -1):
        now = np.full((count, budget + 1), np.inf)
        for level in range(count):
            step = levels[level] - current[cell]
            for left in range(budget + 1 - abs(step)):
                least, chosen = np.inf, 0
                for other in range(count):
                    value = later[other, left] + beta * abs(levels[other] - levels[level])
                    if value < least:
                        least, chosen = value, other
                now[level, left + abs(step)] = least + cost[cell] * step
                following[cell, level, left + abs(step)] = chosen
        later = now
    u, level = np.empty(cells, np.int64), later[:, budget].argmin()
    for cell in range(cells):
        u[cell], level = levels[level], following[cell, level, budget]
        budget -= abs(u[cell] - current[cell])
    return u


def _peer_arguments(case):
    """trs4slip has no beta; it takes the costs divided by it."""
    u = np.empty(len(case.cost), np.int32)
    return u, case.cost / case.beta, case.current.astype(np.int32), case.levels.astype(np.int32)


def peer_astar(case):
    """Its buffers are allocated here, outside the timed call."""
    import trs4slip

    arguments = _peer_arguments(case)
    size = len(case.cost) * len(case.levels) * (case.budget + 1) + 2
    buffers = [np.empty(size), *(np.empty(size, np.int32) for _ in range(4))]
    return lambda: trs4slip.run(*arguments, case.budget, *buffers, 0, 0, 0) or arguments[0]


def peer_topological(case):
    import trs4slip

    arguments, weights = _peer_arguments(case), np.ones(len(case.cost) - 1)
    return lambda: trs4slip.run_top(*arguments, weights, case.budget, 0, 0, 0, 0, 0) or arguments[0]

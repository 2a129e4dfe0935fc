"""The paper's subproblem on plain arrays: a linear cost and one scalar control."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.compiled import Floats, Ints
from .arguments import check_labels, integer_levels, number, vector
from .dp.bellman import Bellman
from .dp.line import Line, solve_at_once, solve_on_off, tabulate
from .milp.backend import Milp
from .problem import Backend, Limits, Subproblem, Switching, Transitions

BACKENDS: dict[str, Backend] = {"dp": Bellman, "milp": Milp}
# No sum of costs may pass this, which leaves the Lagrangian bounds room below overflow.
_LARGEST_SUM = 1e300
# The budget that a path uses is added up in 64 bits.
_LARGEST_USAGE = 2**62
# The tables of up to this many levels are kept between calls; they take under 100 kB.
_FEW_LEVELS = 64
_MEMORY_LIMIT = Limits().memory / 1e6


def solve_subproblem(
    cost: ArrayLike,
    current: ArrayLike,
    levels: ArrayLike,
    beta: float,
    budget: float,
    backend: str = "dp",
    *,
    memory_limit: float = _MEMORY_LIMIT,
) -> Ints:
    """Minimize ``cost @ (u - current) + beta * TV(u)`` over ``sum(abs(u - current)) <= budget``.

    Parameters
    ----------
    cost
        One finite number per cell, in the order of the cells.
    current
        One level per cell: the centre of the trust region.
    levels
        The distinct integers that `u` may take, in any order; at most 4,096.
    beta
        The weight of the total variation, at least 0.
    budget
        The radius of the trust region, at least 0; ``math.inf`` for none.
    backend
        ``"dp"`` for Bellman's recursion or ``"milp"`` for HiGHS. Both are exact.
    memory_limit
        The most working memory for the recursion, in MB.

    Returns
    -------
    numpy.ndarray
        An optimal `u`, as integers.

    Examples
    --------
    >>> solve_subproblem([-1.0, -3.0, -2.0, 1.0], [0, 0, 0, 0], [0, 1], beta=0.1, budget=2)
    array([0, 1, 1, 0])
    """
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"backend must be 'dp' or 'milp', not {backend!r}.")
    is_usual = backend == "dp" and memory_limit is _MEMORY_LIMIT
    if is_usual and (best := solve_on_off(cost, current, levels, beta, budget)) is not None:
        return best
    beta, budget = number("beta", beta), number("budget", budget)
    memory = 1e6 * number("memory_limit", memory_limit)
    slopes, centre = vector("cost", cost), vector("current", current)
    if slopes.ndim != 1 or slopes.shape != centre.shape or slopes.size == 0:
        raise ValueError(
            "cost and current must be vectors of one length, at least 1; "
            f"their shapes are {slopes.shape} and {centre.shape}."
        )
    if type(cost) is not np.ndarray:
        check_labels(cost, current)
    line, cells = _line_of(levels, memory), len(slopes)
    most_steps = cells * line.span
    if most_steps > _LARGEST_USAGE:
        raise ValueError(f"levels are too many steps apart to add up the steps of {cells:,} cells.")
    largest = _LARGEST_SUM / (most_steps * line.unit or 1)
    if beta > largest:
        raise ValueError(f"beta must be a finite number, at most {largest:.0e}, not {beta!r}.")
    allowance = None if budget >= most_steps * line.unit else int(budget) // line.unit
    if backend == "dp" and allowance is not None:
        best = solve_at_once(slopes, centre, line, largest, beta, allowance, memory)
        if best is not None:
            return best

    limits, (values, steps, _, _, known), modes = Limits(memory), line, len(line.values)
    limits.require(24.0 * cells * modes + 16.0 * modes**2)
    table, usage = np.empty((cells, modes)), np.empty((cells, modes), np.int64)
    path, jump = np.empty(cells, np.int64), np.empty((modes, modes))
    fault = tabulate(slopes, centre, values, steps, largest, beta, known, table, usage, jump, path)
    if fault >= 0:
        raise _refusal(fault, slopes, centre, values, largest)
    moves = Transitions([Switching(jump, additive=True)], np.arange(modes)[:, None])
    best = BACKENDS[backend](Subproblem(table, usage, moves, path), limits).solve(allowance)
    assert best is not None, "the current path is admissible"
    return values.take(best)


def _refusal(cell: int, slopes: Floats, centre: Floats, levels: Ints, largest: float) -> ValueError:
    if not abs(slopes[cell]) <= largest:
        return ValueError(
            f"cost must be finite, and at most {largest:.0e} in size, "
            f"but cost[{cell}] is {slopes[cell]}."
        )
    return ValueError(
        f"current[{cell}] is {centre[cell]:.17g}, which is not in levels {levels.tolist()}."
    )


def _line_of(levels: Any, memory: float) -> Line:
    """Checking the same levels anew would take longer than solving a small subproblem."""
    kind = type(levels)
    if kind is np.ndarray and levels.ndim == 1 and levels.dtype.kind in "iuf":
        if len(levels) <= _FEW_LEVELS:
            return _known_line(*levels.tolist())
    elif kind in (list, tuple, range) and len(levels[: _FEW_LEVELS + 1]) <= _FEW_LEVELS:
        with suppress(TypeError):  # an entry is unhashable, and will be refused below
            return _known_line(*levels)
    values = integer_levels(levels)
    Limits(memory).require(16.0 * len(values) ** 2)
    return _scalar_line(values)


@lru_cache(maxsize=16, typed=True)
def _known_line(*levels: Any) -> Line:
    return _scalar_line(integer_levels(list(levels)))


def _scalar_line(values: Ints) -> Line:
    if values.ndim != 1:
        raise ValueError("levels must be integers here; use minimize for a vector control.")
    return Line.of(values)

"""The methods on plain arrays, without a Pyomo model."""

from collections.abc import Callable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..modelling.arguments import stored
from ..modelling.declaration import RULES, Declaration, blaming, sorted_levels
from ..modelling.labels import elapsed_at, is_timestamp, period_labels, warn_of_gaps
from ..modelling.quantities import number
from ..problem.grid import Grid
from ..problem.lowering import lowered
from ..problem.problem import Problem
from ..problem.sizes import require_room
from ..runtime.clock import Clock
from ..runtime.compiled import Floats
from ..runtime.status import Status
from ..simulation.functions import ArrayFunction, FunctionModel
from .log import Log
from .options import Options, method_named
from .solving import solve_problem
from .wording import COMPILED


def minimize(
    fun: Callable[[Floats], tuple[float, ArrayLike]],
    u0: Any,
    levels: Any,
    beta: float | None = None,
    *,
    method: str = "tvint_tr",
    edges: ArrayLike | None = None,
    time: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize ``fun(u)[0] + beta * TV(u)`` and the switch costs over arrays `u` of `levels`.

    Parameters
    ----------
    fun
        Returns ``(value, gradient)``, the gradient as plain partial derivatives.
    u0
        The start: one level per cell.
    levels, beta
        As for `TVControl`.
    method
        ``"tvint_tr"`` or ``"tvint_pg"``.
    edges
        The times at which the cells begin, and the end of the last. They are the unit of `radius`
        and of durations. By default each cell has the width 1, as it has between timestamps.
    time
        In place of `edges`, the labels of the periods; a Series `u0` is then read by them. With
        timestamps in either, or in the index of `u0`, a duration may be a timedelta.
    **options
        The solver's options, and the further keywords of `TVControl`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``; ``fun``, which is ``F + beta * TV`` plus the switch costs; ``F`` and ``TV``;
        ``success`` and ``message``; the counts ``nit`` and ``nfev``; and the ``history``. If no
        schedule obeys the rules, ``x`` is the start and the values are NaN.

    Examples
    --------
    >>> target = np.array([0.1, 0.9, 0.4, 1.1, 0.0])
    >>> minimize(lambda u: (((u - target) ** 2).sum(), 2 * (u - target)), [0] * 5, [0, 1], 0.3).x
    array([0, 1, 1, 1, 0])
    """
    rules = {name: options.pop(name) for name in ("norm", *RULES) if name in options}
    chosen = Options().with_values(options)
    settings, clock = chosen.settings(method_named(method)), Clock(chosen.time_limit)
    with blaming("minimize"):
        if not callable(fun):
            raise ValueError(f"fun must be a function, not {fun!r}.")
        if time is not None and edges is not None:
            raise ValueError("give time or edges, not both.")
        rules = {name: stored(name, given) for name, given in rules.items()}
        declaration = Declaration(sorted_levels(levels), beta, **rules)
        declaration.require_complete()
        if time is None and hasattr(u0, "iloc") and any(map(is_timestamp, u0.index[:1])):
            time = u0.index if edges is None else None
        labels = None if time is None else period_labels(time)
        warn_of_gaps(labels or [], "minimize")
    with blaming("u0"):
        start = declaration.path(u0, labels)
    with blaming("minimize"):
        times, elapsed, stamps = _times(edges, len(start))

    shape = declaration.levels[start].shape
    model = FunctionModel(ArrayFunction(fun, "fun", shape), int(np.prod(shape)))
    declared, grid = (
        declaration.control("u", labels or stamps, elapsed, times),
        Grid.from_edges(times),
    )
    control = lowered(declared, grid)
    require_room([control], len(start), settings.memory_limit)
    problem = Problem(model, [control], grid)
    log = Log(chosen.tee)
    log.describe([control], [len(start)], [declared])
    outcome = solve_problem(
        problem,
        problem.completed(start[None, :, None])[0],
        settings,
        clock,
        log,
        chosen.executor,
    )
    log.summarize(outcome.methods)
    best = outcome.iterate
    message = (best is None and outcome.detail) or outcome.status.value
    is_late = outcome.status is Status.TIME_LIMIT and clock.has_compiled
    return OptimizeResult(
        x=declaration.levels[start if best is None else control.own_path(best.schedule[:, 0])],
        fun=np.nan if best is None else best.objective,
        F=np.nan if best is None else best.smooth,
        TV=np.nan if best is None else problem.variation(best.schedule),
        success=outcome.status is Status.CONVERGED,
        message=f"{message} {COMPILED}" if is_late else message,
        nit=max(0, len(outcome.history) - 1),
        nfev=outcome.evaluations,
        history=outcome.history,
    )


def _times(edges: Any, cells: int) -> tuple[Floats, Floats | None, list[Any] | None]:
    """The edges in the unit of plain durations, and timestamps as seconds and as labels."""
    if edges is None:
        return np.arange(cells + 1.0), None, None
    expected = f"edges must be {cells + 1} increasing times, one more than u0 has."
    given = list(edges) if np.iterable(edges) and not isinstance(edges, Set | Mapping) else []
    if len(given) != cells + 1:
        raise ValueError(expected)
    if is_timestamp(given[0]):
        return np.arange(cells + 1.0), elapsed_at(given, "edges"), given[:-1]
    times = np.array([t if isinstance(t, float) else number(t, "each of the edges") for t in given])
    if not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
        raise ValueError(expected)
    return times, None, None

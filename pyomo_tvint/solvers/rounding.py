"""Rounding a relaxed control, on plain arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError
from ..methods.relaxation.rounding import Rounding
from ..modelling.arguments import stored
from ..modelling.declaration import RULES, Declaration, blaming, real_array, sorted_levels
from ..problem.grid import Grid
from ..problem.lowering import lowered
from ..runtime.compiled import Ints
from ..subproblem import Limits


def round_relaxed(relaxed: ArrayLike, levels: Any, **rules: Any) -> Ints:
    """The `u` that obeys the rules and minimizes ``abs(cumsum(u - relaxed)).max()``.

    Among those it is one of the least total variation. This is combinatorial integral
    approximation (Sager, Jung and Kirches, 2011), solved exactly by dynamic programming. The work
    is the number of cells times that of the integrals and rule states within the optimal deviation.

    Parameters
    ----------
    relaxed
        One value for each of the equal cells; for the multi-mode form, one row.
    levels
        Distinct integers, or for the multi-mode form tuples of them.
    **rules
        The operating rules of `TVControl`, and `norm`. Durations count cells.

    Returns
    -------
    numpy.ndarray
        Integers, in the shape of `relaxed`.

    Examples
    --------
    >>> round_relaxed([0.2, 0.5, 0.9, 0.6, 0.4, 0.4], [0, 1], min_dwell=2)
    array([0, 0, 1, 1, 1, 0])
    """
    if unknown := sorted(set(rules) - {"norm", *RULES}):
        raise TypeError(f"round_relaxed has no rule {unknown[0]!r}. They are {', '.join(RULES)}.")
    with blaming("round_relaxed"):
        rules = {name: stored(name, given) for name, given in rules.items()}
        declaration, values = Declaration(sorted_levels(levels), 1.0, **rules), real_array(relaxed)
        declaration.require_complete()
        if values.ndim == 0 or len(values) == 0 or values.shape[1:] != declaration.levels.shape[1:]:
            shape = ", ".join(map(str, ("cells", *declaration.levels.shape[1:])))
            raise ValueError(f"relaxed must have the shape ({shape}), not {values.shape}.")
        if not np.isfinite(values).all():
            cell = np.argwhere(~np.isfinite(values))[0, 0]
            raise ValueError(f"relaxed[{cell}] is NaN or infinite.")
    grid = Grid.from_edges(np.arange(len(values) + 1.0))
    control = lowered(declaration.control("round_relaxed", edges=grid.edges), grid)
    switching = control.switching(grid)
    rows = values.reshape(len(values), -1)
    path = Rounding(rows, control.levels, grid.weights, switching, None, Limits()).closest()
    if path is None:
        raise ModelError(f"round_relaxed: no schedule obeys {declaration.describe_rules()}.")
    return declaration.levels[control.own_path(path)]

"""All that the recursion needs to know of a plant, whatever its costs are."""

import math

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints
from ...subproblem import Limits
from .graph import NODES, Controls, graph_of
from .plant import Plant
from .presolve import presolve
from .stages import INTEGERS, Infeasible, Stages, Unsuited, stages_of

# Trials of a value in building the graph: for any plant, for each cell, and for each byte allowed.
_TRIALS, _TRIALS_PER_CELL, _TRIALS_PER_BYTE = 2e7, 2e4, 0.25
_NEAR, _ROUNDING = 1e-9, 1e-13  # of the store, which is scaled; and of its size, if that is large


class Structure:
    """The `stages` of a plant, scaled and presolved, and the `graph` of its discrete states.

    Raises `Unsuited` or `Infeasible`. Later on, the columns that are `is_repriced` may get any
    cost, and the rows that are `is_open` any upper limit.

    Attributes
    ----------
    lower, upper, fixed
        In the plant's units: the bounds that presolve leaves, and the value of each column that it
        has taken out, or else zero.
    sizes
        What a unit of each column of the `stages` is in the plant's units; zero for the store.
    near
        Values of the store that differ by no more are the same.
    usual_cost
        A size of the costs that prohibitive prices do not spoil.
    """

    def __init__(
        self,
        plant: Plant,
        limits: Limits,
        is_repriced: Bools | None = None,
        is_open: Bools | None = None,
    ) -> None:
        cells, (rows, columns) = len(plant.control_columns), plant.program.matrix.shape
        most = min(_TRIALS + _TRIALS_PER_CELL * cells, _TRIALS_PER_BYTE * limits.memory)
        if math.prod(len(control.levels) for control in plant.controls) * cells > most:
            raise Unsuited("its controls have too many combinations of levels", is_final=True)
        scaled = _scaled(plant.program)
        if (program := presolve(scaled)) is None:
            raise Infeasible
        is_repriced = np.zeros(columns, bool) if is_repriced is None else is_repriced
        is_open = np.zeros(rows, bool) if is_open is None else is_open
        self.stages = stages = stages_of(
            program, plant.cell_of, plant.control_columns, is_repriced, is_open
        )
        controls = Controls.of(plant.controls, plant.switching, cells)
        self.graph = graph_of(stages, controls, most, limits.check)
        self.controls = len(controls.sizes)
        self.states = int(np.diff(self.graph.starts[:, NODES]).max())

        assert plant.program.scales is not None
        row_scale, size = plant.program.scales
        self.lower, self.upper = program.lower * size, program.upper * size
        self.fixed = np.where(self.lower == self.upper, self.lower, 0.0)
        self.sizes = np.where(stages.origin < 0, 0.0, size[stages.origin])
        (own,) = np.append(is_open, False)[stages.row_origin].nonzero()
        origin = stages.row_origin[own]
        self._open, self._open_columns = own, (np.cumsum(is_open) - 1)[origin]
        self._held = (plant.program.matrix @ self.fixed)[origin]
        self._factors = stages.row_factor[own] * row_scale[origin]
        self.fixed[plant.control_columns] = 0.0

        stores = stages.starts[:, INTEGERS] - 1
        largest = max(-stages.lower[stores].min(), stages.upper[stores].max())
        self.near, self.has_store = max(_NEAR, _ROUNDING * largest), bool(largest > 0)
        costs = np.abs(np.append(scaled.cost, controls.jumps))
        costs = np.sort(costs[(costs > 0) & (costs < np.inf)])
        self.usual_cost = float(costs[len(costs) // 4]) if len(costs) else 1.0

    def within(self, columns: Ints, low: float, high: float) -> Stages:
        """The stages with narrower bounds on some continuous columns."""
        stages = self.stages
        is_narrowed = np.isin(stages.origin, columns)
        lower, upper, sizes = stages.lower.copy(), stages.upper.copy(), self.sizes[is_narrowed]
        lower[is_narrowed] = np.clip(low / sizes, lower[is_narrowed], upper[is_narrowed])
        upper[is_narrowed] = np.clip(high / sizes, lower[is_narrowed], upper[is_narrowed])
        return stages._replace(lower=lower, upper=upper)

    def limited(self, limits: Floats) -> Stages:
        """The stages with these upper limits on the open rows."""
        row_upper = self.stages.row_upper.copy()
        row_upper[self._open] = (limits[self._open_columns] - self._held) * self._factors
        return self.stages._replace(row_upper=row_upper)


def _scaled(program: LinearProgram) -> LinearProgram:
    assert program.scales is not None
    (row, column), matrix = program.scales, program.matrix.copy()
    matrix.data *= row.repeat(np.diff(matrix.indptr)) * column[matrix.indices]
    return program._replace(
        cost=program.cost * column,
        lower=program.lower / column,
        upper=program.upper / column,
        matrix=matrix,
        row_lower=program.row_lower * row,
        row_upper=program.row_upper * row,
        scales=None,
    )

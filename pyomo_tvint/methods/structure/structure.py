"""All that the recursion needs to know of a plant, whatever its costs are."""

import math

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.tolerances import FEASIBILITY, SUM_ROUNDING
from ...subproblem import Limits
from .graph import NODES, Controls, graph_of, most_trials
from .plant import Plant
from .presolve import presolve
from .stages import INTEGERS, Infeasible, Stages, Unsuited, stages_of

_TRIALS_PER_BYTE = 0.25  # keeps the graph within the memory limit


class Structure:
    """The `stages` of a plant, scaled and presolved, and the `graph` of its discrete states.

    Raises `Unsuited` or `Infeasible`. The caller may later change the costs of the columns marked
    in `is_repriced`, and the upper limits of the rows marked in `is_open`.

    Attributes
    ----------
    lower, upper, fixed
        In the plant's units: the bounds after presolve, and the value of each column that presolve
        has fixed. `fixed` is zero for the other columns and for the controls.
    sizes
        What a unit of each column of the `stages` is in the plant's units; zero for the store.
    near
        Two levels of the store count as equal if they differ by at most this much.
    usual_cost
        The lower quartile of the costs, so that a few prohibitive prices do not set the scale.
    """

    def __init__(
        self,
        plant: Plant,
        limits: Limits,
        is_repriced: Bools | None = None,
        is_open: Bools | None = None,
    ) -> None:
        cells, (rows, columns) = plant.cells, plant.program.matrix.shape
        most = min(most_trials(cells), _TRIALS_PER_BYTE * limits.memory)
        if math.prod(len(control.levels) for control in plant.controls) * cells > most:
            raise Unsuited("its controls have too many combinations of levels", is_final=True)
        scaled = _scaled(plant.program)
        if (program := presolve(scaled)) is None:
            raise Infeasible
        is_repriced = np.zeros(columns, bool) if is_repriced is None else is_repriced
        is_open = np.zeros(rows, bool) if is_open is None else is_open
        stages = stages_of(program, plant.cell_of, plant.control_columns, is_repriced, is_open)
        controls = Controls.of(plant.controls, plant.switching, cells)
        self.stages, self.graph = stages, graph_of(stages, controls, most, limits.check)
        self.controls = len(controls.sizes)
        self.states = int(np.diff(self.graph.starts[:, NODES]).max())

        assert plant.program.scales is not None
        row_scale, size = plant.program.scales
        self.lower, self.upper = program.lower * size, program.upper * size
        self.fixed = np.where(self.lower == self.upper, self.lower, 0.0)
        self.sizes = np.where(stages.origin < 0, 0.0, size[stages.origin])
        (own,) = np.append(is_open, False)[stages.row_origin].nonzero()
        origin = stages.row_origin[own]
        self._open_rows, self._limit_of_open = own, (np.cumsum(is_open) - 1)[origin]
        self._held = (plant.program.matrix @ self.fixed)[origin]
        self._factors = stages.row_factor[own] * row_scale[origin]
        self.fixed[plant.control_columns] = 0.0

        stores = stages.starts[:, INTEGERS] - 1
        largest = max(-stages.lower[stores].min(), stages.upper[stores].max())
        self.near, self.has_store = max(FEASIBILITY, SUM_ROUNDING * largest), bool(largest > 0)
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
        row_upper[self._open_rows] = (limits[self._limit_of_open] - self._held) * self._factors
        return self.stages._replace(row_upper=row_upper)


def _scaled(program: LinearProgram) -> LinearProgram:
    assert program.scales is not None
    (row, column), matrix = program.scales, program.matrix.copy()
    matrix.data *= row[program.entry_rows()] * column[matrix.indices]
    return program._replace(
        cost=program.cost * column,
        lower=program.lower / column,
        upper=program.upper / column,
        matrix=matrix,
        row_lower=program.row_lower * row,
        row_upper=program.row_upper * row,
        scales=None,
    )

"""A linear model without a block: its rows as they stand, and what it has of a time axis."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from ..methods.structure.plant import grouped
from ..methods.structure.time import NO_CELL
from ..runtime.compiled import Floats, Ints
from .answer import Violation
from .data import Data, Tolerances
from .diagnosis import lifted_rows
from .equations import Equations
from .horizon import find_horizon, series_of
from .locator import Locator, name_of
from .transcribed import leeway_of, transcribe


class LinearModel:
    """It is never simulated, so it needs none of the structure that an `Instance` finds."""

    def __init__(self, equations: Equations, tolerances: Tolerances) -> None:
        self.equations, self.sign = equations, equations.survey.sign
        self.data = data = Data(equations, tolerances)
        whole = transcribe(data, np.zeros((0, 2)), lifted_rows(data))
        leeway = leeway_of(whole, data)
        tolerance = np.where(equations.is_equality[:-1], leeway.equality, leeway.inequality)
        self.transcription = replace(whole, tolerance=tolerance)

    @cached_property
    def time(self) -> Any:
        """The set along which rows chain the integers, or None."""
        with PauseGC():
            horizon = find_horizon(self.equations) if self.data.is_integer.any() else None
        if horizon is None or not horizon.is_chained:
            return None
        self.equations.locate = Locator([horizon.time])
        return horizon.time

    def schedules(self) -> tuple[dict[str, Ints], Ints]:
        """The columns of each series of integers by name, and the cells of just those columns."""
        (columns,) = self.data.is_integer.nonzero()
        series, numbers, points = self._series_of(columns)
        cells = np.full(len(self.data.is_integer), NO_CELL)
        cells[columns] = self._cells(numbers, points)
        members = zip(series, grouped(numbers, len(series)), strict=True)
        return {name_of(each): columns[own] for each, own in members}, cells

    def cells_by_index(self) -> Ints:
        """The cell of each column whose index names a time.

        A state with a point after the horizon is taken at the edges, and lies in the cell it ends.
        """
        _, numbers, points = self._series_of(np.arange(len(self.data.variables)))
        points -= np.isin(numbers, numbers[points == len(self.time)])
        return self._cells(numbers, points)[: len(self.data.is_integer)]

    def _cells(self, numbers: Ints, points: Ints) -> Ints:
        return np.where(numbers == NO_CELL, NO_CELL, points.clip(0, len(self.time) - 1))

    def _series_of(self, columns: Ints) -> tuple[list[Any], Ints, Ints]:
        variables = [self.data.variables[column] for column in columns.tolist()]
        with PauseGC():
            return series_of(variables, self.time, self.equations.locate)

    def violations(self, primal: Floats, tolerance: Floats) -> list[Violation]:
        """The user's rows that are off by more than their `tolerance`, worst first."""
        whole, equations = self.transcription, self.equations
        excess = whole.excess(whole.rows_at(primal))
        rows = np.flatnonzero(~(excess <= tolerance))
        broken = [(equations.component(row), row) for row in rows[np.argsort(-excess[rows])]]
        return [
            Violation(constraint.name, equations.locate(constraint).label, float(excess[row]), True)
            for constraint, row in broken
        ]

    def sizes(self) -> dict[str, int]:
        constraints = len(self.equations.survey.constraints)
        return {"variables": len(self.equations.layout.variables), "constraints": constraints}

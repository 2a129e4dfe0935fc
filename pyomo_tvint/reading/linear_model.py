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

_USUAL_TOLERANCE = 1e-6  # of the size of a row or a column


class LinearModel:
    """It is never simulated, so it needs none of the structure that an `Instance` finds."""

    def __init__(self, equations: Equations, tolerances: Tolerances) -> None:
        self.equations, self.sign = equations, equations.survey.sign
        self.data = data = Data(equations, tolerances)
        transcription = transcribe(data, np.zeros((0, 2)), lifted_rows(data))
        leeway = leeway_of(transcription, data)
        tolerance = np.where(equations.is_equality[:-1], leeway.equality, leeway.inequality)
        self.transcription = replace(transcription, tolerance=tolerance)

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

    def violations(self, primal: Floats) -> list[Violation]:
        """The rows and bounds that are off by more than a MILP solver accepts, worst first."""
        transcription, equations = self.transcription, self.equations
        assert transcription.row_sizes is not None
        excess = transcription.excess(transcription.rows_at(primal))
        tolerance = np.maximum(transcription.tolerance, _USUAL_TOLERANCE * transcription.row_sizes)
        broken = [
            ("", equations.component(r), excess[r])
            for r in np.flatnonzero(~(excess <= tolerance)).tolist()
        ]
        for side, beyond in (
            ("lower", transcription.lower - primal),
            ("upper", primal - transcription.upper),
        ):
            columns = np.flatnonzero(beyond > _USUAL_TOLERANCE * transcription.sizes)
            broken += [
                (f"the {side} bound of ", self.data.variables[j], beyond[j]) for j in columns
            ]
        found = [
            Violation(prefix + subject.name, equations.locate(subject).label, float(amount), True)
            for prefix, subject, amount in broken
        ]
        return sorted(found, key=lambda violation: -violation.amount)

    def sizes(self) -> dict[str, int]:
        constraints = len(self.equations.survey.constraints)
        return {"variables": len(self.equations.layout.variables), "constraints": constraints}

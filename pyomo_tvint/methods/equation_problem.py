"""A problem whose equations are known, and not only its F."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..continuous.transcription import Transcription
from ..continuous.value_function import ValueFunction
from ..problem.column_times import ColumnTimes
from ..problem.control import Control
from ..problem.grid import Grid
from ..problem.iterate import Iterate
from ..problem.model import Model
from ..problem.problem import Problem
from ..runtime.compiled import Floats, Ints
from ..simulation.functions import ArrayFunction
from ..simulation.simulator import Simulator


class EquationProblem(Problem):
    """The model in two more forms.

    `transcription` has every variable as an unknown. `causal` is a simulation that advances
    through time, with the free variables held. Controls on other grids are fixed in both, and pay
    `constant`.
    """

    def __init__(
        self,
        model: Model,
        controls: Sequence[Control],
        grid: Grid,
        transcription: Transcription,
        causal: Simulator,
        constant: float,
        find_times: Callable[[], ColumnTimes],
    ) -> None:
        super().__init__(model, controls, grid, constant)
        self.transcription, self.causal, self._find_times = transcription, causal, find_times
        self.control_columns: Ints = causal.controls - 1  # the column of each of the values

    def __getstate__(self) -> dict[str, Any]:
        """A worker has no Pyomo model to find the `times` in."""
        times = None if self.transcription.is_linear else self.times
        return vars(self) | {"_find_times": None, "times": times}

    @cached_property
    def times(self) -> ColumnTimes:
        return self._find_times()

    @property
    def is_alone(self) -> bool:
        """Whether the model has no controls on other grids."""
        return self.control_columns.size == self.transcription.controls

    @property
    def may_relax(self) -> bool:
        """A user's `functional` in a simulation need not be defined between the levels."""
        has_functional = any(isinstance(c, ArrayFunction) for c in self.transcription.callbacks)
        return self.model.has_decisions or not has_functional

    @property
    def binaries(self) -> int:
        """How many its controls have in a MILP."""
        return sum(len(control.levels) for control in self.controls) * self.grid.cells

    @property
    def has_cell_problems(self) -> bool:
        """Whether the controls switch continuous decisions of a nonlinear model on and off."""
        return isinstance(self.model, ValueFunction) and self.model.cells is not None

    def primal(self, iterate: Iterate) -> Floats:
        """The iterate as a point of `transcription`."""
        if iterate.primal is not None:
            return iterate.primal
        assert isinstance(self.model, Simulator)
        return self.model.slots_at(self.values(iterate.schedule))[
            1 : len(self.transcription.lower) + 1
        ].copy()

    def nearest(self, values: Floats) -> Ints:
        """The schedule whose levels are nearest to `values`. It may break the rules."""
        pairs = zip(self.controls, self.columns, strict=True)
        distances = (np.abs(values[:, None, own] - c.levels).sum(axis=2) for c, own in pairs)
        return np.column_stack([distance.argmin(axis=1) for distance in distances])

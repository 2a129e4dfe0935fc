"""What the methods ask of a model."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from .iterate import Iterate

LevelCosts = Callable[[slice | Ints, Floats], Floats]
"""``costs(columns, modes)[i, k]`` is the change of the Lagrangian when, in cell i alone, the
`columns` of the values become ``modes[k]``."""


class Model(Protocol):
    """F and the constraints as functions of the values, which may be fractional.

    Attributes
    ----------
    constraint_families
        An entry per constraint ``c <= 0``; one family shares its units.
    is_elastic
        F is the value of an optimization, and the one constraint is what its violations cost.
    has_cell_constraints
        Whether `cell_violation` can be positive.
    precision
        The relative error of F.
    work, spent
        About how many nanoseconds an evaluation takes, and an elastic model's optimizations have
        taken. They are counted, not measured, so that a run repeats.
    """

    constraint_families: Ints
    has_decisions: bool = False
    has_cell_constraints: bool = False
    precision: float = 1e-13  # the rounding in a sum of some thousand terms
    work: float
    spent: float = 0.0

    def evaluate(self, batch: Floats) -> tuple[Floats, Floats]:
        """F and c for each of several values. F is inf after a divergence or a cell violation."""

    def level_costs(self, values: Floats, weights: Floats | None) -> LevelCosts:
        """The local model of ``F + weights @ c``."""

    def explain_failure(self, values: Floats) -> str:
        """Why F is not finite there."""

    def cell_violation(self, values: Floats, columns: slice | Ints, modes: Floats) -> Floats:
        """Like `LevelCosts`, but by how much the constraints on one cell's controls are broken."""
        return np.zeros((len(values), len(modes)))

    def worst_violation(self, iterate: Iterate) -> float:
        """In the units of the user's constraint."""
        return float(iterate.constraints.max(initial=0.0))

    def begin(self, clock: Clock) -> None:
        """Forget every earlier run, and let `clock` end a long evaluation."""
        return None

    def release(self) -> None:
        """Free the memory that only makes the next evaluation faster."""
        return None

    def start_from(self, primal: Floats) -> None:
        """Take the decisions of the next evaluation from a point of the transcription."""
        return None

    def solution(self, values: Floats) -> tuple[Floats | None, Floats | None]:
        """The `primal` and the `dual` of an `Iterate`."""
        return None, None


@dataclass(frozen=True)
class LinearCosts:
    """The `LevelCosts` of a model that is known only by its gradient."""

    values: Floats
    gradient: Floats

    def __call__(self, columns: slice | Ints, modes: Floats) -> Floats:
        def term(slope: Floats, value: Floats, mode: Floats) -> Floats:
            change = np.subtract(mode[:, None], value, dtype=float)
            return np.multiply(change, slope, out=change)  # on a long grid, each new table shows

        terms = map(term, self.gradient[:, columns].T, self.values[:, columns].T, modes.T)
        return reduce(operator.iadd, terms).T

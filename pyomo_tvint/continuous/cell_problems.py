"""What a level does where a control switches variables of its cell on and off.

A row such as ``flow <= most * on`` is degenerate when the unit is off: its multiplier says nothing
about switching it on. So each level is tried in all cells at once. The states are held, the rows
that link cells or controls move into the objective with their multipliers, and what remains is one
small problem for each control and cell: a Lagrangian relaxation.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.model import LevelCosts
from ..runtime.compiled import Bools, Floats, Ints
from .transcription import Transcription

Solve = Callable[[Transcription, Floats, Floats], Floats | None]
"""``solve(model, guess, slopes)``: the optimum at the controls of `guess`, with a linear term."""

_NOBODY, _SEVERAL = -1, -2
_MOST_JOINT_MODES = 16  # each costs an NLP; up to here all controls count as one
_CHAIN = 3  # rows from a control to a variable of its own, as from on to load to fuel to cost


class Roles(NamedTuple):
    """Columns that differ only in time share a `series`; it is -1 for one that has no time.

    A row `is_linking` if it reads several times, or determines a state.
    """

    series: Ints
    is_state: Bools
    is_linking: Bools


class Response(NamedTuple):
    """The optimum of every part with its control at one level, and the penalty of its rows."""

    primal: Floats
    penalties: Floats


class CellProblems(NamedTuple):
    """Control c in cell i is the *part* ``c * cells + i``.

    `columns` has those of the controls by cell, and `levels` their levels side by side: row k has
    each one's level k, or its last. `member` is the control of each of those columns. The part of
    a row or a column that belongs to none is -1.
    """

    model: Transcription
    columns: Ints
    member: Ints
    levels: Floats
    part_of_row: Ints
    part_of_column: Ints

    @classmethod
    def of(
        cls,
        model: Transcription,
        columns: Ints,
        levels: Sequence[Ints],
        roles: Roles,
        is_switched: bool,
    ) -> "CellProblems | None":
        """Find the cell problems, or None if the multipliers suffice.

        They are needed if a control has variables of its own, and a row on both that is an
        inequality. If the model `is_switched`, such an equation counts too.
        """
        if math.prod(map(len, levels)) <= _MOST_JOINT_MODES:
            levels = [np.array([np.concatenate(mode) for mode in itertools.product(*levels)])]
        rows, is_within = model.pattern[:-1], ~roles.is_linking
        is_free = (roles.series >= 0) & ~roles.is_state

        member = np.repeat(np.arange(len(levels)), [own.shape[1] for own in levels])
        of_column = np.full(rows.shape[1], _NOBODY)
        of_column[columns] = member * len(columns) + np.arange(len(columns))[:, None]
        for _ in range(_CHAIN):
            of_row = np.where(is_within, _common(rows, of_column), _NOBODY)
            claimed = _common(rows.T.tocsr(), of_row)
            of_column = np.where(is_free & (of_column == _NOBODY), claimed, of_column)
        of_row = np.where(is_within, _common(rows, of_column), _NOBODY).clip(_NOBODY)
        of_column = of_column.clip(_NOBODY)
        of_row[rows @ (is_free & (of_column >= 0)) == 0] = _NOBODY
        reads_control = rows[:, columns.ravel()].getnnz(axis=1) > 0
        if not np.any((of_row >= 0) & reads_control & (np.isinf(model.row_lower) | is_switched)):
            return None
        most = np.arange(max(map(len, levels)))
        table = np.hstack([own[np.minimum(most, len(own) - 1)] for own in levels], dtype=float)
        return cls(model, columns, member, table, of_row, of_column)

    @property
    def parts(self) -> int:
        return int(self.member[-1] + 1) * len(self.columns)

    def respond(self, primal: Floats, multipliers: Floats, solve: Solve) -> list[Response]:
        """Solve the cell problems once for each row of `levels`."""
        model, is_own, is_held = self.model, self.part_of_row >= 0, self.part_of_column < 0
        slopes = model.jacobian(primal)[:-1].T @ np.where(is_own, 0.0, multipliers)
        apart = replace(
            model,
            lower=np.where(is_held, primal, model.lower),
            upper=np.where(is_held, primal, model.upper),
            row_lower=np.where(is_own, model.row_lower, -np.inf),
            row_upper=np.where(is_own, model.row_upper, np.inf),
        )
        apart.prices, apart.steepness = model.prices, model.steepness
        responses = []
        for level in self.levels:
            guess = primal.copy()
            guess[self.columns] = level
            found = solve(apart, guess, slopes)
            found = guess if found is None else found
            excess = apart.excess(model.rows_at(found))
            by_row = np.where(excess > model.tolerance, excess * model.prices, 0.0)[is_own]
            penalties = np.bincount(self.part_of_row[is_own], by_row, self.parts).astype(float)
            responses.append(Response(found, penalties))
        return responses

    @property
    def is_joint(self) -> bool:
        return self.member[-1] == 0

    def level_costs(
        self, primal: Floats, multipliers: Floats, responses: list[Response]
    ) -> LevelCosts:
        model, owned = self.model, np.flatnonzero(self.part_of_column >= 0)
        linking = np.where(self.part_of_row >= 0, 0.0, multipliers)
        here, *there = (
            model.adjoint(model.slots_at(point), linking)[owned + 1]
            for point in [primal, *(response.primal for response in responses)]
        )
        # The trapezoid rule splits the change of the Lagrangian among the parts.
        changes = [
            np.bincount(
                self.part_of_column[owned],
                (here + slopes) / 2 * (found - primal)[owned],
                self.parts,
            )
            + penalties
            for slopes, (found, penalties) in zip(there, responses, strict=True)
        ]
        tables = np.reshape(changes, (len(changes), -1, len(self.columns)))
        cells, centre = np.arange(len(self.columns)), primal[self.columns]

        def charged(member: int, values: Floats) -> Floats:
            own = self.member == member
            level = np.abs(values[:, None, own] - self.levels[:, own]).sum(axis=2).argmin(axis=1)
            return tables[level, member, cells]

        def costs(columns: slice | Ints, modes: Floats) -> Floats:
            table = np.zeros((len(cells), len(modes)))
            for member in np.unique(self.member[columns]).tolist():
                present = charged(member, centre)
                for index, mode in enumerate(modes):
                    trial = centre.copy()
                    trial[:, columns] = mode
                    table[:, index] += charged(member, trial) - present
            return table

        return costs


def _common(reads: sparse.csr_matrix, parts: Ints) -> Ints:
    """For each row, the part that its columns have in common, or `_NOBODY` or `_SEVERAL`."""
    entries = reads.tocoo()
    row, part = entries.row[parts[entries.col] >= 0], parts[entries.col][parts[entries.col] >= 0]
    first, last = np.full(reads.shape[0], parts.max() + 1), np.full(reads.shape[0], _NOBODY)
    np.minimum.at(first, row, part)
    np.maximum.at(last, row, part)
    return np.where(last == _NOBODY, _NOBODY, np.where(first == last, last, _SEVERAL))

"""The outer approximation of a convex model: a linear program with tangents for its atoms.

Every feasible point of the model, with each atom at its true value, meets every tangent and has
the same cost. So the program's optimum is a lower bound, wherever the tangents were taken.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Transcription
from ...runtime.compiled import Bools, Floats
from .atoms import ConvexModel
from .curves import CONVEX

_STEEPEST = 1e9  # a steeper tangent, as near the edge of a domain, would be lost in rounding
_FLATTEST = 1e-9  # of the steepest tangent so far of the same function; so would a flatter one
_INWARD = 1e-4  # of its distance from zero or of 1: how far such a point moves into the domain


class Cuts(NamedTuple):
    """``matrix @ x >= lower``."""

    matrix: sparse.csr_matrix
    lower: Floats


class Tangents:
    """The arguments of the atoms are the rows of one matrix; `owner` has the atom of each."""

    def __init__(self, model: Transcription, convex: ConvexModel) -> None:
        self._model, self._convex, atoms = model, convex, convex.atoms
        self._first = len(model.lower)
        self._matrix, self._constants = convex.matrix(f for atom in atoms for f in atom.arguments)
        self._owner = np.arange(len(atoms)).repeat([len(atom.arguments) for atom in atoms])
        self._curvature = np.array([atom.curvature for atom in atoms])
        curves = [atoms[owner].curve for owner in self._owner.tolist()]
        self._is_curved = np.array([curve is not None for curve in curves], bool)
        domains = [curve.domain if curve else (-np.inf, np.inf) for curve in curves]
        self._domains = np.reshape(domains, (-1, 2)).T
        self._steepest = np.zeros(len(curves))
        self._alike: dict[Any, list[int]] = defaultdict(list)
        for row, curve in enumerate(curves):
            if curve:
                self._alike[curve.at].append(row)

    def program(self) -> LinearProgram:
        """Without any tangent."""
        model, convex = self._model, self._convex
        rows, constants = convex.matrix(convex.rows)
        is_convex = self._curvature == CONVEX
        return LinearProgram(
            cost=rows[-1].toarray().ravel(),
            offset=float(constants[-1]),
            lower=np.append(model.lower, np.where(is_convex, convex.lower[self._first :], -np.inf)),
            upper=np.append(model.upper, np.where(is_convex, np.inf, convex.upper[self._first :])),
            is_integer=np.append(model.is_integer, np.zeros(len(is_convex), bool)),
            matrix=rows[:-1],
            row_lower=model.row_lower - constants[:-1],
            row_upper=model.row_upper - constants[:-1],
        )

    def arguments(self, point: Floats) -> Floats:
        """At a point of the program."""
        return self._matrix @ point[: self._matrix.shape[1]] + self._constants

    def completed(self, primal: Floats) -> Floats:
        """A point of the model with the values of the atoms, which may read earlier atoms."""
        point = np.append(primal[: self._first], np.zeros(len(self._curvature)))
        while not np.array_equal(values := self._values(point), point[self._first :]):
            point[self._first :] = values
        return point

    def errors(self, point: Floats) -> Floats:
        """By how much each atom of a program's `point` is on the side that tangents cut off."""
        own = point[self._first : len(self._convex.lower)]
        return self._curvature * (self._values(point) - own)

    def cuts(self, arguments: Floats, atoms: Bools | None = None, exact: bool = False) -> Cuts:
        """For these `atoms` at these `arguments`. The `exact` ones hold each maximum or minimum."""
        points, values, slopes = self._touching(arguments)
        is_taken = (np.abs(slopes) <= _STEEPEST) & np.isfinite(values) & (self._is_curved | exact)
        sizes = np.where(is_taken, np.abs(slopes), 0.0)
        for alike in self._alike.values():
            self._steepest[alike] = max(self._steepest[alike[0]], sizes[alike].max())
        is_taken &= (sizes == 0) | (sizes >= _FLATTEST * self._steepest)
        (rows,) = (is_taken if atoms is None else is_taken & atoms[self._owner]).nonzero()
        sign, shape = self._curvature[self._owner[rows]], (len(rows), self._matrix.shape[1])
        positions = np.arange(len(rows)), self._first + self._owner[rows]
        matrix = sparse.csr_matrix((sign, positions), shape, float)
        matrix -= sparse.diags(sign * slopes[rows]) @ self._matrix[rows]
        matrix.eliminate_zeros()
        heights = values[rows] + slopes[rows] * (self._constants - points)[rows]
        return Cuts(matrix, sign * heights)

    def _touching(self, arguments: Floats) -> tuple[Floats, Floats, Floats]:
        """Points near the `arguments` at which there is a tangent, with its value and slope."""
        points = arguments.clip(*self._domains)
        values, slopes = self._at(points)
        if (is_edge := ~(np.abs(slopes) <= _STEEPEST) & (points == self._domains[0])).any():
            step = _INWARD * np.minimum(1.0, np.diff(self._domains, axis=0)[0])
            values, slopes = self._at(points := np.where(is_edge, points + step, points))
        return points, values, slopes

    def _at(self, points: Floats) -> tuple[Floats, Floats]:
        values, slopes = points.copy(), np.ones(len(points))
        with np.errstate(all="ignore"):
            for at, rows in self._alike.items():
                values[rows], slopes[rows] = at(points[rows])
        return values, slopes

    def _values(self, point: Floats) -> Floats:
        largest = np.full(len(self._curvature), -np.inf)
        values = self._touching(self.arguments(point))[1]
        np.maximum.at(largest, self._owner, self._curvature[self._owner] * values)
        return np.nan_to_num(self._curvature * largest, posinf=1e100, neginf=-1e100)

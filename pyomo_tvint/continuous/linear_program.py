"""A linear program, with integer columns or without, and the ways to derive one from another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..errors import ModelError
from ..runtime.compiled import Bools, Floats, Ints
from ..runtime.tolerances import EPSILON
from .scaling import scales_of
from .transcription import Transcription

_PROPAGATIONS = 3  # a weight of a Piecewise is bounded in one pass, a flow behind it in two
_BIG_M = 1e3  # times the size of its row; a smaller one does HiGHS no harm


class LinearProgram(NamedTuple):
    """Minimize ``cost @ x + offset`` with ``matrix @ x`` and x within their bounds.

    `scales` are as `scales_of` gives them. A derived program inherits them, since a part of a
    model says less about its sizes than the whole.
    """

    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    is_integer: Bools
    matrix: sparse.csr_matrix
    row_lower: Floats
    row_upper: Floats
    scales: tuple[Floats, Floats] | None = None

    @classmethod
    def of(cls, model: Transcription, around: Floats | None = None) -> "LinearProgram":
        """The program of a linear model, or the linearization of another model `around` a point.

        The model's rows and columns come first, and then those that express its special ordered
        sets.
        """
        program = cls.as_written(model, around)
        limits = np.append(program.row_upper, program.offset)
        is_lifted = np.append(np.isinf(model.row_upper), False)
        model.require_finite(np.flatnonzero(np.isnan(limits) | (np.isinf(limits) & ~is_lifted)))
        if model.row_sizes is None:
            program = program._replace(scales=program.scales_with(model.controls))
        else:
            program = program._replace(scales=(1 / model.row_sizes, model.sizes))
            program = program.tightened(model.controls)
        return with_ordered_sets(program, model) if model.ordered_sets else program

    @classmethod
    def as_written(cls, model: Transcription, around: Floats | None = None) -> "LinearProgram":
        """Like `of`, without scales, special ordered sets or tightened big Ms."""
        around = np.zeros(len(model.lower)) if around is None else around
        jacobian = model.jacobian(around)
        with np.errstate(invalid="ignore"):
            constant = model.rows_at(around) - jacobian @ around
            limits = model.row_lower - constant[:-1], model.row_upper - constant[:-1]
        jacobian.eliminate_zeros()
        cost, offset = jacobian[-1].toarray().ravel(), float(constant[-1])
        return cls(cost, offset, model.lower, model.upper, model.is_integer, jacobian[:-1], *limits)

    def scales_with(self, controls: int) -> tuple[Floats, Floats]:
        """The scales, given that the first columns are `controls`."""
        return scales_of(self._replace(is_integer=self._is_integral(controls)))

    def _is_integral(self, controls: int) -> Bools:
        return self.is_integer | (np.arange(len(self.cost)) < controls)

    def entry_rows(self) -> Ints:
        """The row of each entry of the matrix."""
        return np.arange(len(self.row_lower)).repeat(np.diff(self.matrix.indptr))

    def scaled_entries(self) -> Floats:
        """The size of each entry's term, as a share of the size of its row."""
        (row, column), matrix = self.scales or scales_of(self), self.matrix
        return np.abs(matrix.data) * row[self.entry_rows()] * column[matrix.indices]

    @property
    def has_big_m(self) -> bool:
        return bool(self.scaled_entries().max(initial=0.0) > _BIG_M)

    def tightened(self, controls: int, most: float = np.inf) -> "LinearProgram":
        """The program with each big M as small as the implied bounds allow.

        The integer points whose objective is at `most` so much stay the same.
        """
        if not self.has_big_m:
            return self
        limited, is_integral = self, self._is_integral(controls)
        if most < np.inf:
            limit = np.array([most - self.offset + 1e-6 * (abs(most) + abs(self.offset))])
            limited = self.with_rows(sparse.csr_matrix(self.cost), np.array([-np.inf]), limit)
        lower, upper = limited.implied_bounds()
        lower[is_integral] = np.ceil(self.lower[is_integral])
        upper[is_integral] = np.floor(self.upper[is_integral])
        matrix, count = self.matrix.copy(), len(self.row_lower)
        rows, columns = self.entry_rows(), matrix.indices
        sign = np.where(np.isinf(self.row_lower), 1.0, -1.0)  # each row as an upper limit
        entries = sign[rows] * matrix.data
        limit = np.where(sign > 0, self.row_upper, -self.row_lower)
        worst = np.where(entries > 0, upper[columns], lower[columns])
        with np.errstate(invalid="ignore"):
            excess = np.bincount(rows, entries * worst, count) - limit
        # With room to spare, so that a row that is switched off never binds.
        enough = (2 * excess.clip(0) + 1 / (self.scales or scales_of(self))[0])[rows]
        is_limit = np.isinf(self.row_lower) != np.isinf(self.row_upper)
        is_cut = is_integral[columns] & is_limit[rows] & (np.abs(entries) > enough)
        is_cut &= self.scaled_entries() > _BIG_M
        cut = np.copysign(enough, entries)[is_cut]
        limit -= np.bincount(rows[is_cut], entries[is_cut] * worst[is_cut], count)
        limit += np.bincount(rows[is_cut], cut * worst[is_cut], count)
        matrix.data[is_cut] = sign[rows[is_cut]] * cut
        return self._replace(
            matrix=matrix,
            row_lower=np.where(sign > 0, self.row_lower, -limit),
            row_upper=np.where(sign > 0, limit, self.row_upper),
        )

    def value(self, primal: Floats) -> float:
        return float(self.cost @ primal + self.offset)

    def excess(self, primal: Floats) -> Floats:
        rows = self.matrix @ primal
        return np.maximum(0.0, np.maximum(self.row_lower - rows, rows - self.row_upper))

    def snapped(self, primal: Floats) -> Floats:
        """A solver's point without its rounding errors: within the bounds, and exactly integer."""
        primal = primal.clip(self.lower, self.upper)
        return np.where(self.is_integer, np.rint(primal), primal) + 0.0  # no negative zeros

    def relaxed(self) -> "LinearProgram":
        scales = self.scales or scales_of(self)
        return self._replace(is_integer=np.zeros(len(self.cost), bool), scales=scales)

    def with_columns(
        self,
        cost: Floats,
        upper: Floats | float,
        is_integer: Bools | bool = False,
        entries: sparse.spmatrix | None = None,
        sizes: Floats | float = 1.0,
    ) -> "LinearProgram":
        """With more columns, which are at least 0."""
        if entries is None:
            entries = sparse.csr_matrix((len(self.row_lower), len(cost)))
        return self._replace(
            cost=np.append(self.cost, cost),
            lower=np.append(self.lower, np.zeros(len(cost))),
            upper=np.append(self.upper, np.broadcast_to(upper, len(cost))),
            is_integer=np.append(self.is_integer, np.broadcast_to(is_integer, len(cost))),
            matrix=sparse.hstack([self.matrix, sparse.csr_matrix(entries)], "csr"),
            scales=self.scales
            and (self.scales[0], np.append(self.scales[1], np.broadcast_to(sizes, len(cost)))),
        )

    def with_rows(self, rows: sparse.spmatrix, lower: Floats, upper: Floats) -> "LinearProgram":
        rows, scales = sparse.csr_matrix(rows), self.scales
        if scales:
            terms, largest = rows.tocoo(), np.zeros(rows.shape[0])
            np.maximum.at(largest, terms.row, np.abs(terms.data) * scales[1][terms.col])
            powers = np.rint(np.log2(np.where(largest > 0, largest, 1.0)))
            scales = np.append(scales[0], np.exp2(-powers)), scales[1]
        return self._replace(
            scales=scales,
            matrix=sparse.vstack([self.matrix, rows], "csr"),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def elastic(self, prices: Floats) -> "LinearProgram":
        """The first ``len(prices)`` rows may be violated, at those prices per unit."""
        above, below = (
            np.flatnonzero(np.isfinite(bound[: len(prices)]))
            for bound in (self.row_upper, self.row_lower)
        )
        rows, signs = np.append(above, below), np.repeat([-1.0, 1.0], [len(above), len(below)])
        shape = len(self.row_lower), len(rows)
        entries = sparse.csr_matrix((signs, (rows, np.arange(len(rows)))), shape)
        sizes = 1 / self.scales[0][rows] if self.scales else 1.0
        return self.with_columns(prices[rows], np.inf, entries=entries, sizes=sizes)

    def restricted(self, columns: Ints, rows: Ints, primal: Floats) -> "LinearProgram":
        """The program of some `columns` and `rows`, with the other columns held at `primal`."""
        selected = self.matrix[rows]
        matrix = selected[:, columns]
        return self.part(columns, rows, matrix, selected @ primal - matrix @ primal[columns])

    def part(
        self, columns: Ints, rows: Ints, matrix: sparse.csr_matrix, held: Floats | float = 0.0
    ) -> "LinearProgram":
        """The same, given the part's `matrix` and the sums that the other columns have `held`."""
        return LinearProgram(
            cost=self.cost[columns],
            offset=0.0,
            lower=self.lower[columns],
            upper=self.upper[columns],
            is_integer=self.is_integer[columns],
            matrix=matrix,
            row_lower=self.row_lower[rows] - held,
            row_upper=self.row_upper[rows] - held,
            scales=self.scales and (self.scales[0][rows], self.scales[1][columns]),
        )

    def without_rows(self, rows: Ints) -> "LinearProgram":
        kept = np.delete(np.arange(len(self.row_lower)), rows)
        return self._replace(
            matrix=self.matrix[kept],
            row_lower=self.row_lower[kept],
            row_upper=self.row_upper[kept],
            scales=self.scales and (self.scales[0][kept], self.scales[1]),
        )

    def independent_parts(self, size: int) -> Iterator["LinearProgram"]:
        """Split into programs of about `size` columns that share no row. Their offsets are zero."""
        reads, columns = self.matrix.astype(bool), len(self.cost)
        _, component = csgraph.connected_components(sparse.bmat([[None, reads.T], [reads, None]]))
        counts = np.bincount(component[:columns], minlength=component.max() + 1)
        part = (np.cumsum(counts) // size)[component]
        for each in np.unique(part[:columns]):
            own = np.flatnonzero(part[:columns] == each), np.flatnonzero(part[columns:] == each)
            yield self.restricted(*own, np.zeros(columns))

    def implied_bounds(self) -> tuple[Floats, Floats]:
        """The bounds of the columns, tightened by a few passes over the rows."""
        sides = sparse.vstack([self.matrix, -self.matrix], "coo")
        sides.eliminate_zeros()
        limit = np.append(self.row_upper, -self.row_lower)[sides.row]
        lower, upper, is_positive = self.lower.copy(), self.upper.copy(), sides.data > 0
        for _ in range(_PROPAGATIONS):
            least = sides.data * np.where(is_positive, lower[sides.col], upper[sides.col])
            is_open = np.isinf(least)
            least[is_open] = 0.0
            others = np.bincount(sides.row, least)[sides.row] - least
            # Beside a huge term the others are lost in rounding, which must not narrow a bound.
            others -= 4 * EPSILON * np.bincount(sides.row, np.abs(least))[sides.row]
            is_known = np.bincount(sides.row, is_open)[sides.row] == is_open
            implied = (limit - others) / sides.data
            np.minimum.at(upper, sides.col[is_known & is_positive], implied[is_known & is_positive])
            is_known &= ~is_positive
            np.maximum.at(lower, sides.col[is_known], implied[is_known])
        return lower, upper


def with_ordered_sets(program: LinearProgram, model: Transcription) -> LinearProgram:
    """Express the special ordered sets by binaries that choose which members may be nonzero."""
    lower, upper = program.implied_bounds()
    entries: list[tuple[int, int, float]] = []
    limits: list[float] = []
    first = len(program.cost)
    for name, kind, slots in model.ordered_sets:
        choices = max(1, len(slots) - kind + 1)
        entries += [(len(limits), first + choice, 1.0) for choice in range(choices)]
        limits.append(1.0)
        for place, slot in enumerate(slots.tolist()):
            covering = range(first + max(0, place - kind + 1), first + min(choices, place + 1))
            if slot > len(model.lower):  # a fixed member
                entries += [(len(limits), column, -1.0) for column in covering]
                limits.append(-float(model.slots[slot] != 0))
                continue
            for sign, bound in ((1.0, upper[slot - 1]), (-1.0, -lower[slot - 1])):
                if bound == np.inf:
                    raise ModelError(
                        f"{model.names.column(slot - 1)} is a member of {name} and has no bound. "
                        "Give it a lower and an upper one."
                    )
                if bound > 0:
                    entries.append((len(limits), slot - 1, sign))
                    entries += [(len(limits), column, -bound) for column in covering]
                    limits.append(0.0)
        first += choices
    rows, columns, values = zip(*entries, strict=True)
    matrix = sparse.csr_matrix((values, (rows, columns)), (len(limits), first))
    program = program.with_columns(np.zeros(first - len(program.cost)), 1.0, True)
    return program.with_rows(matrix, np.full(len(limits), -np.inf), np.array(limits))

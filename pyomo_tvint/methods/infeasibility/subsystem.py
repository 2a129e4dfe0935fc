"""Whether some of a model's requirements can hold, by an LP or a MILP of their rows alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import TerminationStatus
from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Floats, Ints

GIVEN = -1  # in place of a member: a definition or a domain, which is never dropped
MISSED = 1e-7  # of a row's size
_ROUNDING = 1e-9
_SETUP_WORK = 5e6  # measured nanoseconds to hand HiGHS a small program


class Requirements(NamedTuple):
    """A MILP whose rows and bounds belong to numbered members, or are `GIVEN`.

    Attributes
    ----------
    of_row, of_bounds
        The member of each row, and in two lines that of each lower and each upper bound.
    domains
        The bounds that remain when those members are dropped, in two lines.
    time
        The last cell that each row reads.
    is_of_control
        The rows that state a control's levels, rules and fixed entries.
    family, is_rule
        For each member: a number that it shares with its like, and whether it is a keyword.
    """

    program: LinearProgram
    of_row: Ints
    of_bounds: Ints
    domains: Floats
    time: Ints
    is_of_control: Bools
    family: Ints
    is_rule: Bools


class Verdict(NamedTuple):
    """A `point` if the members can hold. If the LP shows that they cannot, those that it `used`."""

    is_conflict: bool
    point: Floats | None = None
    used: Ints | None = None


class Subsystem:
    """Some rows, and the columns that they read. Its LP keeps its basis from test to test.

    Each `is_kept` marks members, and has a last entry for `GIVEN`. `work` adds up what is spent.
    """

    def __init__(self, requirements: Requirements, rows: Ints, clock: Clock) -> None:
        program, self.rows, self._clock = requirements.program, rows, clock
        columns = np.unique(program.matrix[rows].indices)
        self._program = program.restricted(columns, rows, np.zeros(len(program.cost)))
        self.of_row, self.of_bounds = requirements.of_row[rows], requirements.of_bounds[:, columns]
        self._domains, self._reads = requirements.domains[:, columns], abs(self._program.matrix).T
        loose = self._program._replace(lower=self._domains[0], upper=self._domains[1])
        self._lp, self.work = Highs(loose.relaxed(), clock), _SETUP_WORK

    def members(self, is_kept: Bools) -> Ints:
        """Those that are kept, but for the bounds of columns that no kept row reads."""
        rows = is_kept[self.of_row]
        found = np.append(self.of_row[rows], self.of_bounds[:, self._reads @ rows > 0])
        return np.unique(found[is_kept[found] & (found != GIVEN)])

    def _kept(self, is_kept: Bools) -> LinearProgram:
        program, rows = self._program, is_kept[self.of_row]
        bounds = np.where(is_kept[self.of_bounds], [program.lower, program.upper], self._domains)
        return program._replace(
            lower=bounds[0],
            upper=bounds[1],
            row_lower=np.where(rows, program.row_lower, -np.inf),
            row_upper=np.where(rows, program.row_upper, np.inf),
        )

    def test(self, is_kept: Bools, work: float) -> Verdict:
        """By the LP, and if that does not settle it, by so much `work` of branch and bound."""
        kept = self._kept(is_kept)
        self._lp.set_bounds(np.arange(len(kept.lower)), kept.lower, kept.upper)
        self._lp.set_limits(kept.row_lower, kept.row_upper)
        found = self._lp.solve()
        self.work += found.work
        if found.termination is TerminationStatus.INFEASIBLE:
            return Verdict(True, used=self._used())
        start = None
        if found.primal is not None:
            start = np.where(kept.is_integer, np.rint(found.primal), found.primal)
            if np.allclose(start, found.primal, rtol=0, atol=_ROUNDING):
                return Verdict(False, start)
        if work == 0:
            return Verdict(False)
        kept = kept.without_rows(np.flatnonzero(~is_kept[self.of_row]))
        found = Highs(kept, self._clock).branch(Effort(work=work), start)
        self.work += found.work + _SETUP_WORK
        self._clock.check()
        return Verdict(found.termination is TerminationStatus.INFEASIBLE, found.primal)

    def _used(self) -> Ints | None:
        weights = self._lp.farkas_weights()
        assert self._program.scales is not None
        sizes = np.abs(weights) / self._program.scales[0]
        if not sizes.any():
            return None
        weights[sizes <= _ROUNDING * sizes.max()] = 0.0
        slopes = self._program.matrix.T @ weights
        noise = _ROUNDING * (self._reads @ np.abs(weights))
        lower, upper = self.of_bounds
        return np.concatenate(
            [self.of_row[weights != 0], lower[slopes < -noise], upper[slopes > noise]]
        )

    @cached_property
    def _rows_and_bounds(self) -> tuple[sparse.csr_matrix, Floats]:
        """With a row for each lower and each upper bound; and the scales of all."""
        assert self._program.scales is not None
        scales, sizes = self._program.scales
        matrix = sparse.vstack([self._program.matrix, *[sparse.identity(len(sizes))] * 2], "csr")
        return matrix, np.concatenate([scales, 1 / sizes, 1 / sizes])

    def mark_needed(self, point: Floats, is_kept: Bools, is_needed: Bools, work: float) -> None:
        """A conflict needs a member if some point misses that one alone.

        Moving one column so that it holds often gives such a point for the next member, and so on
        along a store's balances (model rotation; Marques-Silva and Lynce, 2011).
        """
        kept, free = self._kept(is_kept), np.full(len(point), np.inf)
        (matrix, scales), moves = self._rows_and_bounds, [(point, 0, 0)]
        lower = np.concatenate([kept.row_lower, kept.lower, -free])
        upper = np.concatenate([kept.row_upper, free, kept.upper])
        owners = np.append(self.of_row, self.of_bounds)
        while moves and self.work < work:
            self._clock.check()
            self.work += _SETUP_WORK / 100 + 5 * matrix.nnz  # nanoseconds
            before, column, step = moves.pop()
            (point := before.copy())[column] += step
            values = matrix @ point
            lacks = values.clip(lower, upper) - values
            (missed,) = (np.abs(lacks) * scales > MISSED).nonzero()
            member, *others = set(owners[missed].tolist()) or [GIVEN]
            if not (others or member == GIVEN or is_needed[member]) and is_kept[member]:
                is_needed[member], own = True, slice(*matrix.indptr[missed[0] : missed[0] + 2])
                columns, steps = matrix.indices[own], lacks[missed[0]] / matrix.data[own]
                whole_steps = np.sign(steps) * np.ceil(np.abs(steps) - _ROUNDING)
                steps = np.where(kept.is_integer[columns], whole_steps, steps)
                moves += [(point, *move) for move in zip(columns, steps, strict=True)]

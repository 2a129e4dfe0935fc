"""An irreducible conflict: requirements that cannot all hold, although any fewer of them can.

A window of time around the suspected cell is widened until its requirements conflict. A deletion
filter (Guieu and Chinneck, 1999) then drops what the conflict survives: first the operating
rules, then whole families, then single members. Where the LP relaxation is infeasible, Farkas's
certificate drops all that it does not use at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import TerminationStatus
from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.status import Stop

GIVEN = -1  # in place of a member: a definition or a domain, which is never dropped
_GROWTH = 3  # of the window
_REACH = 200  # cells; so far beyond a conflict a rule is followed when its members are tested
_NEGLIGIBLE = 1e-11  # of the largest weight in a certificate
_ROUNDING = 1e-9
_TEST_SHARE = 0.25  # of the work that is left, for one MILP
_SETUP_WORK = 5e6  # measured nanoseconds to hand HiGHS a small program
_FEW = 8  # members; halving a group of no more saves no tests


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


class Conflict(NamedTuple):
    """Unless it `is_irreducible`, the work ended before each of the `members` was shown needed.

    The `doubtful` ones are those of which not even the family was. If it `is_early`, what came
    before the horizon may matter.
    """

    members: Ints
    cell: int
    is_early: bool
    is_irreducible: bool
    doubtful: Ints


def find_conflict(
    requirements: Requirements, cell: int, is_last: bool, work: float, clock: Clock
) -> Conflict | None:
    """One near `cell`. If that `is_last`, the rows up to it are known to conflict.

    The cell -1 stands for the controls by themselves. Finding a conflict and reducing it may each
    take `work`.
    """
    search = _Filter(requirements, work, clock)
    if cell < 0:
        search.keep_controls()
        cell, is_last = 0, False
    try:
        if not (search.locate(cell, is_last) or (is_last and search.locate(cell, False))):
            return None
    except (Stop, _OutOfWork):
        return None
    try:
        search.reduce(work)
    except (Stop, _OutOfWork):
        search.is_exact = False
    return search.conflict()


class _OutOfWork(Exception):
    pass


class _Part:
    """Some rows, and the columns that they read. Its LP keeps its basis from test to test."""

    def __init__(self, requirements: Requirements, rows: Ints, clock: Clock) -> None:
        full_program, self.rows, self._clock = requirements.program, rows, clock
        columns = np.unique(full_program.matrix[rows].indices)
        self._program = full_program.restricted(columns, rows, np.zeros(len(full_program.cost)))
        self.of_row, self.of_bounds = requirements.of_row[rows], requirements.of_bounds[:, columns]
        self._domains, self._reads = requirements.domains[:, columns], abs(self._program.matrix).T
        loose = self._program._replace(lower=self._domains[0], upper=self._domains[1])
        self._lp, self.work = Highs(loose.relaxed(), clock), _SETUP_WORK

    def members(self, is_kept: Bools) -> Ints:
        """Those that are kept, but for the bounds of columns that no kept row reads."""
        rows = is_kept[self.of_row]
        found = np.append(self.of_row[rows], self.of_bounds[:, self._reads @ rows > 0])
        return np.unique(found[is_kept[found] & (found != GIVEN)])

    def test(self, is_kept: Bools, work: float) -> tuple[TerminationStatus, Ints | None]:
        """Whether the kept members can hold, and if the LP's certificate shows it, which cannot.

        `work` is for branch and bound.
        """
        program, rows = self._program, is_kept[self.of_row]
        lower, upper = np.where(
            is_kept[self.of_bounds], [program.lower, program.upper], self._domains
        )
        limits = np.where(rows, [program.row_lower, program.row_upper], [[-np.inf], [np.inf]])
        self._lp.set_bounds(np.arange(len(lower)), lower, upper)
        self._lp.set_limits(*limits)
        found = self._lp.solve()
        self.work += found.work
        if found.termination is TerminationStatus.INFEASIBLE:
            return found.termination, self._certified()
        if found.primal is not None:
            integers = found.primal[program.is_integer]
            if np.all(np.abs(integers - np.rint(integers)) <= _ROUNDING):
                return TerminationStatus.OPTIMAL, None
        if work == 0:
            return TerminationStatus.UNFINISHED, None
        kept = program._replace(lower=lower, upper=upper).without_rows(np.flatnonzero(~rows))
        found = Highs(kept, self._clock).branch(Effort(work=work))
        self.work += found.work + _SETUP_WORK
        self._clock.check()
        return found.termination if found.primal is None else TerminationStatus.OPTIMAL, None

    def _certified(self) -> Ints | None:
        weights = self._lp.farkas_weights()
        assert self._program.scales is not None
        sizes = np.abs(weights) / self._program.scales[0]
        if not sizes.any():
            return None
        weights[sizes <= _NEGLIGIBLE * sizes.max()] = 0.0
        slopes = self._program.matrix.T @ weights
        noise = _ROUNDING * (self._reads @ np.abs(weights))
        lower, upper = self.of_bounds
        return np.concatenate(
            [self.of_row[weights != 0], lower[slopes < -noise], upper[slopes > noise]]
        )


class _Filter:
    """The `_kept` members conflict on the rows of the `_part`. The last entry is for `GIVEN`."""

    def __init__(self, requirements: Requirements, work: float, clock: Clock) -> None:
        self._all, self._work, self._clock = requirements, work, clock
        self._kept = np.ones(len(requirements.family) + 1, bool)
        self._is_needed = np.zeros(len(requirements.family), bool)  # it, or some of its family
        self.is_exact, self._end = True, 0

    def keep_controls(self) -> None:
        self._kept = self._only(self._all.of_row[self._all.is_of_control])

    def locate(self, cell: int, is_last: bool) -> bool:
        """Find a window whose requirements conflict, and its earliest end."""
        last, reach = int(self._all.time.max(initial=0)), 0
        while not self._conflicts_in(cell - reach, cell + reach * (not is_last), cell + reach):
            if reach >= max(cell, last - cell):
                return False
            before, reach = reach, _GROWTH * reach + 1
            if before <= _REACH < reach and self._rows_conflict(cell if is_last else last):
                return True
        first, self._end = cell - reach, min(last, cell + reach * (not is_last))
        feasible = self._end - 1 if is_last else max(0, first) - 1
        while self._end - feasible > 1:
            middle = (feasible + self._end) // 2
            if self._conflicts_in(first, middle, middle):
                self._end = middle
            else:
                feasible = middle
        self._span = first, cell + reach
        return True

    def _rows_conflict(self, last: int) -> bool:
        """Before any long window goes to branch and bound: the LP of all rows, without rules."""
        every = self._all
        unruled = self._kept & np.append(~every.is_rule, True)
        self._span, self._end = (0, last), last
        rows = np.flatnonzero((every.time <= last) & unruled[every.of_row])
        return self._adopt(rows, unruled, is_relaxed=True)

    def _conflicts_in(self, first: int, last: int, last_of_controls: int) -> bool:
        time = self._all.time
        is_inside = (time >= first) & (
            time <= np.where(self._all.is_of_control, last_of_controls, last)
        )
        return self._adopt(np.flatnonzero(is_inside & self._kept[self._all.of_row]), self._kept)

    def _adopt(self, rows: Ints, is_kept: Bools, is_relaxed: bool = False) -> bool:
        """Go on with these rows and members, if they conflict."""
        part = _Part(self._all, rows, self._clock)
        if is_conflict := self._test(part, is_kept, is_relaxed)[0] is TerminationStatus.INFEASIBLE:
            self._part, self._kept = part, is_kept
        return is_conflict

    def _test(
        self, part: _Part, is_kept: Bools, is_relaxed: bool = False
    ) -> tuple[TerminationStatus, Ints | None]:
        if self._work <= 0:
            raise _OutOfWork
        verdict = part.test(is_kept, 0.0 if is_relaxed else _TEST_SHARE * self._work)
        self._work, part.work = self._work - part.work, 0.0
        return verdict

    def reduce(self, work: float) -> None:
        self._work = work
        self._drop_rules()
        _, certified = self._test(self._part, self._kept)
        self._shrink(certified)
        self._drop_families()
        # A rule holds on the whole horizon, and beyond the window it may make a member needless.
        (first, last), every = self._span, self._all
        is_near = (every.time >= first - _REACH) & (every.time <= last + _REACH)
        rows = np.union1d(self._part.rows, np.flatnonzero(is_near & every.is_of_control))
        self._kept = self._only(self._members())
        self._adopt(rows[self._kept[every.of_row[rows]]], self._kept)
        # A needless member of a small family, such as one day's quota, takes many others with it.
        for family in sorted(self._families(), key=len):
            self._drop_each(family)

    def _drop_rules(self) -> None:
        """A conflict that needs no rule is the better one, even if it takes more time to arise."""
        members, every = self._members(), self._all
        rules = members[every.is_rule[members]]
        if len(rules) == 0 or self._drop(rules):
            return
        unruled = np.append(~every.is_rule, True)
        is_near = (every.time >= self._span[0] - _REACH) & (every.time <= self._end)
        if not self._adopt(np.flatnonzero(is_near & unruled[every.of_row]), unruled):
            self._drop_each(rules)

    def _drop_families(self) -> None:
        for family in self._families():
            if not self._drop(family):
                self._is_needed[family] = self._is_feasible

    def _drop_each(self, members: Ints) -> None:
        """By halves, as long as that is likely to drop many at once."""
        groups = [members]
        while groups:
            group = groups.pop()
            if len(group := group[self._kept[group]]) == 0 or self._drop(group):
                continue
            if len(group) == 1:
                self._is_needed[group] |= self._is_feasible
                self.is_exact &= self._is_feasible
            else:
                groups += np.array_split(group, len(group) if len(group) <= _FEW else 2)[::-1]

    def _drop(self, members: Ints) -> bool:
        """Drop them if the conflict survives. If not, `_is_feasible` says whether that is sure."""
        is_kept = self._kept.copy()
        is_kept[members] = False
        termination, certified = self._test(self._part, is_kept)
        self._is_feasible = termination is TerminationStatus.OPTIMAL
        if termination is TerminationStatus.INFEASIBLE:
            self._kept = is_kept
            self._shrink(None if self._all.is_rule[members].any() else certified)
        return termination is TerminationStatus.INFEASIBLE

    def _shrink(self, certified: Ints | None) -> None:
        """To the members of a certificate, if those do conflict, and to the rows that are left."""
        members, part = self._members(), self._part
        self._kept = self._only(members) if certified is not None else self._kept
        if certified is not None and len(fewer := np.intersect1d(members, certified)) < len(
            members
        ):
            is_kept = self._only(fewer)
            if self._adopt(part.rows[is_kept[part.of_row]], is_kept):
                return
        if 2 * np.count_nonzero(is_left := self._kept[part.of_row]) < len(is_left):
            self._part = _Part(self._all, part.rows[is_left], self._clock)

    def _members(self) -> Ints:
        return self._part.members(self._kept)

    def _only(self, members: Ints) -> Bools:
        is_kept = np.zeros(len(self._kept), bool)
        is_kept[members] = is_kept[GIVEN] = True
        return is_kept

    def _families(self) -> Iterator[Ints]:
        """Of the members that are left when each has its turn, the rules first."""
        members, every = self._members(), self._all
        order = members[np.argsort(~every.is_rule[members], kind="stable")]
        for family in dict.fromkeys(every.family[order].tolist()):
            members = self._members()
            if len(own := members[every.family[members] == family]):
                yield own

    def conflict(self) -> Conflict:
        members, part = self._members(), self._part
        is_own = self._kept[part.of_row] & ~self._all.is_of_control[part.rows]
        cell = int(self._all.time[part.rows[is_own]].max()) if is_own.any() else self._end
        is_early = self._span[0] <= _REACH
        return Conflict(members, cell, is_early, self.is_exact, members[~self._is_needed[members]])

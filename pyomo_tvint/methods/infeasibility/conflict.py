"""An irreducible conflict: requirements that cannot all hold, although any fewer of them can.

A window of time around the suspected cell is widened until its requirements conflict. A deletion
filter (Guieu and Chinneck, 1999) then drops what the conflict survives: first the operating
rules, then whole families, then single members. Where the LP relaxation is infeasible, Farkas's
certificate drops all that it does not use at once.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Ints
from ...runtime.status import Stop
from ..structure.divisibility import attainable_limits
from .subsystem import GIVEN, Requirements, Subsystem, Verdict

_REACH = 200  # cells; so far beyond a conflict a rule is followed when its members are tested
_LP_LEAD = 30  # an LP is about as quick as branch and bound on a window so many times shorter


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
    lower, upper = attainable_limits(requirements.program)  # so that the LP proves more
    program = requirements.program._replace(row_lower=lower, row_upper=upper)
    search = _Filter(requirements._replace(program=program), work, clock)
    if cell < 0:
        search.keep_controls()
        cell, is_last = 0, False
    try:
        if not (search.locate(cell, is_last) or (is_last and search.locate(cell, False))):
            return None
    except (Stop, _OutOfWork):
        return None
    with suppress(Stop, _OutOfWork):
        search.reduce(work)
    return search.conflict()


class _OutOfWork(Exception):
    pass


class _Filter:
    """The `_kept` members conflict on the rows of the `_part`. The last entry is for `GIVEN`."""

    def __init__(self, requirements: Requirements, work: float, clock: Clock) -> None:
        self._all, self._work, self._clock = requirements, work, clock
        self._kept = np.ones(len(requirements.family) + 1, bool)
        self._unruled = np.append(~requirements.is_rule, True)
        # Shown to be needed: each member itself, and some member of its family.
        self._is_needed, self._has_needed_family = np.zeros((2, len(requirements.family)), bool)

    def keep_controls(self) -> None:
        self._kept = self._only(self._all.of_row[self._all.is_of_control])

    def locate(self, cell: int, is_last: bool) -> bool:
        """Find a window whose requirements conflict, and its earliest end."""
        last = int(self._all.time.max(initial=0))
        for reach, is_relaxed in _windows(max(cell, last - cell)):
            first, self._end = cell - reach, min(last, cell + reach * (not is_last))
            if self._conflicts_in(first, self._end, cell + reach, is_relaxed):
                break
        else:
            return False
        feasible = self._end - 1 if is_last else max(0, first) - 1
        middle = self._end - 1  # a quota or a final level needs the last cell
        while middle > feasible:
            if self._conflicts_in(first, middle, middle, is_relaxed):
                self._end = middle
            else:
                feasible = middle
            middle = (feasible + self._end) // 2
        self._span = first, cell + reach
        return True

    def _conflicts_in(self, first: int, last: int, last_of_controls: int, is_relaxed: bool) -> bool:
        """If it `is_relaxed`, by the LP alone and without the rules."""
        time, is_kept = self._all.time, self._kept & (self._unruled | (not is_relaxed))
        is_inside = (time >= first) & (
            time <= np.where(self._all.is_of_control, last_of_controls, last)
        )
        return self._adopt(np.flatnonzero(is_inside), is_kept, is_relaxed)

    def _adopt(self, rows: Ints, is_kept: Bools, is_relaxed: bool = False) -> bool:
        """Go on with these members, on their share of these rows, if they conflict."""
        part = Subsystem(self._all, rows[is_kept[self._all.of_row[rows]]], self._clock)
        if is_conflict := self._test(part, is_kept, is_relaxed).is_conflict:
            self._part, self._kept = part, is_kept
        return is_conflict

    def _test(self, part: Subsystem, is_kept: Bools, is_relaxed: bool = False) -> Verdict:
        if self._work <= 0:
            raise _OutOfWork
        verdict = part.test(is_kept, 0.0 if is_relaxed else self._work / 2)
        self._work, part.work = self._work - part.work, 0.0
        return verdict

    def reduce(self, work: float) -> None:
        self._work = work
        self._drop_rules()
        self._shrink(self._test(self._part, self._kept, is_relaxed=True).used)
        for family in self._families():
            self._has_needed_family[family] = self._drop(family).point is not None
        # A rule holds on the whole horizon, and beyond the window it may make a member needless.
        (first, last), every = self._span, self._all
        is_near = (every.time >= first - _REACH) & (every.time <= last + _REACH)
        rows = np.union1d(self._part.rows, np.flatnonzero(is_near & every.is_of_control))
        self._kept = self._only(self._members())
        self._part = Subsystem(every, rows[self._kept[every.of_row[rows]]], self._clock)
        # A needless member of a small family, such as one day's quota, takes many others with it.
        for family in sorted(self._families(), key=len):
            self._drop_each(family)

    def _drop_rules(self) -> None:
        """A conflict that needs no rule is the better one, even if it takes more time to arise."""
        members, every = self._members(), self._all
        if len(rules := members[every.is_rule[members]]) and not self._drop(rules).is_conflict:
            is_near = (every.time >= self._span[0] - _REACH) & (every.time <= self._end)
            self._adopt(np.flatnonzero(is_near), self._unruled)

    def _drop_each(self, members: Ints) -> None:
        """In groups that double while they can be dropped, and are halved when they cannot."""
        size = 1
        while len(members := members[self._kept[members] & ~self._is_needed[members]]):
            verdict = self._drop(group := members[:size])
            if verdict.point is not None:
                self._part.mark_needed(verdict.point, self._kept, self._is_needed, self._work)
            if not verdict.is_conflict and len(group) == 1:
                self._is_needed[group] |= verdict.point is not None
                members = members[1:]
            size = 2 * len(group) if verdict.is_conflict else max(1, len(group) // 2)

    def _drop(self, members: Ints) -> Verdict:
        """Drop them if the conflict survives."""
        is_kept = self._kept.copy()
        is_kept[members] = False
        if (verdict := self._test(self._part, is_kept)).is_conflict:
            self._kept = is_kept
            self._shrink(None if self._all.is_rule[members].any() else verdict.used)
        return verdict

    def _shrink(self, used: Ints | None) -> None:
        """To the members that a certificate has `used`, if those do conflict, and to their rows."""
        members, part = self._members(), self._part
        fewer = members if used is None else np.intersect1d(members, used)
        if len(fewer) < len(members) and self._adopt(part.rows, self._only(fewer), True):
            return
        if 2 * np.count_nonzero(is_left := self._kept[part.of_row]) < len(is_left):
            self._part = Subsystem(self._all, part.rows[is_left], self._clock)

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
        is_needed = self._is_needed[members]
        is_sure = self._has_needed_family[members] | is_needed
        doubtful = members[~np.isin(self._all.family[members], self._all.family[members[is_sure]])]
        return Conflict(members, cell, self._span[0] <= _REACH, bool(is_needed.all()), doubtful)


def _windows(most: int) -> list[tuple[int, bool]]:
    """How far each reaches, up to the `most`, and whether it is for the LP; the cheapest first."""
    reaches = [*takewhile(lambda reach: reach < most, (3**k // 2 for k in count())), most]
    windows = [(reach, is_relaxed) for reach in reaches for is_relaxed in (True, False)]
    return sorted(windows, key=lambda window: (window[0] + 1) * (1 if window[1] else _LP_LEAD))

"""HiGHS from our schedule, with counted work: on the whole MILP, and on one window at a time."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.transcription import Ending, Optimum, Transcription
from ...runtime.clock import Clock
from ...runtime.compiled import Floats
from ..mixed_integer import MixedInteger
from ..settings import GOOD_GAP
from .windows import Windows, times_of

LARGEST_WHOLE = 6000  # integer columns; beyond that HiGHS's root node alone takes a minute
CLOSABLE = 400  # binaries, of which HiGHS usually finds the optimum within a second
_LEAST_WINDOW = 8  # cells in the shortest; fewer cannot move a run of a unit
_PAYING = 3e-4  # the relative gain for which a pass over the windows earns another
_WINDOWS_WORK = 3e10  # for all passes but the first
_WIDE_GAP = 0.015  # a relaxation is seldom that weak, so the schedule may be to blame
_SMALL = 100  # choices; HiGHS closes such a model's gap in a moment
# On the benchmark's dispatch models the root node finds the schedule, and the tree only proves it.
_ROOT = Effort(GOOD_GAP, work=1.5e10, patience=4e9)
_BOUNDING = Effort(GOOD_GAP, work=4e9, patience=1e9)  # after a search of our own
_LAST_RESORT = Effort(GOOD_GAP, work=3e10, patience=1.5e10)  # while the gap is wide


class _Pass(NamedTuple):
    """Windows of so many `choices`, each a cell and a level beyond the first, or another integer.

    `work` is measured, for each choice of the model.
    """

    choices: int
    effort: Effort
    work: float


# Short windows get most of the gain, for a quarter of the work of ones twice as long.
_PASSES = (
    _Pass(24, Effort(1e-3, work=1.5e9, patience=3e8, solves_sub_mips=False), 2e6),
    _Pass(48, Effort(1e-3, work=1.5e9, patience=3e8), 6e6),
    _Pass(96, Effort(1e-3, work=3e9, patience=8e8), 1.5e7),
)


class Branching:
    """The best known `primal` has this `value`. The proved `bound` is inf if there can be none."""

    def __init__(
        self, mixed: MixedInteger, relaxed: Optimum, clock: Clock, whole: Transcription
    ) -> None:
        self._mixed, self._relaxed, self._clock = mixed, relaxed, clock
        self._size, self._controls = whole.steepness, whole.controls
        self.primal: Floats | None = None
        self.value = np.inf
        self.bound = np.inf if relaxed.ending is Ending.INFEASIBLE else relaxed.bound

    def start_from(self, integers: Floats, value: float) -> None:
        """Our feasible schedule, as `MixedInteger.start` gives it."""
        program, is_given = (
            self._mixed.program.tightened(self._controls, value),
            ~np.isnan(integers),
        )
        self._mixed = self._mixed._replace(program=program)
        fixed = program._replace(
            lower=np.where(is_given, integers, program.lower),
            upper=np.where(is_given, integers, program.upper),
            is_integer=program.is_integer & ~is_given,
        )
        self.primal = Highs(fixed, self._clock, self._size).branch(_BOUNDING).primal
        self.value = value

    def improvements(
        self, wanted: float | None, is_searched: bool, is_fleet: bool = False
    ) -> Iterator[Floats | None]:
        """After each piece of work, the better point if it found one.

        The work ends when it stops paying, or else once the `wanted` gap is proved. If our own
        methods have searched the whole horizon, it `is_searched`, and little is left but the bound.
        For a model that `is_fleet`, a wide gap is the relaxation's fault, and earns no more work.
        """
        if self._relaxed.ending is Ending.INFEASIBLE:
            return
        integers = self._mixed.program.is_integer.sum()
        is_whole, is_small = integers <= LARGEST_WHOLE, self._mixed.choices <= _SMALL
        is_guided = self._relaxed.ending is Ending.OPTIMAL
        passes = iter(()) if is_small or is_searched or not is_guided else self._passes()
        yield from itertools.islice(passes, 1)
        is_lost = self.value == np.inf
        if is_whole and not self._is_done(1e-9):
            effort = _BOUNDING if is_searched and integers > CLOSABLE else _ROOT
            effort = _LAST_RESORT if is_lost else effort
            yield self._branch(effort._replace(gap=0.0) if is_small else effort)
        yield from passes
        has_more_to_try = (
            not (is_lost or is_searched or is_fleet) if is_whole else self.value == np.inf
        )
        if has_more_to_try and not self._is_done(_WIDE_GAP):
            yield self._branch(_LAST_RESORT)
        if wanted is not None and not self._is_done(wanted):
            yield self._branch(Effort(wanted))

    def _passes(self) -> Iterator[Floats | None]:
        """Over ever larger windows, until they gain little or the work is spent."""
        mixed, size, left = self._mixed, 0, _WINDOWS_WORK
        windows = Windows(mixed.program, times_of(mixed), self._clock, self._size)
        smallest = 0  # the sizes below it have stopped paying
        for turn in itertools.count():
            if self._is_done(GOOD_GAP):
                return
            before = self.value
            yield self._take(self._pass(windows, size, offset=turn % 2 / 2))
            if turn:
                left -= _PASSES[size].work * mixed.choices
            if not before - self.value > _PAYING * abs(self.value):
                if turn and self._is_done(_WIDE_GAP):
                    return
                smallest = size + 1
            sizes = range(smallest, len(_PASSES))
            affordable = [each for each in sizes if _PASSES[each].work * mixed.choices <= left]
            if not affordable:
                return
            size = min(max(size, smallest, 1), affordable[-1])

    def _pass(self, windows: Windows, size: int, offset: float) -> Floats | None:
        mixed, (choices, effort, _) = self._mixed, _PASSES[size]
        cells = max(len(own) for of_problem in mixed.chosen for own in of_problem)
        length = choices * max(1 / mixed.choices, _LEAST_WINDOW / _PASSES[0].choices / cells)
        # A window that cannot be as short as planned gets its effort in proportion.
        excess = max(1.0, length * mixed.choices / choices)
        effort = effort._replace(work=excess * effort.work, patience=excess * effort.patience)
        if self.primal is not None:
            return windows.fix_and_optimize(self.primal, length, length / 2, offset, effort)
        assert self._relaxed.primal is not None, "the relaxation has an optimum"
        return windows.relax_and_fix(self._relaxed.primal, length, length / 2, effort)

    def _is_done(self, gap: float) -> bool:
        is_close = self.value < np.inf and self.value - self.bound <= gap * abs(self.value)
        return is_close or self.bound == np.inf

    def _branch(self, effort: Effort) -> Floats | None:
        self._clock.check()
        found = Highs(self._mixed.program, self._clock, self._size).branch(effort, self.primal)
        is_empty = found.ending is Ending.INFEASIBLE and self.value == np.inf
        self.bound = np.inf if is_empty else max(self.bound, found.bound)
        return self._take(found.primal)

    def _take(self, primal: Floats | None) -> Floats | None:
        if primal is None:
            return None
        value = self._mixed.program.value(primal)
        if not value < self.value - 1e-9 * abs(value):
            return None
        self.primal, self.value = primal, value
        return primal

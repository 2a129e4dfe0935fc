"""The methods that search near one schedule."""

import math

import numpy as np

from ..problem.iterate import Iterate
from .board import beats, is_notable
from .merit import BARRIER, OBJECTIVE, Merit
from .method import HAS_DECISIONS, NO_START, ON_GRID, ONCE, PLAIN, STEPS_SUFFICE, Method
from .optimality import examine
from .polishing.annealing import anneal, is_affordable
from .polishing.polish import ROUGH_EVALUATIONS, loss_to_the_grid, polish
from .run import Run
from .settings import BUDGET
from .starts import random_schedule
from .steps.descent import descend, descend_coarse_to_fine

_NOTHING_NEW = "the best schedule is already stationary"
# Of the budget. A linear model has HiGHS to do better, and an NLP is expensive to evaluate.
_LINEAR_SHARE, _NLP_SHARE, _SIMULATION_SHARE = 0.03, 2 / 3, 1 / 3
_TRIALS_PER_SWITCH = 12  # about what the optimality report takes
_PROBE_SHARE = 1 / 16  # of the work so far, so that a model with one optimum hardly pays for it
_RESTARTS = 4  # in a row without a gain, once one has gained
_QUICK_CHECK = 2.5e9  # the most work for a check that is unlikely to find anything
_FEW_CELLS = 64  # on so few, a schedule without a switch says nothing about the loss to the grid
_FINE_LOSS = 1e-3  # of J; where whole cells lose less, no search gains much over the steps


class Descent(Method):
    """The published steps from the start, and polishing, on J alone.

    The constraints wait until this breaks one, so that those that never bind cost nothing.
    """

    name = "descent"

    def share(self) -> float:
        return math.inf

    def tries(self) -> float:
        return ONCE

    def declines(self) -> str | None:
        if self.run.has_decisions:
            return HAS_DECISIONS
        return NO_START if self.run.best.objective == np.inf else None

    def defers(self) -> str | None:
        return self.run.why_settled()

    def call(self, gap: float) -> None:
        run = self.run
        iterate = descend_coarse_to_fine(run, OBJECTIVE, run.best)
        if run.has_equations and run.settings.polish and _chatters(iterate):
            return  # a beam does far better, and polishing follows it
        if not iterate.violation:
            iterate = polish(run, OBJECTIVE, iterate)
        if iterate.violation:
            run.post(candidates=(*run.board.candidates, iterate))
        else:
            run.post(stationary=iterate)


class Polishing(Method):
    """Steps and polishing from each new best schedule, within the constraints."""

    name = "polishing"
    _left_at: Iterate | None = None

    def share(self) -> float:
        if self.run.is_linear:
            return _LINEAR_SHARE if self.run.has_decisions or self.run.board.reference else 1.0
        return _NLP_SHARE if self.run.has_decisions else _SIMULATION_SHARE

    def tries(self) -> float:
        return math.inf

    def declines(self) -> str | None:
        board = self.run.board
        if self._merit()(self._start()) == np.inf:
            return NO_START
        is_new = board.has_improved_on(board.stationary) and board.has_improved_on(self._left_at)
        return None if is_new else _NOTHING_NEW

    def defers(self) -> str | None:
        run = self.run
        if run.is_linear:
            return self._why_too_large() or run.why_settled()
        if not (run.has_decisions and run.settings.recursion):
            return None
        return ON_GRID if run.board.is_best_on_grid else run.why_settled()  # each trial is an NLP

    def _why_too_large(self) -> str | None:
        is_too_large = _TRIALS_PER_SWITCH * self.run.evaluation_work > self.share() * BUDGET
        return "the trials at one switch would take all its work" if is_too_large else None

    def _merit(self) -> Merit:
        return self.run.exact_penalty if self.run.has_decisions else BARRIER

    def _start(self) -> Iterate:
        """With decisions, a rounding that is nearly feasible may be the better first start."""
        others = self.run.board.candidates if self._left_at is None else ()
        return min([self.run.best, *others], key=self._merit())

    def call(self, gap: float) -> None:
        run, merit = self.run, self._merit()
        try:
            run.post(stationary=polish(run, merit, descend(run, merit, self._start())))
        finally:
            self._left_at = run.best


class FinalCheck(Polishing):
    """Takes the moves that `check_optimality` tries, until that report has no fault to find."""

    name = "final check"

    def prospect(self) -> float:
        return math.inf

    def defers(self) -> str | None:
        if self.run.is_linear:
            return self._why_too_large()
        return None if self._work() <= _QUICK_CHECK else super().defers()

    def _work(self) -> float:
        """Of one look at the moves around each switch."""
        switches = int(np.count_nonzero(np.diff(self.run.best.schedule, axis=0)))
        return _TRIALS_PER_SWITCH * switches * self.run.evaluation_work

    def share(self) -> float:
        return _LINEAR_SHARE if self.run.is_linear and self.run.has_decisions else super().share()

    def declines(self) -> str | None:
        run = self.run
        if not run.settings.polish:
            return PLAIN
        if run.best.violation:
            return NO_START
        if not run.board.has_improved_on(self._left_at):
            return _NOTHING_NEW
        return None if run.is_binding or run.is_linear or run.board.reference else _NOTHING_NEW

    def call(self, gap: float) -> None:
        run, best = self.run, self.run.best
        edges: list[object] = list(range(run.problem.grid.cells + 1))
        try:
            if run.has_decisions or self._work() < run.meter.stall_limit:
                while examine(run, best, edges).failures and beats(run.best, best):
                    best = run.accept(run.best, "switching times")
                run.post(stationary=best)
        finally:
            self._left_at = run.best


class Annealing(Method):
    """Random moves of switches and segments, from the best schedule."""

    name = "annealing"

    def share(self) -> float:
        return _SIMULATION_SHARE

    def declines(self) -> str | None:
        run = self.run
        if not run.settings.polish:
            return PLAIN
        if run.has_decisions or not is_affordable(run.problem):
            return "the model is too expensive to evaluate so often"
        return NO_START if run.best.objective == np.inf else None

    def defers(self) -> str | None:
        run = self.run
        return run.why_settled() or (None if run.board.reference else steps_suffice(run))

    def call(self, gap: float) -> None:
        run, before = self.run, self.run.best
        found = anneal(run, before, run.is_binding)
        if beats(found, before):
            run.accept(found, "annealing")


class Restarts(Method):
    """Iterated local search: descend again, with a stretch of the best schedule drawn anew.

    The first call is a short probe from a random schedule. If even that gains, the model has many
    local optima, and the method goes on at an effort of 1.
    """

    name = "restarts"
    _has_probed = _has_gained = False

    def tries(self) -> float:
        return _RESTARTS if self._has_gained else 1

    def declines(self) -> str | None:
        run = self.run
        if run.is_linear:
            return "the model is linear"
        return NO_START if run.best.objective == np.inf else None

    def defers(self) -> str | None:
        run = self.run
        if not run.settings.polish or run.settings.starts > 1:
            return "the options ask for no polishing, or for starts of their own"
        return "a random schedule would break the constraints" if run.is_binding else None

    def call(self, gap: float) -> None:
        run, before, schedule = self.run, self.run.best, self.run.best.schedule.copy()
        cells, sizes = len(schedule), [len(control.levels) for control in run.problem.controls]
        work = run.meter.left if self._has_probed else _PROBE_SHARE * run.meter.spent
        if self._has_probed:
            length = math.ceil(cells * run.random.uniform(0.1, 1))
            first = run.random.integers(cells - length + 1)
            switches = int(np.count_nonzero(np.diff(schedule, axis=0))) * length // schedule.size
            stretch = random_schedule(length, sizes, run.random, switches + 2)
            schedule[first : first + length] = stretch
        else:
            schedule = random_schedule(cells, sizes, run.random)
        merit, self._has_probed = run.exact_penalty if run.is_binding else OBJECTIVE, True
        with run.off_the_record("restart"), run.meter.limited(work, run.meter.stall_limit):
            iterate = run.evaluate_repaired(schedule)
            if iterate.objective < np.inf:
                polish(run, merit, descend_coarse_to_fine(run, merit, iterate), ROUGH_EVALUATIONS)
        self._has_gained |= is_notable(run.best, before)


def _chatters(iterate: Iterate) -> bool:
    """Whether the schedule is feasible, and has many segments too short for their ends to move."""
    switches = np.count_nonzero(np.diff(iterate.schedule, axis=0).any(axis=1))
    return not iterate.violation and bool(switches > max(_FEW_CELLS, len(iterate.schedule) / 3))


def steps_suffice(run: Run) -> str | None:
    """None if the model is hard for the steps, or one cell is too large a step for a cost table."""
    if run.is_hard:
        return None
    if run.is_linear or not run.settings.polish:
        return STEPS_SUFFICE
    problem = run.problem
    if problem.grid.cells <= _FEW_CELLS or any(rules.has_memory for rules in problem.switching):
        return None
    if run.loss_to_the_grid is None:
        run.loss_to_the_grid = loss_to_the_grid(run, run.best)
    return None if run.loss_to_the_grid > _FINE_LOSS else STEPS_SUFFICE

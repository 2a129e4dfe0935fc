"""The search from one start: which method works next, and the one rule for stopping.

The methods are called in passes. In pass k, the next call goes to the first method of the portfolio
whose `_effort_needed` is below k. The search ends before a call that needs the user's `effort` or
more, as soon as the gap is closed, or at the `_cut` of a pass that the effort covers only in part.
The order of the calls does not depend on that option, so a larger effort continues the search of a
smaller one, and cannot end worse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import DivergenceError
from ...runtime.compiled import Floats, Ints
from ...runtime.status import Status, Stop
from ..base_run import BaseRun
from ..board import NOTABLE_GAIN, NOTABLE_SHARE, Board, is_notable
from ..method import ONCE, BaseMethod, Declined
from ..milp_run import MilpRun
from ..run import Run
from ..settings import BUDGET, WORK_PER_GAIN, MethodRecord, Outcome
from .portfolio import Portfolio, milp_portfolio, portfolio
from .verdicts import judge_unbounded

_STALL_SHARE = 0.25  # of a method's budget; a call ends after so much work without a notable gain
_CLOSEST_SHARE = 0.01  # of the budget, to find the schedule that comes closest to a feasible one
_UNPAID = "the gap is too small to pay for more work"


@dataclass
class _Account:
    """`misses` counts the calls since the last notable gain. An `obstacle` bars all calls."""

    method: BaseMethod[Any]
    record: MethodRecord
    spent: float = 0.0
    misses: int = 0
    obstacle: str | None = None
    has_gained: bool = False

    @property
    def reluctance(self) -> int:
        """The turn of a method that has never gained grows only with the root of the effort."""
        return 1 if self.has_gained else 2


def search(run: Run, start: Ints) -> Outcome:
    """Search from `start`, and return the best iterate however the search ends."""
    scheduler = _Scheduler(run)

    def work() -> Stop:
        run.begin(start)
        scheduler.work(portfolio(run))
        return _verdict(run)

    stop = _stop_of(work, run)
    if stop.status is Status.UNBOUNDED:
        stop = judge_unbounded(run, stop)
    return run.outcome(stop.status, stop.detail, scheduler.records())


def search_milp(run: MilpRun, start: Floats | None) -> Outcome:
    """The same for a bare MILP. The caller judges whether it is infeasible or unbounded."""
    scheduler = _Scheduler(run)

    def work() -> Stop:
        if start is not None:
            run.offer_point(start, "start")
        scheduler.work(milp_portfolio(run))
        return Stop(Status.CONVERGED)

    return run.outcome(_stop_of(work, run).status, "", scheduler.records())


def _stop_of(work: Callable[[], Stop], run: BaseRun) -> Stop:
    try:
        # A trial that overflows gets inf, and is rejected.
        with np.errstate(over="ignore", invalid="ignore"), run.resources:
            return work()
    except Stop as stop:
        return stop
    except KeyboardInterrupt:  # from a callback, or where the host has its own handler
        if run.best.objective == np.inf:
            raise
        run.clock.interrupted = True
        return Stop(Status.INTERRUPTED)


def _verdict(run: Run) -> Stop:
    best, detail = run.best, run.board.detail
    if not best.violation:
        return Stop(Status.CONVERGED)
    if run.board.bound == np.inf:
        return Stop(Status.INFEASIBLE, detail)
    if best.objective == np.inf and not detail:
        raise DivergenceError(run.problem.model.explain_failure(run.problem.values(best.schedule)))
    return Stop(Status.LOCALLY_INFEASIBLE, detail)


class _Scheduler:
    def __init__(self, run: BaseRun) -> None:
        self._run, self._accounts = run, list[_Account]()
        self._closest_work = _CLOSEST_SHARE * BUDGET  # is spent only once nothing is feasible

    def records(self) -> list[MethodRecord]:
        return MethodRecord.joined(account.record for account in self._accounts)

    def work(self, methods: Portfolio) -> None:
        settings, level = self._run.settings, 1
        for method in methods:
            account = _Account(method, MethodRecord(method.name, declined="the search ended first"))
            if settings.methods is not None and method.name not in settings.methods:
                account.obstacle = "it is left out"
            self._accounts.append(account)
        meter, cut = self._run.meter, self._cut(level)
        while self._closest_work > 0 and meter.spent < cut:
            account, needed = self._next(level)
            if needed >= settings.effort:
                return
            if needed < level:
                self._call(account, level, cut - meter.spent)
            else:
                level = math.floor(needed) + 1
                cut = self._cut(level)

    def _cut(self, level: int) -> float:
        """The total work at which a pass that begins now ends, if the effort covers only a part."""
        run, part = self._run, self._run.settings.effort - (level - 1)
        return run.meter.spent + part * BUDGET * run.bulk if part < 1 else math.inf

    def _next(self, level: int) -> tuple[_Account, float]:
        """The first method that needs an effort below `level`, or else the one that needs least."""
        waiting = []
        for account in self._accounts:
            needed, reason = self._effort_needed(account)
            if reason and not account.record.calls:
                account.record.declined = reason
            if needed < level:
                return account, needed
            waiting.append((account, needed))
        return min(waiting, key=lambda pair: pair[1])

    def _effort_needed(self, account: _Account) -> tuple[float, str | None]:
        """The effort above which the method gets its next call, and any reason why it waits."""
        method = account.method
        if account.misses and method.tries() == ONCE:
            return math.inf, None
        if reason := account.obstacle or method.declines():
            return math.inf, reason
        misses = account.misses and account.misses / method.tries()
        turns = max(misses, account.spent / (method.share() * BUDGET))
        needed = max(turns, turns**account.reluctance)
        unpaid = self._run.meter.spent / self._earned(method)
        if max(needed, unpaid) < 1 and (reason := method.defers()):
            return 1.0, reason
        return (unpaid, _UNPAID) if unpaid > needed else (needed, None)

    def _earned(self, method: BaseMethod[Any]) -> float:
        """The work of the whole search that the method's prospect pays for, at an effort of 1."""
        return WORK_PER_GAIN * self._run.bulk * max(method.prospect(), NOTABLE_GAIN)

    def _call(self, account: _Account, level: int, most: float) -> None:
        run, record, method = self._run, account.record, account.method
        before, spent = run.board, run.meter.spent
        budget = level ** (1 / account.reluctance) * method.share() * BUDGET
        work = min(budget - account.spent, level * self._earned(method))
        work = min(most, self._closest_work if before.bound == np.inf else work)
        # The gap at which the search would rest, if this call doubled its work.
        gap = max(run.settings.rel_gap or 0.0, 2 * spent / (level * WORK_PER_GAIN * run.bulk))
        run.announce(method.name)
        try:
            with record.timed(run.clock), run.meter.limited(work, _STALL_SHARE * budget):
                if method.call(gap):
                    run.post(is_explored=True)
        except Declined as refusal:
            account.obstacle = str(refusal)
        finally:
            record.calls += account.obstacle is None or run.board is not before
            record.declined = None if record.calls else account.obstacle
            record.improvements += bool(run.best.rank < before.best.rank)
        run.clock.check()
        has_gained = _has_gained(run.board, before)
        has_paid = has_gained and method.resumes and method.tries() != ONCE
        account.has_gained |= has_gained
        account.misses = 0 if has_paid else account.misses + 1
        spent = run.meter.spent - spent
        account.spent += spent
        self._closest_work -= spent if before.bound == np.inf else 0.0


def _has_gained(board: Board, before: Board) -> bool:
    """Whether the schedule is notably better, or the bound has closed a tenth of the gap."""
    return is_notable(board.best, before.best) or board.gap < NOTABLE_SHARE * before.gap

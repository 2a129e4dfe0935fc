"""The search from one start: which method works next, and the one rule for stopping.

The methods are called in passes. In pass k, the next call goes to the first method of the portfolio
whose `_effort_needed` is below k. The search ends before a call that needs the user's `effort` or
more, or as soon as the gap is closed. The order of the calls does not depend on that option, so a
larger effort continues the search of a smaller one, and cannot end worse.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import DivergenceError
from ...runtime.compiled import Ints
from ...runtime.status import Status, Stop
from ..board import is_notable
from ..method import Declined
from ..run import Run
from ..settings import GOOD_GAP, MethodRecord, Outcome
from .portfolio import Entry, portfolio
from .verdicts import judge_unbounded

BUDGET = 1.5e10  # the work of a method whose share is 1, for each unit of effort
_STALL_SHARE = 0.25  # of a method's budget; a call ends after so much work without a notable gain
_CLOSEST_SHARE = 0.01  # of the budget, to find the schedule that comes closest to a feasible one


@dataclass
class _Account:
    """`misses` counts the calls since the last notable gain. An `obstacle` bars all calls."""

    entry: Entry
    record: MethodRecord
    spent: float = 0.0
    misses: int = 0
    obstacle: str | None = None


def search(run: Run, start: Ints) -> Outcome:
    """Search from `start`, and return the best iterate however the search ends."""
    scheduler = _Scheduler(run)
    try:
        # A trial that overflows gets inf, and is rejected.
        with np.errstate(over="ignore", invalid="ignore"), run.resources:
            run.begin(start)
            scheduler.work()
            ending = _verdict(run)
    except Stop as stop:
        ending = judge_unbounded(run, stop) if stop.status is Status.UNBOUNDED else stop
    except KeyboardInterrupt:  # from a callback, or where the host has its own handler
        if run.best.objective == np.inf:
            raise
        run.clock.interrupted, ending = True, Stop(Status.INTERRUPTED)
    return run.outcome(ending.status, ending.detail, scheduler.records())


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
    def __init__(self, run: Run) -> None:
        self._run, self._accounts = run, list[_Account]()
        self._is_covered = False  # a search of the whole horizon has found a feasible schedule
        self._closest_work = _CLOSEST_SHARE * BUDGET

    def records(self) -> list[MethodRecord]:
        return MethodRecord.joined(account.record for account in self._accounts)

    def work(self) -> None:
        run, effort = self._run, self._run.settings.effort
        self._accounts = [
            _Account(entry, MethodRecord(entry.method.name, declined="the search ended first"))
            for entry in portfolio(run)
        ]
        for account in self._accounts:
            if run.settings.methods is not None and account.record.name not in run.settings.methods:
                account.obstacle = "it is left out"
        level = 1
        while self._closest_work > 0:
            least = math.inf
            for account in self._accounts:
                least = min(least, self._effort_needed(account))
                if least < level:
                    break
            if least >= effort:
                return
            if least < level:
                self._call(account, level)
            else:
                level = math.floor(least) + 1

    def _effort_needed(self, account: _Account) -> float:
        """The method's next call is made only at a greater effort than this."""
        run, (method, gap, backs_up, once) = self._run, account.entry
        if once and account.record.calls:
            return math.inf
        if reason := account.obstacle or method.declines():
            needed = math.inf
        else:
            needed = max(account.misses / method.tries(), account.spent / method.share() / BUDGET)
            if gap and run.settings.rel_gap is None and run.board.gap <= gap:
                needed, reason = max(needed, gap / run.board.gap), "the gap is small enough"
            elif needed < 1:
                is_spare = self._is_covered and run.board.gap <= backs_up
                reason = "a search of the whole horizon has succeeded" if is_spare else None
                if reason := reason or method.defers():
                    needed = 1.0
        if reason and not account.record.calls:
            account.record.declined = reason
        return needed

    def _call(self, account: _Account, level: int) -> None:
        run, record, (method, gap, *_) = self._run, account.record, account.entry
        before, spent, began = run.board, run.meter.spent, run.clock.elapsed
        budget = level * method.share() * BUDGET
        work = self._closest_work if before.bound == np.inf else budget - account.spent
        gap = min(gap, GOOD_GAP) / level if run.settings.rel_gap is None else run.settings.rel_gap
        run.announce(method.name)
        try:
            with run.meter.limited(work, _STALL_SHARE * budget):
                self._is_covered |= bool(method.call(gap))
        except Declined as refusal:
            account.obstacle = str(refusal)
        finally:
            record.calls += account.obstacle is None
            record.declined = None if record.calls else account.obstacle
            record.time += run.clock.elapsed - began
            record.improvements += run.best.rank < before.best.rank
        run.clock.check()
        has_paid = method.resumes and is_notable(run.best, before.best)
        account.misses = 0 if has_paid else account.misses + 1
        account.spent += run.meter.spent - spent
        if before.bound == np.inf:
            self._closest_work -= run.meter.spent - spent

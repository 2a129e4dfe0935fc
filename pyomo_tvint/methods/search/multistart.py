"""Several runs from different starts, here or on workers, with the same answer either way."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import CrossCheckError, DivergenceError, MemoryLimitError, ModelError
from ...problem.problem import Problem
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.progress import progress_bar
from ...runtime.status import Status, Stop
from ...runtime.workers import Workers
from ..base_run import Observer
from ..run import Run
from ..settings import MethodRecord, Outcome, Settings
from ..starts import random_schedule
from .scheduler import search

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All that a worker needs. Start 0 is the user's; the others follow from the seed."""

    problem: Problem
    settings: Settings
    schedule: Ints

    def __call__(
        self, index: int, clock: Clock, observer: Observer | None = None, executor: Any = None
    ) -> Outcome:
        random = np.random.default_rng([self.settings.seed, index])
        schedule = self.schedule
        if index > 0:
            sizes = [len(control.levels) for control in self.problem.controls]
            schedule = random_schedule(len(schedule), sizes, random)
        with clock.heeded():
            run = Run(self.problem, self.settings, clock, random, observer, executor)
            return search(run, schedule)

    def witness(self, outcome: Outcome) -> Floats:
        """F and c at a start's answer, and with other levels in all cells and in half of them.

        Together they see a change in the data of any cell, even of one that the answer leaves off.
        """
        iterate, problem = outcome.iterate, self.problem
        if iterate is None or iterate.primal is not None:  # an optimization need not repeat
            return np.zeros(0)
        sizes = [len(control.levels) for control in problem.controls]
        numbers = []
        for change in 0, 1, np.random.default_rng(0).integers(2, size=iterate.schedule.shape):
            values = problem.values((iterate.schedule + change) % sizes)
            try:
                with Clock().heeded():  # an answer that arrives after the limit counts too
                    smooth, constraints = problem.model.evaluate(values[None])
                numbers.append([smooth[0], constraints[0].clip(0).sum() if smooth < np.inf else 0])
            except Exception:  # the user's function may refuse a schedule that no run asked for
                numbers.append([np.nan, np.nan])
        return np.array(numbers)


def solve(
    job: Job,
    clock: Clock,
    executor: Any = None,
    on_iteration: Observer | None = None,
    on_start: Callable[[int, Outcome], None] | None = None,
) -> Outcome:
    """The best outcome of all starts, with the counts of them all."""
    with clock.catching_interrupts():
        if job.settings.starts == 1:
            return job(0, clock, on_iteration, executor)
        return _solve_many(job, clock, executor, on_start)


def _solve_many(
    job: Job, clock: Clock, executor: Any, on_start: Callable[[int, Outcome], None] | None
) -> Outcome:
    # With no time at all a run only checks its start. That is the answer if nothing else arrives.
    outcomes: dict[int, Outcome] = {}
    failures: dict[int, Exception] = {}
    try:
        outcomes[0] = job(0, Clock(0.0))
        if outcomes[0].status is Status.INFEASIBLE:
            return outcomes[0]
    except DivergenceError as error:
        failures[0] = error
    stopped: Status | None = None
    starts, finished = job.settings.starts, 0
    with (
        progress_bar("starts", starts) as advance,
        Workers(job, clock, executor, job.settings.threads, job.witness) as workers,
    ):
        try:
            for index, result in workers.as_completed(range(starts)):
                advance()
                if isinstance(result, Exception):
                    _skip_or_raise(index, result)
                    failures[index] = result
                    continue
                outcomes[index], finished = result, finished + 1
                if on_start:
                    on_start(index, result)
                if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                    stopped = result.status
        except Stop as stop:
            stopped = stop.status
    if failures and not (finished or (stopped and outcomes)):
        raise failures[min(failures)]
    best = best_of([outcomes[index] for index in sorted(outcomes)])
    if stopped and clock.is_over:  # a worker that was told to stop does not know why
        stopped = Status.INTERRUPTED if clock.interrupted else Status.TIME_LIMIT
    return replace(best, status=stopped or best.status)


def _skip_or_raise(index: int, error: Exception) -> None:
    if isinstance(error, DivergenceError):
        logger.info("Start %d is skipped. %s", index, error)
    elif isinstance(error, CrossCheckError | MemoryLimitError | ModelError):
        raise error
    else:
        logger.warning("Start %d failed and is skipped: %r", index, error)


def best_of(outcomes: list[Outcome]) -> Outcome:
    return replace(
        min(outcomes, key=lambda outcome: outcome.iterate.rank if outcome.iterate else (np.inf,)),
        evaluations=sum(outcome.evaluations for outcome in outcomes),
        subproblems=sum(outcome.subproblems for outcome in outcomes),
        methods=MethodRecord.joined(record for o in outcomes for record in o.methods),
        bound=max((o.bound for o in outcomes if o.bound is not None), default=None),
        relaxed=min((o.relaxed for o in outcomes if o.relaxed is not None), default=None),
    )

"""What a run is told, and what it answers."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from ..problem.iterate import Iterate
from ..runtime.clock import Clock
from ..runtime.status import Status
from ..subproblem import Backend

BUDGET = 1.5e10  # the work of a method whose share is 1, for each unit of effort
WORK_PER_GAIN = 1e12  # a search may work about a second for each 0.1% of J that it might gain
FAIR_GAP = 0.03  # about what the bound of a model with many stores loses; a wider gap is suspect


@dataclass(frozen=True)
class Settings:
    """The options that reach the methods; `solvers.options` declares and describes them.

    `relax` is None where the search decides. `recursion` is whether a linear model may be solved as
    a whole, and `bound` what that has proved before a run begins. `methods` names those that may
    be called, for tests and ablations; None stands for all.
    """

    method: str
    backend: Backend
    radius: float | None
    max_iter: int | None
    refine: bool
    polish: bool
    starts: int
    seed: int
    memory_limit: float
    threads: int | None
    relax: bool | None
    rel_gap: float | None
    recursion: bool = True
    cross_check: bool = False
    bound: float = -math.inf
    effort: float = 1.0
    methods: frozenset[str] | None = None


class Iteration(NamedTuple):
    """One accepted step. Iteration 0 is the start.

    `move` names the kind of step, `cells` is the size of the grid that it was taken on, and
    `radius` its trust-region radius, if it had one. `time` is in seconds since the run began.
    """

    iteration: int
    move: str
    cells: int
    radius: float | None
    J: float
    F: float
    TV: float
    violation: float
    time: float


@dataclass
class MethodRecord:
    """What one method did in a solve.

    `time` is in seconds, and `improvements` counts the calls that improved the best schedule.
    `declined` says why the method was never called, and is None if it was.
    """

    name: str
    calls: int = 0
    time: float = 0.0
    improvements: int = 0
    declined: str | None = None

    @contextmanager
    def timed(self, clock: Clock) -> Iterator[None]:
        began = clock.elapsed
        try:
            yield
        finally:
            self.time += clock.elapsed - began

    @staticmethod
    def joined(records: Iterable["MethodRecord"]) -> list["MethodRecord"]:
        """One record for each name, with the sums of the figures."""
        by_name: dict[str, MethodRecord] = {}
        for record in records:
            total = by_name.setdefault(
                record.name, MethodRecord(record.name, 0, 0, 0, record.declined)
            )
            total.calls += record.calls
            total.time += record.time
            total.improvements += record.improvements
            total.declined = None if total.calls else total.declined
        return list(by_name.values())


class Progress(NamedTuple):
    """The `method` is at work, and this lower `bound` is proved."""

    method: str
    bound: float
    time: float


def relative_gap(objective: float, bound: float) -> float:
    """As HiGHS has it: relative to the objective."""
    excess = max(0.0, objective - bound)
    return excess / abs(objective) if objective else 0.0 if excess < 1e-9 else math.inf


def is_refuted(bound: float, objective: float, size: float) -> bool:
    """Whether a schedule beats `bound` by more than tolerances explain, at costs of this `size`."""
    return bound - objective > 1e-6 * (abs(objective) + size)


@dataclass
class Outcome:
    """The best iterate of a run, if it has any, and why the run ended.

    `bound` is a lower bound on J, unless the iterate refutes it, and inf if none is feasible.
    `relaxed` is the value of the continuous relaxation. The iterate `is_stationary` unless the
    search ended before a local search from it did.
    """

    iterate: Iterate | None
    status: Status
    history: list[Iteration] = field(default_factory=list)
    evaluations: int = 0
    subproblems: int = 0
    detail: str = ""
    bound: float | None = None
    relaxed: float | None = None
    methods: list[MethodRecord] = field(default_factory=list)
    is_stationary: bool = True

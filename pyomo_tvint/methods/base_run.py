"""The state that the methods of one search share, whatever form the model has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..continuous.highs import Highs
from ..continuous.transcription import Optimum, Transcription
from ..problem.iterate import Iterate
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Status, Stop
from ..runtime.tolerances import CLOSED_GAP
from ..subproblem import Limits
from .board import Board, is_notable
from .meter import Meter
from .mixed_integer import MixedInteger
from .settings import Iteration, MethodRecord, Outcome, Progress, Settings, is_refuted
from .structure.plant import Plant
from .structure.stores import Store, stores_of

Observer = Callable[[Iteration | Progress], None]

_USUAL_SIZE = 10_000  # rows and columns; a larger model gets work in proportion


class BaseRun(ABC):
    """The board, the meter and the history of a search, and a linear model's MILP.

    `Run` adds the evaluation of schedules; `MilpRun` is for a model that is known only as a MILP.
    `resources` holds the threads and workers that a method keeps between its calls.
    """

    is_linear: bool
    is_plain: bool  # the options ask for the published steps alone
    is_alone: bool  # no controls on other grids are held
    evaluations = subproblems = 0
    size = 0  # rows and columns, if the model has equations

    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        meter: Meter,
        random: np.random.Generator,
        observer: Observer | None,
    ) -> None:
        self.settings, self.clock, self.meter, self.random = settings, clock, meter, random
        self.limits = Limits(settings.memory_limit * 1e6, clock.check)
        self.history: list[Iteration] = []
        nothing = Iterate(np.empty(0, np.int64), np.inf, np.inf, np.zeros(0), np.inf, 0.0)
        self.board, self.resources = Board(nothing, bound=settings.bound), ExitStack()
        self._observer, self._method = observer, "start"
        self._detour: str | None = None

    @property
    @abstractmethod
    def transcription(self) -> Transcription: ...

    @property
    @abstractmethod
    def mixed_integer(self) -> MixedInteger: ...

    @property
    @abstractmethod
    def plant(self) -> Plant | None:
        """The linear model as the recursion reads it, if it has one time grid."""

    @abstractmethod
    def point_of(self, iterate: Iterate) -> Floats | None:
        """`iterate` as a point of the MILP, within its bounds."""

    @abstractmethod
    def offer_point(self, point: Floats, move: str) -> None:
        """Offer a point of the MILP that is optimal for its integers, or nearly so."""

    @abstractmethod
    def offer_integers(self, primal: Floats, schedule: Ints, move: str) -> None:
        """Offer the best point with the integers of `primal`, which is a point of the `plant`."""

    @abstractmethod
    def _figures(self, iterate: Iterate) -> tuple[int, float, float]:
        """For the history: the number of cells, the total variation and the worst violation."""

    @cached_property
    def stores(self) -> list[Store]:
        return [] if self.plant is None else stores_of(self.plant, self.mixed_integer.unit)

    @cached_property
    def relaxation_solver(self) -> Highs:
        mixed = self.mixed_integer
        highs = Highs(mixed.program.relaxed(), self.clock, self.transcription.steepness)
        if mixed.is_large:
            highs.prefer_presolve()
        return highs

    @cached_property
    def linear_relaxation(self) -> Optimum:
        found = self.relaxation_solver.solve()
        self.charge(found.work)
        return found

    @property
    def bulk(self) -> float:
        """The factor by which a large model's work exceeds that of a usual one."""
        return max(1.0, self.size / _USUAL_SIZE)

    @property
    def best(self) -> Iterate:
        return self.board.best

    def post(self, **news: Any) -> None:
        self.board = self.board._replace(**news)

    def charge(self, work: float) -> None:
        self.meter.charge(work)

    def check(self) -> None:
        self.meter.check()

    def why_settled(self) -> str | None:
        """A reason for a method that searches near one schedule to defer."""
        return "a search of the whole horizon has succeeded" if self.board.is_explored else None

    def prove(self, bound: float) -> None:
        """Post a lower bound on J, and end the search if that closes the gap."""
        # With other grids held, a bound holds only for their present schedules.
        if self.is_alone and bound > self.board.bound:
            self.post(bound=bound)
            self._check_bound()
            self.announce(self._method)
        self._stop_if_proved()

    def _check_bound(self) -> None:
        """A bound that a schedule has refuted must not end the search. The outcome reports it."""
        best, bound = self.best, self.board.bound
        if best.violation or bound <= best.objective:
            return
        if is_refuted(bound, best.objective, self.transcription.steepness):
            self.post(refuted=max(self.board.refuted, bound), bound=-np.inf)

    def _stop_if_proved(self) -> None:
        if self.board.gap <= max(self.settings.rel_gap or 0.0, CLOSED_GAP):
            raise Stop(Status.CONVERGED)

    def announce(self, method: str) -> None:
        """Tell the observer which method is at work, and the bound."""
        self._method = method
        if self._observer:
            self._observer(Progress(method, self.board.bound, self.clock.elapsed))

    def accept(
        self, iterate: Iterate, move: str, cells: int | None = None, radius: float | None = None
    ) -> Iterate:
        """Record a step to `iterate`, which need not be better than the best."""
        if self._detour:
            return iterate
        if self.settings.max_iter is not None and len(self.history) > self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        self._remember(iterate)
        all_cells, variation, violation = self._figures(iterate)
        record = Iteration(
            iteration=len(self.history),
            move=move,
            cells=cells or all_cells,
            radius=radius,
            J=iterate.objective,
            F=iterate.smooth,
            TV=variation,
            violation=violation,
            time=self.clock.elapsed,
        )
        self.history.append(record)
        if self._observer:
            self._observer(record)
        self._stop_if_proved()
        return iterate

    @contextmanager
    def off_the_record(self, move: str) -> Iterator[None]:
        """The steps within the block enter the history as one `move`, and only if they gain."""
        before, self._detour = self.best, move
        try:
            yield
        finally:
            self._detour = None
            if self.best is not before:
                self.accept(self.best, move)

    def offer(self, iterate: Iterate, move: str) -> None:
        """Accept `iterate` if it is the best so far."""
        if iterate.objective < np.inf and (iterate is self.best or iterate.rank < self.best.rank):
            self.accept(iterate, move)

    def outcome(self, status: Status, detail: str, methods: list[MethodRecord]) -> Outcome:
        board, claimed = self.board, max(self.board.bound, self.board.refuted)
        return Outcome(
            iterate=board.best if board.best.objective < np.inf else None,
            status=status,
            history=self.history,
            evaluations=self.evaluations,
            subproblems=self.subproblems,
            detail=detail,
            bound=claimed if claimed > -np.inf else None,
            relaxed=board.relaxed,
            methods=methods,
            is_stationary=not board.has_improved_on(board.stationary),
        )

    def _remember(self, iterate: Iterate) -> None:
        if iterate.rank < self.best.rank:
            if is_notable(iterate, self.best):
                self.meter.note_gain()
            self.post(best=iterate)
            self._check_bound()

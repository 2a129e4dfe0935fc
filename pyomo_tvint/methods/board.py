"""What a search knows so far. The methods learn of each other's work through this alone."""

import math
from typing import NamedTuple

from ..problem.iterate import Iterate
from ..runtime.compiled import Floats
from .merit import BARRIER
from .settings import relative_gap

NOTABLE_GAIN = 2e-4  # a relative change in J that a user would see
NOTABLE_SHARE = 0.9  # what is left of a violation or a gap that has fallen notably


class Reference(NamedTuple):
    """A trajectory to search around: a point of the transcription, with multipliers if known."""

    primal: Floats
    dual: Floats | None


class Board(NamedTuple):
    """Immutable: `Run.post` replaces it.

    Attributes
    ----------
    best
        The best iterate. Its J is inf until there is one.
    candidates
        Other iterates that a descent may start from, such as roundings that are nearly feasible.
    stationary
        The latest iterate that a local search has ended at.
    bound, refuted
        A proved lower bound on J, which is inf if nothing is feasible; and the largest bound that
        a schedule has shown to be false.
    relaxed
        The value of the continuous relaxation.
    is_best_on_grid
        Whether Bellman's recursion has compared all schedules of the plant, or of each unit, as
        finely as its grid allows.
    detail
        Why there is no feasible iterate, if that is known.
    is_explored
        Whether a search of the whole horizon has found a feasible schedule.
    """

    best: Iterate
    candidates: tuple[Iterate, ...] = ()
    stationary: Iterate | None = None
    reference: Reference | None = None
    bound: float = -math.inf
    refuted: float = -math.inf
    relaxed: float | None = None
    is_best_on_grid: bool = False
    detail: str = ""
    is_explored: bool = False

    @property
    def gap(self) -> float:
        return math.inf if self.best.violation else relative_gap(self.best.objective, self.bound)

    def has_improved_on(self, earlier: Iterate | None) -> bool:
        """Whether there is a best iterate, and it beats `earlier` by more than rounding."""
        return self.best.objective < math.inf and (earlier is None or beats(self.best, earlier))


def beats(iterate: Iterate, other: Iterate) -> bool:
    """Whether `iterate` is the better by more than rounding."""
    return iterate.rank < other.rank and bool(other.violation or BARRIER.improves(iterate, other))


def is_notable(iterate: Iterate, before: Iterate) -> bool:
    """Whether the gain from `before` to `iterate` is worth more work."""
    if before.violation:
        return iterate.violation < NOTABLE_SHARE * before.violation
    return iterate.objective < before.objective - NOTABLE_GAIN * abs(before.objective)

"""What the scheduler asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

from .base_run import BaseRun
from .run import Run
from .settings import FAIR_GAP

AnyRun = TypeVar("AnyRun", bound=BaseRun)

ONCE = 0  # the `tries` of a method whose second call would only repeat the first

NO_START = "there is no schedule to start from"
PLAIN = "the options ask for the published steps alone"
NOT_LINEAR = "the model is not linear"
NO_EQUATIONS = "the model is known only as a function"
HAS_DECISIONS = "the model has continuous decisions"
ON_GRID = "the recursion on a grid has compared all schedules"
STEPS_SUFFICE = "no constraint binds, and the steps do well on this model"


class Declined(Exception):
    """A call has found that its method cannot work on the model. The argument says why."""


class BaseMethod(ABC, Generic[AnyRun]):
    """A way to improve the schedule or the bound, which keeps its state between calls.

    It hands the schedules that it finds to `Run.offer`, and its bounds to `Run.prove`.

    Attributes
    ----------
    name
        For the log and the statistics.
    resumes
        Whether a call goes on from the one before. If not, even a call that has gained is
        repeated only with more work.
    """

    name: ClassVar[str]
    resumes: ClassVar[bool] = True

    def __init__(self, run: AnyRun) -> None:
        self.run = run

    def share(self) -> float:
        """Its part of the work, as a multiple of the scheduler's budget."""
        return 1.0

    def tries(self) -> float:
        """How many of its calls in a row may gain nothing, at an effort of 1."""
        return 1

    def prospect(self) -> float:
        """The most that it might gain, as a share of J. It rests once that does not pay the work.

        A method that has to run however small the gap is returns inf.
        """
        return self.run.board.gap

    def declines(self) -> str | None:
        """Why it cannot work on this model, or from the present board, at any effort."""
        return None

    def defers(self) -> str | None:
        """Why it is unlikely to gain, and so waits for an effort above 1."""
        return None

    @abstractmethod
    def call(self, gap: float) -> bool | None:
        """Do one piece of work within the meter's limit. It need not close more than this `gap`.

        Return True if a search of the whole horizon has found a feasible schedule.
        """


class Method(BaseMethod[Run], ABC):
    """A method that evaluates schedules."""


class LinearMethod(BaseMethod[BaseRun], ABC):
    """A method that needs only the model's MILP."""

    def declines(self) -> str | None:
        run = self.run
        if not run.is_linear:
            return NOT_LINEAR
        if not run.is_alone:
            return "controls on other grids are held"
        return PLAIN if run.is_plain and run.settings.rel_gap is None else None

    def defers(self) -> str | None:
        """A wide gap suggests that even a search of the whole horizon has missed much."""
        return self.run.why_settled() if self.run.board.gap <= FAIR_GAP else None

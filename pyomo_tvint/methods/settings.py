"""What a run is told, and what it answers."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

from ..compiled import Floats, Ints
from ..subproblem import Backend


@dataclass(frozen=True)
class Settings:
    """The options that reach the methods; `interface.options` declares and describes them."""

    method: str
    backend: Backend
    radius: float | None
    max_iter: int | None
    refine: bool
    polish: bool
    starts: int
    seed: int
    memory_limit: float


class Status(enum.Enum):
    CONVERGED = "No step lowers the objective: the schedule is locally optimal."
    ITERATION_LIMIT = "The iteration limit was reached."
    TIME_LIMIT = "The time limit was reached."
    INTERRUPTED = "The run was interrupted."
    LOCALLY_INFEASIBLE = "No schedule was found that satisfies the constraints."
    INFEASIBLE = "No schedule satisfies the rules."


class Point(NamedTuple):
    """An evaluated schedule.

    `objective` is J = `smooth` + beta * TV. `merit` is J plus the penalty on `constraints` that is
    in force, and is what the methods lower. `violation` is zero for a feasible schedule.
    """

    schedule: Ints
    merit: float
    objective: float
    smooth: float
    constraints: Floats
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible before infeasible, then by J."""
        return self.violation, self.objective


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
class Outcome:
    """The best schedule of a run (None if the rules admit none) and why the run ended."""

    point: Point | None
    status: Status
    history: list[Iteration] = field(default_factory=list)
    evaluations: int = 0
    subproblems: int = 0
    detail: str = ""

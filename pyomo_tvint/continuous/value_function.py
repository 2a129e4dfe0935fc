"""F as a value function: the best that the other variables can do for a given schedule.

The problem is elastic. Every row may be violated at a price per unit, so every schedule has a
value, and multipliers that point toward feasibility. The bounds of the variables always hold.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import DivergenceError
from ..problem.iterate import Iterate
from ..problem.model import LevelCosts, LinearCosts, Model
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Status, Stop
from ..tape.level_costs import SecantCosts
from .cell_problems import CellProblems, Response
from .optimizers import LpOptimizer, NlpOptimizer, Optimizer
from .transcription import Optimum, TerminationStatus, Transcription

Found = TypeVar("Found")

_REMEMBERED = 64  # solutions: polishing comes back to the last few, and each is a warm start
_STIFFENING = 30.0  # the factor by which the prices of violations rise if they prove too low
_MOST_STIFFENINGS = 4  # beyond that the objective drowns in the solvers' tolerances


class _Evaluation(NamedTuple):
    """`penalty` is what the violated rows cost: zero if all are within their tolerances."""

    values: Floats
    optimum: Optimum
    smooth: float
    penalty: float


def _recalled(memory: dict[bytes, Found], values: Floats, find: Callable[[Floats], Found]) -> Found:
    """``find(values)``, unless it is among the latest."""
    key = values.tobytes()
    memory[key] = found = memory.pop(key, None) or find(values)
    if len(memory) > _REMEMBERED:
        del memory[next(iter(memory))]
    return found


def _moved(found: Optimum, primal: Floats) -> Optimum:
    """A solver's answer with another point, whose elastic variables are zero."""
    size = len(primal if found.primal is None else found.primal)
    return found._replace(
        termination=TerminationStatus.OPTIMAL, primal=np.pad(primal, (0, size - len(primal)))
    )


class ValueFunction(Model):
    """A `Model` whose one constraint is the elastic penalty.

    `columns` are those of its controls, by cell. `frozen` is the same model as a simulation, with
    the decisions held at given values.
    """

    constraint_families: Ints = np.zeros(1, np.int64)
    has_decisions = True

    def __init__(
        self,
        model: Transcription,
        columns: Ints,
        cells: CellProblems | None,
        secants: SecantCosts,
        frozen: Model,
    ) -> None:
        self._model, self._columns, self._secants, self._frozen = model, columns, secants, frozen
        # Rows that read only controls are checked before an NLP is solved. An LP is cheap enough.
        self.has_cell_constraints = frozen.has_cell_constraints and not model.is_linear
        self.precision = (LpOptimizer if model.is_linear else NlpOptimizer).precision
        self.cells = cells
        self.begin(Clock())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None, "_known": {}, "_responses": {}, "_clock": None}

    def begin(self, clock: Clock) -> None:
        self._clock, self.work, self.spent = clock, float(len(self._model.tape.code)), 0.0
        self._solver: Optimizer | None = None
        self._known: dict[bytes, _Evaluation] = {}
        self._stiffness, self._infeasible, self._solves = 1.0, 0, 0
        self._guess = self._model.guess
        self._failure: Optimum | None = None
        self._responses: dict[bytes, list[Response]] = {}

    def start_from(self, primal: Floats) -> None:
        self._guess = primal
        self._known.clear()
        self._responses.clear()

    def release(self) -> None:
        if isinstance(self._solver, LpOptimizer):
            self._solver.release()

    def adopt(self, primal: Floats) -> None:
        """Optimize from a point that a search has found, and keep the point if it is better.

        IPOPT can fail on a kink, or leave the valley of a model that is not convex. Once it has
        failed, feasible points are taken as they are.
        """
        values = primal[self._columns]
        rivals, found = [], self._failure
        if found is None or self._judged(values, _moved(found, primal)).penalty:
            found = self._optimum(primal, self._stiffness, None)
            rivals.append(self._judged(values, found))
            self._failure = None if found.termination is TerminationStatus.OPTIMAL else found
        rivals.append(self._judged(values, _moved(found, primal)))
        if known := self._known.pop(values.tobytes(), None):
            rivals.append(known)
        best = min(
            rivals, key=lambda rival: (not rival.smooth < np.inf, rival.penalty, rival.smooth)
        )
        self._responses.pop(values.tobytes(), None)
        _recalled(self._known, values, lambda _: best)

    def evaluate(self, batch: Floats) -> tuple[Floats, Floats]:
        found = [self._evaluation(values) for values in batch]
        penalties = np.array([evaluation.penalty for evaluation in found])
        return np.array([evaluation.smooth for evaluation in found]), penalties.reshape(-1, 1)

    def solution(self, values: Floats) -> tuple[Floats | None, Floats | None]:
        primal, dual = self._evaluation(values).optimum[1:3]
        if primal is None or dual is None:
            return None, None
        model = self._model
        return self._snapped(primal), dual[: len(model.row_lower) + len(model.lower)]

    def worst_violation(self, iterate: Iterate) -> float:
        if not iterate.violation or iterate.primal is None:
            return 0.0
        return float(self._model.excess(self._model.rows_at(iterate.primal)).max())

    def _snapped(self, primal: Floats) -> Floats:
        """The model's own columns, free of the solver's rounding errors."""
        model = self._model
        primal = primal[: len(model.lower)].clip(model.lower, model.upper)
        return np.where(model.is_integer, np.rint(primal), primal)

    def _evaluation(self, values: Floats) -> _Evaluation:
        return _recalled(self._known, values, self._optimize)

    def _optimize(self, values: Floats) -> _Evaluation:
        if self.has_cell_constraints and self._violates_cells(values):
            nothing = Optimum(TerminationStatus.INFEASIBLE, None, None, np.inf, 0)
            return _Evaluation(values, nothing, np.inf, 0)
        evaluation = self._solve(values, self._stiffness)
        is_unbounded = evaluation.optimum.termination is TerminationStatus.UNBOUNDED
        self._infeasible += evaluation.penalty > 0
        # Prices below the multipliers make a feasible schedule look infeasible, or even unbounded.
        is_due = evaluation.penalty > 0 and self._infeasible.bit_count() == 1
        while (is_due or is_unbounded) and self._stiffness < _STIFFENING**_MOST_STIFFENINGS:
            stiffer = self._solve(values, _STIFFENING * self._stiffness)
            has_helped = stiffer.smooth < np.inf and stiffer.penalty < 0.9 * evaluation.penalty
            if not (is_unbounded or has_helped):
                break
            evaluation, self._stiffness = stiffer, _STIFFENING * self._stiffness
            is_due = stiffer.penalty > 0
            is_unbounded = stiffer.optimum.termination is TerminationStatus.UNBOUNDED
        if is_unbounded:
            raise self._unbounded(evaluation.optimum)
        return evaluation

    def _solve(self, values: Floats, stiffness: float) -> _Evaluation:
        model = self._model
        solved = [known for known in self._known.values() if known.smooth < np.inf]
        near = min(solved, key=lambda known: np.abs(known.values - values).sum(), default=None)
        start = None if near is None else near.optimum.primal
        guess = (self._guess if start is None else start[: len(model.lower)]).copy()
        guess[self._columns] = values
        return self._judged(values, self._optimum(guess, stiffness, near and near.optimum))

    def _optimum(self, guess: Floats, stiffness: float, near: Optimum | None) -> Optimum:
        if self._solver is None:
            kind = LpOptimizer if self._model.is_linear else NlpOptimizer
            self._solver = kind(self._model, self._clock)
        found = self._solver.solve(guess, stiffness, near)
        self._solves += 1
        self.spent += found.work
        self.work += (found.work - self.work) / min(self._solves, _REMEMBERED)
        return found

    def _judged(self, values: Floats, found: Optimum) -> _Evaluation:
        model = self._model
        if found.termination is not TerminationStatus.OPTIMAL or found.primal is None:
            return _Evaluation(values, found, np.inf, 0.0)
        rows = model.rows_at(self._snapped(found.primal))
        excess = model.excess(rows)
        is_violated = np.any(excess > model.tolerance) and np.any(
            excess > model.tolerance + model.rounding_at(self._snapped(found.primal))
        )
        penalty = float(excess @ model.prices) if is_violated else 0.0
        return _Evaluation(values, found, float(rows[-1]), penalty)

    def _unbounded(self, found: Optimum) -> Stop:
        assert found.primal is not None
        model, direction = self._model, np.abs(found.primal[: len(self._model.lower)])
        slopes = np.abs(model.jacobian(model.guess)[-1].toarray().ravel())
        name = model.names.column(
            int(np.argmax(direction / model.sizes * np.where(slopes > 0, 1.0, 1e-6)))
        )
        return Stop(
            Status.UNBOUNDED,
            f"It improves without end along {name}. Bound that variable, or add the equation or "
            "the initial condition that is missing.",
        )

    def level_costs(self, values: Floats, weights: Floats | None) -> LevelCosts:
        """The costs follow from the multipliers, which include the penalty; `weights` is unused."""
        model, (primal, dual) = self._model, self.solution(values)
        if primal is None or dual is None:
            raise DivergenceError(self.explain_failure(values))
        multipliers = dual[: len(model.row_lower)]
        if self.cells is not None:
            return self.cells.level_costs(primal, multipliers, self.responses(values))
        slots = model.slots_at(primal)
        adjoint = model.adjoint(slots, multipliers)
        if self._secants.is_affine:
            return LinearCosts(values, adjoint[self._columns + 1])
        return self._secants.level_costs(slots, adjoint, model.handle)

    def responses(self, values: Floats) -> list[Response]:
        """The optima of the cell problems, at the multipliers of `values`."""
        return _recalled(self._responses, values, self._respond)

    def _respond(self, values: Floats) -> list[Response]:
        primal, dual = self.solution(values)
        assert self.cells is not None and primal is not None and dual is not None
        return self.cells.respond(primal, dual[: len(self._model.row_lower)], self.solve_cells)

    def solve_cells(self, cells: Transcription, guess: Floats, slopes: Floats) -> Floats | None:
        found = NlpOptimizer(self._model, self._clock).nlp.solve(
            cells, self._clock, guess, cells.prices, None, slopes
        )
        self.spent += found.work
        is_solved = found.termination is TerminationStatus.OPTIMAL
        return found.primal[: len(guess)] if is_solved and found.primal is not None else None

    def cell_violation(self, values: Floats, columns: slice | Ints, modes: Floats) -> Floats:
        return self._frozen.cell_violation(values, columns, modes)

    def _violates_cells(self, values: Floats) -> bool:
        return bool(self._frozen.cell_violation(values, slice(0), np.empty((1, 0))).any())

    def explain_failure(self, values: Floats) -> str:
        model = self._model
        guess = model.guess
        guess[self._columns] = values
        undefined = np.flatnonzero(~np.isfinite(model.rows_at(guess)))
        if len(undefined):
            return (
                f"{model.names.row(int(undefined[0]))} is NaN or infinite at the start. Give its "
                "variables initial values, and bounds, at which it is defined."
            )
        primal = self._solve(values, self._stiffness).optimum.primal
        excess = model.excess(model.rows_at(guess if primal is None else self._snapped(primal)))
        worst = int(np.argmax(np.append(np.nan_to_num(excess * model.prices, nan=np.inf), 0.0)))
        return (
            f"{'HiGHS' if model.is_linear else 'IPOPT'} failed on the continuous decisions, and "
            f"ended furthest off in {model.names.row(worst)}. Bring the variables to similar "
            "sizes, bound them, give them initial values, and avoid kinks such as abs."
        )

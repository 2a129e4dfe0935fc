"""The elastic problem at given controls: an LP for HiGHS, or an NLP for IPOPT."""

from typing import Protocol

import numpy as np

from ..errors import ModelError
from ..runtime.clock import Clock
from ..runtime.compiled import Bools, Floats
from ..runtime.tolerances import FEASIBILITY
from .conflict import describe_widest
from .highs import Effort, Highs
from .linear_program import LinearProgram
from .transcription import Optimum, TerminationStatus, Transcription

_INTEGRALITY = 1e-6  # HiGHS's own
_LARGEST_ENTRY = 1e12  # times the size of its row, which is then lost in rounding
# For the discrete decisions beside the controls: about the root node of a small model.
_COMPLETION = Effort(gap=1e-4, work=3e9, stall_limit=3e8)


class Optimizer(Protocol):
    precision: float

    def solve(self, guess: Floats, stiffness: float, near: Optimum | None) -> Optimum:
        """At the controls in `guess`, with `stiffness` times the model's prices."""


class LpOptimizer:
    precision = FEASIBILITY

    def __init__(self, model: Transcription, clock: Clock) -> None:
        self._model, self._clock, self._stiffness = model, clock, 1.0
        self._hard = hard = LinearProgram.of(model)
        if hard.scaled_entries().max(initial=0.0) >= _LARGEST_ENTRY:
            raise ModelError(describe_widest(model, hard))
        self._program = hard.elastic(model.prices)
        self._elastic = np.arange(len(hard.cost), len(self._program.cost))
        self._integers = np.flatnonzero(hard.is_integer)
        self._highs: Highs | None = None
        self._is_released = False

    def release(self) -> None:
        """Free the elastic LP. It is built again only if the LP without slacks has no optimum."""
        self._highs, self._stiffness, self._is_released = None, 1.0, True

    def solve(self, guess: Floats, stiffness: float, near: Optimum | None) -> Optimum:
        """Without `near`, the integer decisions of `guess` are tried too."""
        found = self._without_slacks(guess) if self._is_released and near is None else None
        if found is None or found.termination is not TerminationStatus.OPTIMAL:
            found = self._with_slacks(guess, stiffness, near)
        if found.dual is None:
            return found
        extra_rows = np.s_[len(self._model.row_lower) : len(self._program.row_lower)]
        return found._replace(dual=np.delete(found.dual, extra_rows))

    def _without_slacks(self, guess: Floats) -> Optimum:
        """With the controls and the integers of `guess`, presolve leaves a much smaller LP."""
        hard, is_held = self._hard, self._hard.is_integer.copy()
        is_held[: self._model.controls] = True
        if len(guess) < len(is_held):  # the binaries of special ordered sets are not known
            return Optimum(TerminationStatus.UNFINISHED, None, None, np.inf, 0.0)
        held = guess[: len(is_held)].round()  # a point of the MILP has further columns
        lower, upper = np.where(is_held, held, (hard.lower, hard.upper))
        highs = Highs(
            hard._replace(lower=lower, upper=upper).relaxed(), self._clock, self._model.steepness
        )
        highs.prefer_presolve()
        return highs.solve()

    def _with_slacks(self, guess: Floats, stiffness: float, near: Optimum | None) -> Optimum:
        program, integers, self._is_released = self._program, self._integers, False
        self._highs = highs = self._highs or Highs(
            program.relaxed(), self._clock, self._model.steepness
        )
        controls = np.arange(self._model.controls)
        highs.set_bounds(controls, guess[controls], guess[controls])
        if stiffness != self._stiffness:
            highs.set_costs(self._elastic, stiffness * program.cost[self._elastic])
            self._stiffness = stiffness
        found = highs.solve()
        is_solved = found.termination is TerminationStatus.OPTIMAL
        if is_solved and found.primal is not None and _is_fractional(found.primal[integers]).any():
            mixed = self._with_integers(found.primal, None if near else guess)
            chosen = np.rint((found.primal if mixed.primal is None else mixed.primal)[integers])
            highs.set_bounds(integers, chosen, chosen)
            fixed = highs.solve()
            highs.set_bounds(integers, program.lower[integers], program.upper[integers])
            found = fixed._replace(work=found.work + mixed.work + fixed.work)
        return found

    def _with_integers(self, relaxed: Floats, guess: Floats | None) -> Optimum:
        """Branch on the fractional columns alone, as RENS does, and on all if that fails."""
        assert self._program.scales, "a model's program has them"
        if (relaxed / self._program.scales[1])[self._elastic].max(initial=0.0) > _INTEGRALITY:
            return Optimum(TerminationStatus.INFEASIBLE, None, None, np.inf, 0.0)
        tried = [self._branch(relaxed, kept) for kept in (relaxed, guess) if kept is not None]
        if all(found.primal is None for found in tried):
            tried.append(self._branch(relaxed, relaxed[:0]))
        best = min(tried, key=lambda found: found.objective)
        return best._replace(work=sum(found.work for found in tried))

    def _branch(self, relaxed: Floats, kept: Floats) -> Optimum:
        """Solve the MILP at the controls of `relaxed`, fixing what is integer in `kept`."""
        lower, upper = self._hard.lower.copy(), self._hard.upper.copy()
        controls = self._model.controls
        lower[:controls] = upper[:controls] = relaxed[:controls]
        integral = self._integers[self._integers < len(kept)]
        integral = integral[~_is_fractional(kept[integral])]
        lower[integral] = upper[integral] = np.rint(kept[integral])
        program = self._hard._replace(lower=lower, upper=upper)
        return Highs(program, self._clock, self._model.steepness).branch(_COMPLETION)


def _is_fractional(values: Floats) -> Bools:
    return np.abs(values - np.rint(values)) > _INTEGRALITY


class NlpOptimizer:
    precision = 1e-6

    def __init__(self, model: Transcription, clock: Clock) -> None:
        from .ipopt import ElasticNlp

        self._model, self._clock = model, clock
        self.nlp = model.keep("elastic", lambda: ElasticNlp(model))

    def solve(self, guess: Floats, stiffness: float, near: Optimum | None) -> Optimum:
        model = self._model
        found = self.nlp.solve(model, self._clock, guess, stiffness * model.prices, near)
        if found.termination is TerminationStatus.OPTIMAL or near is None:
            return found
        again = self.nlp.solve(model, self._clock, guess, stiffness * model.prices)
        return again._replace(work=found.work + again.work)

"""The method for periodic operation, where the first state and perhaps the period are decisions.

A beam starts from a fixed first state, and pays for ending away from it. Shooting then closes the
cycle of many of its schedules, and the NLP sees only the best of those.
"""

from functools import cached_property

import numpy as np

from ...continuous.value_function import ValueFunction
from ..board import Reference, beats
from ..groups import Group
from ..method import NO_EQUATIONS, Declined, Method
from ..settings import BUDGET
from .beam import run_beam
from .costates import with_proximal_term
from .group_model import group_model_of, widest
from .shooting import Shooting, Shot
from .slacks import Slacks, slacks_of

_TRIES = 10  # beams in a row without a gain; together they take half of the budget
_OTHER_PERIOD = 0.5  # the share of beams that draw the period, since whole cells may suit another
_OTHER_START = 0.3  # the share that start from any shot of the beam before, and not from its best
_SHOTS = 80  # of a beam's schedules, whose cycles are closed
# Each beam draws these anew: the proximal weight as a share of the relaxation's value, and the
# price of missing the first state as a multiple of its multiplier.
_PROXIMAL_WEIGHTS, _PRICES = (1e-4, 1e-3), (1.0, 6.0)


class Cycles(Method):
    """Each call is one beam for each group of controls."""

    name = "cycles"
    _start: Shot | None = None  # whose first state the next beam takes

    @cached_property
    def _slacks(self) -> Slacks:
        return slacks_of(self.run.equations)

    @cached_property
    def _shooting(self) -> Shooting | None:
        return Shooting.of(self.run.equations, self._slacks)

    def tries(self) -> float:
        return _TRIES

    def declines(self) -> str | None:
        run = self.run
        if not run.has_equations:
            return NO_EQUATIONS
        if run.is_linear or not run.has_decisions or self._shooting is None:
            return "the model is no nonlinear cycle whose cells are free of decisions"
        is_priced = run.board.reference is not None and run.board.reference.dual is not None
        return None if is_priced else "there is no relaxed trajectory to search around"

    def call(self, gap: float) -> bool:
        run, shooting = self.run, self._shooting
        assert shooting is not None
        for group in run.groups:
            shots = self._shots(group, shooting)
            run.charge(shooting.work)
            shooting.work = 0.0
            self._start = min(shots, key=lambda shot: (shot.excess, shot.objective), default=None)
            if shots and run.random.random() < _OTHER_START:
                self._start = shots[run.random.integers(len(shots))]
            # The best shot may break a limit by so little that the NLP mends it.
            for _ in range(2):
                least = np.inf if run.best.violation else run.best.objective
                if shots := [shot for shot in shots if shot.objective < least]:
                    shots.sort(key=lambda shot: (shot.excess, shot.objective))
                    self._judge(shots.pop(0))
        return not run.best.violation

    def _shots(self, group: Group, shooting: Shooting) -> list[Shot]:
        """Run one beam, and close the cycles of its best schedules and of some further down."""
        run, problem, reference = self.run, self.run.equations, self.run.board.reference
        assert reference is not None and reference.dual is not None
        primal, unknowns = reference.primal.copy(), shooting.unknowns
        if self._start is not None:
            primal[unknowns] = self._start.primal[unknowns]
        if self._start is not None and run.random.random() < _OTHER_PERIOD:
            lower, upper = problem.transcription.lower, problem.transcription.upper
            spans = problem.causal.free[np.isinf(problem.times.order[problem.causal.free])]
            spans = spans[np.isfinite(upper - lower)[spans]]
            primal[spans] = run.random.uniform(lower[spans], upper[spans])
        proximal, price = np.exp(run.random.uniform(*np.log([_PROXIMAL_WEIGHTS, _PRICES]).T))
        prices = price * np.abs(reference.dual[problem.causal.origins])
        slacks = self._slacks._replace(
            prices=np.where(shooting.is_target, prices, self._slacks.prices)
        )
        own = group_model_of(run, group, slacks, Reference(primal, reference.dual))
        if own is None:
            raise Declined("the model has no small state, or no stages in time")
        work = BUDGET / 2 / _TRIES / len(run.groups)
        width = int(np.clip(work / own.label_work, 1, widest(run, group)))
        weight = proximal * abs(problem.transcription.rows_at(reference.primal)[-1])
        model = with_proximal_term(own.model, problem.transcription.families, weight)
        cost, violation, priced, path = run_beam(model, own.implicit, width, 0.6, run.check)
        run.charge(width * own.label_work)
        order = np.lexsort((cost + priced, violation))
        ranks = np.unique(np.geomspace(1, len(order) / 2 + 1, _SHOTS).astype(int) - 1)
        schedules = [group.with_path(own.schedule, path(k)) for k in order[ranks[: len(order)]]]
        primal[slacks.columns] = problem.transcription.lower[slacks.columns]
        return shooting.shots(schedules, primal)

    def _judge(self, shot: Shot) -> None:
        run, before = self.run, self.run.best
        assert isinstance(run.problem.model, ValueFunction)
        run.problem.model.adopt(shot.primal)
        if beats(iterate := run.evaluate(shot.schedule), before):
            run.accept(iterate, self.name)

"""The method of multipliers, with the descent and the polishing as its inner solver."""

import numpy as np

from ..simulation.simulator import Simulator
from .board import Reference
from .merit import AugmentedLagrangian
from .method import HAS_DECISIONS, NO_EQUATIONS, Method
from .polishing.polish import ROUGH_EVALUATIONS, polish
from .relaxation.relax_and_round import avoids_relaxation
from .run import Run
from .steps.descent import descend_coarse_to_fine

_MAX_ROUNDS = 30  # by then the weight has grown by 1e12, and the objective no longer counts
_FEASIBLE_ROUNDS = 3  # later ones circle among the same few schedules
_WEIGHT_GROWTH = 2.5  # gentler than the textbook's 10, at which integer steps overshoot


class Multipliers(Method):
    """Minimizes an augmented Lagrangian, and updates the multipliers after each descent.

    If it `replaces_relaxation`, it runs only where that is avoided, and its multipliers guide the
    beam instead.
    """

    name = "multipliers"
    resumes = False

    def __init__(self, run: Run, replaces_relaxation: bool = False) -> None:
        super().__init__(run)
        self._replaces_relaxation = replaces_relaxation

    def declines(self) -> str | None:
        run = self.run
        if run.has_decisions:
            return HAS_DECISIONS
        if not run.is_binding:
            return "no constraint binds"
        if not run.has_equations:
            return NO_EQUATIONS
        if self._replaces_relaxation and (run.board.reference or not avoids_relaxation(run)):
            return "the relaxation gives the multipliers"
        return None

    def defers(self) -> str | None:
        run = self.run
        if run.is_linear and not run.is_plain:
            return "HiGHS sees the constraints of a linear model better"
        if self._replaces_relaxation or run.board.relaxed is not None or run.best.violation:
            return run.why_settled()
        return "there are no new multipliers"

    def call(self, gap: float) -> None:
        _minimize(self.run)


def _minimize(run: Run) -> None:
    problem, scale, best = run.equations, run.scale, run.best
    reference, candidates = run.board.reference, run.board.candidates
    iterate = (
        min([best, *candidates], key=run.exact_penalty)
        if reference or not candidates
        else candidates[0]
    )
    if iterate.objective == np.inf:
        return
    to_beat = np.inf if best.violation else best.objective
    excess = np.maximum(iterate.constraints, 0.0) / scale
    largest_jump = max(float(r.jump[np.isfinite(r.jump)].max()) for r in problem.switching)
    size = max(run.spread, largest_jump) or abs(iterate.objective) or 1.0
    model = problem.model
    assert isinstance(model, Simulator)
    known = (
        0 * excess
        if reference is None or reference.dual is None
        else model.multipliers(reference.dual) * scale
    )
    merit = AugmentedLagrangian(known, size / max(float(excess @ excess), 1e-4), scale)
    feasible_rounds = 0
    with run.meter.limited(run.meter.left, run.meter.stall_limit):
        for _ in range(_MAX_ROUNDS):
            before = iterate
            iterate = polish(
                run, merit, descend_coarse_to_fine(run, merit, before), ROUGH_EVALUATIONS
            )
            feasible_rounds += iterate.violation == 0
            if feasible_rounds == _FEASIBLE_ROUNDS or iterate.objective >= to_beat:
                break
            growth = _WEIGHT_GROWTH if iterate.violation > before.violation / 4 else 1.0
            merit = AugmentedLagrangian(merit.estimates(iterate), merit.weight * growth, scale)
    if reference is None:
        size = len(problem.transcription.row_lower) + len(problem.transcription.lower)
        dual = model.dual(merit.weights(iterate), size)
        run.post(reference=Reference(problem.primal(iterate), dual))

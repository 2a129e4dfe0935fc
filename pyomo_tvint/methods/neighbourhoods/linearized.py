"""Sequential mixed-integer linear programming: trust-region steps that see the constraints.

The Bellman subproblem knows the constraints only by their multipliers. Where they decide the
schedule, HiGHS takes steps on the linearized model instead (Exler and Schittkowski, 2007).
"""

import numpy as np
from scipy import sparse

from ...continuous.highs import Effort, Highs
from ...continuous.hull import with_hull
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Transcription
from ...continuous.value_function import ValueFunction
from ...problem.iterate import Iterate
from ...runtime.compiled import Floats
from ..method import NO_EQUATIONS, Method
from ..mixed_integer import LARGE_MILP, MixedInteger
from ..run import Run

# A step need not be optimal, as the next one goes on from it.
_STEP = Effort(gap=1e-3, work=2e9, stall_limit=5e8)
_CORRECTIONS = 2  # a step that ends just outside a curved constraint is linearized anew there


class Linearization(Method):
    """The radius counts the cells that may change. It halves after a step that does not pay."""

    name = "linearization"
    resumes = False

    def share(self) -> float:
        return 0.75

    def declines(self) -> str | None:
        run = self.run
        if not run.has_equations or run.equations.transcription.callbacks:
            return NO_EQUATIONS
        if run.is_linear:
            return "the model is linear"
        if not run.is_binding or run.best.objective == np.inf:
            return "no constraint binds"
        if run.board.reference is None and not run.has_decisions:
            return "the options exclude relaxations"
        return "the model is too large" if run.equations.binaries > LARGE_MILP else None

    def defers(self) -> str | None:
        is_needed = self.run.best.violation or self.run.equations.has_cell_problems
        return self.run.why_settled() if is_needed else "the steps see the constraints well enough"

    def call(self, gap: float) -> None:
        run, iterate = self.run, self.run.best
        radius, reach = iterate.schedule.size, 1.0
        while radius >= 1:
            trial, moved = _corrected_step(run, iterate, radius, reach)
            if trial and _is_better(run, trial, iterate):
                iterate = run.accept(trial, "linearization")
            else:
                radius, reach = moved // 2, reach / 2


def _is_better(run: Run, trial: Iterate, iterate: Iterate) -> bool:
    if iterate.violation:
        return trial.rank < iterate.rank
    return not trial.violation and run.exact_penalty.improves(trial, iterate)


def _corrected_step(
    run: Run, iterate: Iterate, radius: int, reach: float
) -> tuple[Iterate | None, int]:
    """Also return in how many cells the first step changed a level."""
    trial = _step(run, iterate, radius, reach)
    if trial is None:
        return None, 0
    moved = int(np.count_nonzero(trial.schedule != iterate.schedule))
    to_beat = np.inf if iterate.violation else iterate.objective
    for correction in range(_CORRECTIONS):
        if trial.violation and trial.objective < to_beat:
            corrected = _step(run, trial, max(4, moved >> (correction + 1)), reach)
            trial = min(trial, corrected or trial, key=run.exact_penalty)
    return trial, moved


def _step(run: Run, iterate: Iterate, radius: int, reach: float) -> Iterate | None:
    problem = run.equations
    transcription = run.equations.transcription
    primal = run.equations.primal(iterate)
    linear = LinearProgram.of(transcription, primal)
    span = _spans(transcription, primal)
    is_open = np.isinf(transcription.upper - transcription.lower)
    linear = linear._replace(
        lower=np.where(
            is_open, np.maximum(transcription.lower, primal - span), transcription.lower
        ),
        upper=np.where(
            is_open, np.minimum(transcription.upper, primal + span), transcription.upper
        ),
    )
    mixed = MixedInteger.of(linear, [problem])
    program, (chosen,), model = mixed.program, mixed.chosen, problem.model
    if (
        isinstance(model, ValueFunction)
        and model.cells is not None
        and not (model.cells.is_joint and len(chosen) > 1)
    ):
        responses = model.responses(problem.values(iterate.schedule))
        reaches = np.where(model.cells.part_of_column >= 0, reach, 1.0) * span
        program = with_hull(program, model.cells, primal, responses, chosen, reaches)
    kept = np.flatnonzero(mixed.start([iterate.schedule], None) == 1)
    staying = sparse.csr_matrix((np.ones(len(kept)), kept, [0, len(kept)]), (1, len(program.cost)))
    program = program.with_rows(staying, np.array([len(kept) - radius]), np.array([np.inf]))
    if iterate.violation:
        program = program.elastic(transcription.prices)
    found = Highs(program, run.clock, transcription.steepness).branch(_STEP)
    run.charge(found.work)
    return None if found.primal is None else run.evaluate_repaired(mixed.schedules(found.primal)[0])


def _spans(transcription: Transcription, primal: Floats) -> Floats:
    """How far a linearization may take each column: over its range, or by its family's size."""
    largest = np.zeros(transcription.families.max() + 1)
    np.maximum.at(largest, transcription.families, np.abs(primal))
    return np.minimum(
        transcription.upper - transcription.lower,
        np.maximum(2 * largest[transcription.families], transcription.sizes),
    )

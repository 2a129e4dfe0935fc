"""One run from one start: how the methods fit together."""

import numpy as np

from ..compiled import Floats, Ints
from ..errors import DivergenceError
from .annealing import anneal
from .beam import beam_search
from .clock import Stop
from .descent import descend, descend_coarse_to_fine
from .groups import Group, plan_groups
from .penalties import AugmentedLagrangian, Barrier
from .polishing import polish
from .run import Run, improves
from .settings import Outcome, Point, Status
from .starts import random_schedule, repair

_ROUND_EVALUATIONS = 100
_MAX_ROUNDS = 30
_FEASIBLE_ROUNDS = 3
_WEIGHT_GROWTH = 2.5


def solve_from(run: Run, schedule: Ints) -> Outcome:
    """Run the method from `schedule`, and return the best point however the run ends."""
    problem = run.problem
    try:
        groups = plan_groups(problem, schedule)
        # Even with no time left there must be a schedule to return, so the clock is not asked.
        schedule = repair(problem, groups, schedule, run.limits._replace(check=lambda: None))
        spread = _calibrate(run) if problem.is_constrained else 0.0
        point = run.measure(schedule)
        if point.merit == np.inf:
            raise DivergenceError(problem.model.explain_failure(problem.values(schedule)))
        # The constraints wait until they are broken, so that those that never bind cost nothing.
        point = descend_coarse_to_fine(run, groups, run.accept(point, "start"))
        if point.violation == 0:
            point = _explore(run, groups, point, constrained=False)
        if point.violation > 0:
            _enforce_constraints(run, groups, point, spread)
    except Stop as stop:
        return run.outcome(stop.status, stop.detail)
    except KeyboardInterrupt:
        if run.best is None:
            raise
        run.clock.interrupted = True
        return run.outcome(Status.INTERRUPTED)
    assert run.best is not None
    return run.outcome(Status.LOCALLY_INFEASIBLE if run.best.violation else Status.CONVERGED)


def _explore(run: Run, groups: list[Group], point: Point, constrained: bool) -> Point:
    """Polish, then anneal, and polish again if that found something."""
    if not run.settings.polish:
        return point
    if point.merit < np.inf:
        point = polish(run, groups, point)
    found = anneal(run, point, constrained)
    if found.merit < np.inf and (point.merit == np.inf or improves(found, point)):
        return polish(run, groups, descend(run, groups, run.accept(found, "annealing")))
    return point


def _calibrate(run: Run) -> float:
    """Scale each family of constraints by how far the controls move it; return that for F."""
    problem = run.problem
    cells, sizes = problem.grid.cells, [len(control.levels) for control in problem.controls]
    random = np.random.default_rng(0)  # the same scale for every start, so that they compare
    samples = [np.zeros((cells, len(sizes)), int), np.tile(np.array(sizes) - 1, (cells, 1))]
    samples += [random_schedule(cells, sizes, random, switches) for switches in (2, 8, 32)]
    smooth, constraints = problem.model.evaluate(problem.values(np.array(samples)))
    smooth, constraints = smooth[smooth < np.inf], constraints[smooth < np.inf]
    if len(smooth) < 2:
        return 0.0
    families = problem.model.constraint_families
    ranges = np.zeros(families.max() + 1)
    np.maximum.at(
        ranges, families, np.ptp(np.where(np.isfinite(constraints), constraints, 0), axis=0)
    )
    run.scale = np.where(ranges > 0, ranges, 1.0)[families]
    return float(np.ptp(smooth))


def _enforce_constraints(run: Run, groups: list[Group], point: Point, spread: float) -> None:
    """Beam searches around an augmented Lagrangian, then a search among feasible schedules only."""
    _search_beams(run, groups, np.zeros(len(run.scale)))
    _search_beams(run, groups, _relax_constraints(run, groups, point, spread))
    assert run.best is not None
    point = run.evaluate(run.best.schedule)
    if point.violation == 0:
        point = descend(run, groups, run.accept(point, "best feasible"))
    _explore(run, groups, point, constrained=True)


def _search_beams(run: Run, groups: list[Group], multipliers: Floats) -> None:
    run.penalty = Barrier()
    for group in groups:
        assert run.best is not None
        best, found = run.best, beam_search(run, group, run.best, multipliers)
        if found.rank < best.rank:
            run.accept(found, "beam search")


def _relax_constraints(run: Run, groups: list[Group], point: Point, spread: float) -> Floats:
    """The multipliers after rounds of an augmented Lagrangian, in each of which J rises."""
    assert run.best is not None
    to_beat = np.inf if run.best.violation else run.best.objective
    excess = np.maximum(point.constraints, 0.0) / run.scale
    dearest_jump = max(c.beta * float(c.distance.max()) for c in run.problem.controls)
    size = max(spread, dearest_jump) or abs(point.objective) or 1.0
    penalty = AugmentedLagrangian(
        np.zeros(len(excess)), size / max(float(excess @ excess), 1e-4), run.scale
    )
    feasible_rounds = 0
    for _ in range(_MAX_ROUNDS):
        run.penalty = penalty
        before = run.evaluate(point.schedule)
        point = polish(run, groups, descend_coarse_to_fine(run, groups, before), _ROUND_EVALUATIONS)
        feasible_rounds += point.violation == 0
        if feasible_rounds == _FEASIBLE_ROUNDS or point.objective >= to_beat:
            break
        growth = _WEIGHT_GROWTH if point.violation > before.violation / 4 else 1.0
        multipliers = penalty.estimates(point.constraints)
        penalty = AugmentedLagrangian(multipliers, penalty.weight * growth, run.scale)
    return penalty.gradient(point.constraints)

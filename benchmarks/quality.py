"""How good the schedules are: against the best known values, enumeration and HiGHS."""

import numpy as np
import pyomo.environ as pyo

from .families import constrained_linear, small_nonlinear
from .instances import PAPER_PROBLEMS, set_random_start
from .measuring import rounded, table, timed

_HIGHS_SECONDS = 30


def _solve(model, **options):
    return timed(lambda: pyo.SolverFactory("tvint_tr").solve(model, options=options))


def _paper_row(name, cells, count, starts):
    build, _, switches = PAPER_PROBLEMS[name]
    model, random = build(cells), np.random.default_rng(0)
    seconds, results = _solve(model)
    found = []
    for _ in range(count):
        set_random_start(model, random, switches)
        found.append(_solve(model)[1].extra_info.J)
    many_seconds, many = _solve(build(cells), starts=starts)
    values = results.extra_info.J, np.median(found), max(found), many.extra_info.J
    single, median, worst, best = (f"{value:#.6g}" for value in values)
    return name, cells, single, rounded(seconds), median, worst, best, rounded(many_seconds)


def _enumeration_row(count, starts):
    excess, times = [], []
    for seed in range(count):
        model, optimum = small_nonlinear(seed)
        seconds, results = _solve(model, starts=starts)
        excess.append(results.extra_info.J / optimum - 1)
        times.append(seconds)
    found = np.count_nonzero(np.abs(excess) < 1e-9)
    return starts, f"{found} of {count}", f"{max(excess):.2%}", rounded(np.median(times))


def quality(arguments):
    sizes, count, starts = ([512], 1, 2) if arguments.quick else ([256, 1024, 4096], 10, 32)
    _solve(small_nonlinear(0)[0])
    header = ["problem", "cells", "from u = 0", "s", f"median of {count} random starts", "worst"]
    table(
        "J with the default options",
        [*header, f"starts={starts}", "s"],
        (_paper_row(name, cells, count, starts) for name in PAPER_PROBLEMS for cells in sizes),
    )
    table(
        "Small nonlinear problems against enumeration",
        ["starts", "global optimum found", "largest excess", "median time (s)"],
        (_enumeration_row(2 if arguments.quick else 64, number) for number in (1, starts)),
    )


def _by_highs(model):
    """Its best value (inf for none), whether that is proved, and the time."""
    full_milp, solver = pyo.TransformationFactory("tvint.mip").create_using(model), "highs"
    keywords = {"load_solutions": False, "timelimit": _HIGHS_SECONDS, "options": {"mip_rel_gap": 0}}
    seconds, results = timed(lambda: pyo.SolverFactory(solver).solve(full_milp, **keywords))
    is_proved = results.solver.termination_condition != pyo.TerminationCondition.maxTimeLimit
    return results.problem.upper_bound if len(results.solution) else np.inf, is_proved, seconds


def _is_feasible(model):
    slacks = [c.slack() for c in model.component_data_objects(pyo.Constraint, active=True)]
    slacks += [min(x.value - x.lb, x.ub - x.value) for x in model.x[:, 0]]
    return min(slacks) >= -1e-8


def _constrained_row(cells, count):
    gaps, times, highs_times, proved, solvable, false_claims = [], [], [], 0, 0, 0
    for seed in range(count):
        model = constrained_linear(seed, cells)
        best, is_proved, highs_seconds = _by_highs(model)
        seconds, results = _solve(model)
        is_feasible = _is_feasible(model)
        false_claims += pyo.check_optimal_termination(results) and not is_feasible
        proved, solvable = proved + is_proved, solvable + (best < np.inf)
        if is_feasible and best < np.inf:
            gaps.append(pyo.value(model.cost) / best - 1)
        times.append(seconds)
        highs_times.append(highs_seconds)
    return (
        cells,
        f"{proved} of {count}",
        f"{len(gaps)} of {solvable}",
        false_claims,
        *(f"{round(gap, 6) + 0:.2%}" for gap in np.quantile(gaps, [0, 0.5, 0.9, 1])),
        *(rounded(np.median(each)) for each in (times, highs_times)),
    )


def constraints(arguments):
    runs = [(8, 2)] if arguments.quick else [(24, 40), (96, 6)]
    header = ["cells", "proved by HiGHS", "feasible", "wrongly called optimal", "least gap"]
    table(
        "Tanks and buildings with binding limits, against tvint.mip and HiGHS",
        [*header, "median", "90%", "largest", "ours (s)", "HiGHS (s)"],
        (_constrained_row(*run) for run in runs),
    )

"""Bounds on states, and constraints along the path, at the end and across time."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from support import (
    global_optimum,
    priced,
    solve,
    solved,
    termination,
    tracking,
    worst_violation,
)

from benchmarks.families import constrained_linear
from benchmarks.plants import solver_with
from examples import lotka_volterra
from pyomo_tvint import check_optimality


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_tanks_and_buildings_against_the_global_optimum(seed):
    m = constrained_linear(seed, cells=18)
    best = global_optimum(m)
    if best is None:
        assert termination(solve(m)) == "infeasible"
    else:
        assert solved(m) == pytest.approx(best, rel=1e-6)


def test_a_long_horizon_with_tight_limits():
    m = constrained_linear(2, cells=1200)
    full_milp = pyo.TransformationFactory("tvint.mip").create_using(m)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(full_milp)
    pyo.SolverFactory("highs").solve(full_milp)
    assert solved(m) <= 1.01 * pyo.value(full_milp.cost)


@pytest.mark.parametrize(
    "rules",
    [
        {"min_dwell": {0: 3, 2: 2}, "previous": 2, "held_for": 0},
        {"max_switches": 5, "previous": 0},
        {"forbidden": [(0, 2), (2, 0)], "min_dwell": 2},
    ],
)
def test_rules_together_with_binding_limits(rules):
    m = constrained_linear(6, cells=18)
    for name, rule in rules.items():
        setattr(m.c, name, rule)
    exact, optimum = m.clone(), global_optimum(m)
    results = solver_with(["descent", "relax and round", "beam search"]).solve(m)
    assert "beam search" in [record.move for record in results.extra_info.history]
    assert pytest.approx(optimum) == results.extra_info.J
    assert solved(exact) == pytest.approx(optimum)


CONSTRAINTS = {
    "bound": lambda m: m.prey.setub(1.5),
    "path": lambda m: m.add_component(
        "rule", pyo.Constraint(m.t, rule=lambda m, t: (0, m.prey[t] * m.predators[t] ** 2, 1.05))
    ),
    "terminal": lambda m: m.add_component("rule", pyo.Constraint(expr=m.predators[12] <= 0.9)),
    "run time": lambda m: m.add_component("rule", pyo.Constraint(expr=sum(m.fishing.u[:]) <= 60)),
    "exact run time": lambda m: m.add_component(
        "rule", pyo.Constraint(expr=sum(m.fishing.u[:]) == 150)
    ),
}


BEST_KNOWN = dict(zip(CONSTRAINTS, [0.7149, 0.6944, 0.6960, 0.7812, 0.7050], strict=True))


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_binding_constraints_on_a_nonlinear_model(kind):
    m = lotka_volterra.build(512)
    free = solved(m)
    CONSTRAINTS[kind](m)
    assert worst_violation(m) > 1e-3
    m.fishing.set_trajectory([0] * 512)
    assert free < solved(m) < 1.01 * BEST_KNOWN[kind]
    assert check_optimality(m).optimal


def test_terminal_equality_holds_to_the_users_tolerance():
    m = tracking("FORWARD", cells=40)
    m.landing = pyo.Constraint(expr=m.x[3] == 0.5)
    solved(m, equality_tolerance=1e-2)
    assert 1e-6 < abs(m.x[3].value - 0.5) <= 1e-2


def test_bounds_that_never_bind_change_nothing():
    free, bounded = tracking(cells=40), tracking(cells=40)
    bounded.x.setlb(-100)
    first, second = (solve(m).extra_info for m in (free, bounded))
    assert [step[:-1] for step in first.history] == [step[:-1] for step in second.history]


@pytest.mark.slow
def test_infeasible_result_names_the_violations_and_keeps_the_least_infeasible_schedule():
    m = tracking()
    m.x[1.5].setlb(10)
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "lower bound of x[1.5] at time 1.5" in results.solver.termination_message
    assert m.c.trajectory()[:6].tolist() == [2] * 6
    assert results.extra_info.violations[0].amount == pytest.approx(10 - m.x[1.5].value)
    assert not check_optimality(m).optimal

    results = SolverFactory("tvint_tr").solve(m, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition is TerminationCondition.locallyInfeasible
    assert results.solution_status is SolutionStatus.infeasible
    assert results.incumbent_objective is None


def test_a_violation_that_no_control_can_change_is_reported():
    m = tracking()
    m.x[0].setub(0.1)
    results = solve(m)
    assert termination(results) == "infeasible"
    assert "No control affects the upper bound of x[0]" in results.solver.termination_message


def test_constraints_between_neighbouring_cells():
    m = priced(np.random.default_rng(0).normal(size=16), levels=range(4), beta=0.05)
    m.ramp = pyo.Constraint(range(1, 16), rule=lambda m, t: (-1, m.c.u[t + 1] - m.c.u[t], 1))
    assert solved(m) == pytest.approx(global_optimum(m))


def test_a_bound_at_the_spare_end_point_is_not_blamed_on_the_controls():
    m = tracking(levels=[0, 1])
    m.z = pyo.Var(m.t)
    m.inflow = pyo.Constraint(list(m.t)[1:], rule=lambda m, t: m.z[t] == 0.4 * m.c.u[t])
    for t in m.t:
        m.ode[t].set_value(m.dx[t] == m.z[t] - m.x[t])
    free = solved(m)
    m.z[0] = 7
    m.dx[:].setub(0.5)
    assert solved(m) == free


def test_the_tolerance_goes_to_the_terminal_equality_and_not_to_the_dynamics():
    m = priced(np.ones(4), levels=[0, 1], beta=0.1)
    m.x, m.rows = pyo.Var(range(5)), pyo.ConstraintList()
    m.x[0].fix(0)
    m.rows.add(m.x[4] == 2.3)
    for t in m.t:
        m.rows.add(m.x[t] == m.x[t - 1] + m.c.u[t])
    solved(m, equality_tolerance=0.4)
    assert m.x[4].value == 2

"""Bounds on states, and constraints along the path, at the end and across time."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from support import global_optimum, priced, solve, solved, termination, tracking, worst_violation

from benchmarks.families import constrained_linear
from examples import lotka_volterra
from pyomo_tvint import check_optimality


def test_tanks_and_buildings_against_the_global_optimum():
    gaps, feasible = [], 0
    for seed in range(12):
        m = constrained_linear(seed, cells=18)
        best, optimal = global_optimum(m), pyo.check_optimal_termination(solve(m))
        assert optimal == (worst_violation(m) <= 1e-8)
        feasible += best is not None
        if optimal:
            gaps.append(pyo.value(m.cost) / best - 1)
    assert len(gaps) == feasible >= 10
    assert min(gaps) > -1e-9
    assert np.median(gaps) <= 0.01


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


@pytest.mark.parametrize("add", CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_binding_constraints_on_a_nonlinear_model(add):
    m = lotka_volterra.build(512)
    free = solved(m)
    add(m)
    assert worst_violation(m) > 1e-3
    m.fishing.set_trajectory([0] * 512)
    assert free < solved(m) < 2 * free


def test_terminal_equality_holds_to_the_users_tolerance():
    m = tracking(cells=100)
    m.landing = pyo.Constraint(expr=m.x[3] == 0.5)
    solved(m, equality_tolerance=1e-3)
    assert m.x[3].value == pytest.approx(0.5, abs=1e-3)


def test_bounds_that_never_bind_change_nothing():
    free, bounded = tracking(cells=40), tracking(cells=40)
    bounded.x.setlb(-100)
    first, second = (solve(m).extra_info for m in (free, bounded))
    assert (first.J, first.subproblems) == (second.J, second.subproblems)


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
    assert termination(solve(m)) == "infeasible"


def test_constraints_between_neighbouring_cells():
    m = priced(np.random.default_rng(0).normal(size=16), levels=range(4), beta=0.05)
    m.ramp = pyo.Constraint(range(1, 16), rule=lambda m, t: (-1, m.c.u[t + 1] - m.c.u[t], 1))
    assert solved(m) == pytest.approx(global_optimum(m), rel=0.02)

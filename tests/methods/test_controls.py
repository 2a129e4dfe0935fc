"""Several controls, vector controls, and constraints on the controls of one cell."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from support import PLAIN, global_optimum, priced, solve, solved, termination, tracking, variation

from pyomo_tvint import TVControl, check_optimality, compare

TWO_OF_THREE = [pumps for pumps in itertools.product([0, 1], repeat=3) if sum(pumps) <= 2]


@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("seed", range(4))
def test_vector_steps_equal_enumeration_and_highs(norm, seed):
    slopes = np.random.default_rng(seed).normal(size=(4, 3))
    every = [np.array(u) for u in itertools.product(TWO_OF_THREE, repeat=4)]
    values = [(slopes * u).sum() + 0.4 * variation(u, norm) for u in every]
    m = priced(slopes, levels=TWO_OF_THREE, beta=0.4, norm=norm)
    step = solve(m, radius=3, max_iter=1, cross_check=True, **PLAIN).extra_info.J
    assert step == pytest.approx(min(v for v, u in zip(values, every, strict=True) if u.sum() <= 3))
    assert solved(m, cross_check=True) == pytest.approx(min(values))
    assert global_optimum(m) == pytest.approx(min(values))


@pytest.mark.parametrize("seed", range(10))
def test_cell_constraints_fixed_entries_and_bounds_restrict_the_step_exactly(seed):
    slopes = (np.random.default_rng(seed).normal(size=(4, 2)) - 0.5).tolist()
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 3)
    m.a = TVControl(time=m.t, levels=[0, 1], beta=0.1)
    m.b = TVControl(time=m.t, levels=[0, 1, 3], beta=0.3)
    m.share = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.a.u[t] + m.b.u[t] <= 1 + t)
    m.a.u[2].fix(1)
    m.b.u[3].setub(2)

    def linear(a, b):
        return sum(slopes[t][0] * a[t] + slopes[t][1] * b[t] for t in range(4))

    m.cost = pyo.Objective(expr=linear(m.a.u, m.b.u) + m.a.penalty + m.b.penalty)
    best = min(
        linear(a, b) + 0.1 * variation(a) + 0.3 * variation(b)
        for a in itertools.product([0, 1], repeat=4)
        for b in itertools.product([0, 1, 3], repeat=4)
        if a[2] == 1 and b[3] <= 2 and all(2 * a[t] + b[t] <= 1 + t for t in range(4))
    )
    assert global_optimum(m) == pytest.approx(best)
    results = solve(m, radius=100, cross_check=True, **PLAIN)
    assert results.extra_info.iterations <= 1
    assert pyo.value(m.cost) == pytest.approx(best)


def units(count, cells=24):
    m = pyo.ConcreteModel()
    m.t, m.units = pyo.RangeSet(cells), pyo.RangeSet(count)
    m.on = TVControl(m.units, time=m.t, levels=[0, 1], beta={i: 0.02 + 0.01 * i for i in m.units})
    m.switching = pyo.Expression(expr=sum(unit.penalty for unit in m.on.values()))
    return m


@pytest.mark.slow
def test_twenty_units_follow_a_demand():
    m = units(20, 12)
    demand = {t: 10 + 7 * math.sin(t / 2) for t in m.t}
    mismatch = sum((sum(m.on[:].u[t]) - demand[t]) ** 2 for t in m.t)
    m.cost = pyo.Objective(expr=mismatch + m.switching)
    solved(m)
    assert all(abs(pyo.value(sum(m.on[:].u[t])) - demand[t]) < 1 for t in m.t)
    assert check_optimality(m).optimal


@pytest.mark.parametrize("exactly", [False, True])
def test_twenty_units_share_a_resource(exactly):
    m, random = units(20, 12), np.random.default_rng(0)

    @m.Constraint(m.t)
    def capacity(m, t):
        return sum(m.on[:].u[t]) == 5 if exactly else sum(m.on[:].u[t]) <= 5

    revenue = sum(random.uniform(0, 1) * m.on[i].u[t] for i in m.units for t in m.t)
    m.cost = pyo.Objective(expr=revenue - m.switching, sense=pyo.maximize)
    best = global_optimum(m)
    assert 0.995 * best <= solved(m) <= best + 1e-9


def test_one_hot_modes_as_separate_controls_equal_a_vector_control():
    slopes, m = np.random.default_rng(1).normal(size=(12, 8)), units(8, 12)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: sum(m.on[:].u[t]) == 1)
    linear = sum(slopes[t - 1, i - 1] * m.on[i].u[t] for i in m.units for t in m.t)
    m.cost = pyo.Objective(expr=linear + 0.3 * sum(unit.tv for unit in m.on.values()))
    assert compare(m, polish=False).agree
    assert solved(m) == pytest.approx(solved(priced(slopes, levels=np.eye(8, dtype=int), beta=0.3)))


def test_contradicting_cell_constraints_are_infeasible():
    m = units(2, 3)
    m.both = pyo.Constraint(expr=m.on[1].u[2] + m.on[2].u[2] >= 3)
    m.cost = pyo.Objective(expr=m.switching)
    assert termination(solve(m)) == "infeasible"


def test_controls_on_different_grids():
    m = tracking()
    m.shifts = ContinuousSet(initialize=[0, 1, 2, 3])
    m.crew = TVControl(time=m.shifts, levels=[0, 1, 2], beta=0.01)
    m.cost.expr += sum((m.crew.u[s] - 2 * m.x[s + 1]) ** 2 for s in range(3)) / 50 + m.crew.penalty
    solved(m)
    assert m.crew.trajectory().any()
    for crew in itertools.product(range(3), repeat=3):  # it affects no state
        other = m.clone()
        other.crew.set_trajectory(crew)
        assert pyo.value(other.cost) >= pyo.value(m.cost) - 1e-12
    assert check_optimality(m).optimal


def test_grids_that_wait_for_each_other():
    m = priced(np.ones(8), levels=[0, 1, 2], beta=0.1)
    m.shifts = pyo.RangeSet(2)
    m.power = TVControl(time=m.shifts, levels=[0, 1], beta=0.1)
    m.needs = pyo.Constraint(m.t, rule=lambda m, t: m.c.u[t] <= 2 * m.power.u[(t + 3) // 4])
    m.demand = pyo.Constraint(expr=sum(m.c.u[:]) >= 8)
    m.cost.expr += m.power.penalty
    assert solved(m) == pytest.approx(global_optimum(m))


def test_a_narrowed_domain_and_a_nearly_integer_fixed_value():
    m = priced([-1, -1, -1], levels=[0, 1, 2], beta=0)
    m.c.u[1].domain = pyo.Set(initialize=[0, 1, 5])
    m.c.u[2].fix(1 + 1e-7)
    pyo.assert_optimal_termination(solve(m))
    assert m.c.trajectory().tolist() == [1, 1, 2]

"""A program for release 0.2.0, with each function, keyword, option and field that it added.

It passes on that release (commit 67bcea8), as the program for 0.1.0 beside it does. Never adapt it
to a change in the package.
"""

import itertools
import math
from datetime import timedelta

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_tvint
from pyomo_tvint import ModelError, TVControl, compare, minimize, plot, round_relaxed, to_frame

HOURS = pd.date_range("2026-03-29", periods=8, freq="h", tz="Europe/Berlin")
LOAD = pd.Series([20, 22, 40, 70, 85, 58, 66, 28], index=HOURS)
UNITS = pd.DataFrame(
    {"size": [60, 30], "fuel": [20, 45], "start": [400, 50], "up": pd.to_timedelta(["3h", "1h"])},
    index=["steam", "turbine"],
)
# The steam unit carries all it can, and the turbine starts once: 20 * 348 + 45 * 41 + 50.
DISPATCH = 8855
TARGET = np.array([0.1, 1.9, 2.2, 1.8, 1.7, 2.0, 0.2, 0.1])
RULES = {"previous": 0, "max_dwell": {2: 2}, "max_switches": 2, "switch_window": 4}


def dispatch():
    m = pyo.ConcreteModel()
    m.unit = TVControl(
        UNITS.index,
        time=HOURS,
        levels=[0, 1],
        previous=pd.Series({"steam": 1, "turbine": 0}),
        held_for=timedelta(hours=1),
        switch_cost={(0, 1): UNITS["start"]},
        min_dwell={1: UNITS["up"]},
    )
    m.load_ = pyo.Param(HOURS, initialize=LOAD.to_dict(), mutable=True)
    m.power = pyo.Var(UNITS.index, HOURS, within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(
        UNITS.index, HOURS, rule=lambda m, g, t: m.power[g, t] <= UNITS["size"][g] * m.unit[g].u[t]
    )
    m.supply = pyo.Constraint(HOURS, rule=lambda m, t: sum(m.power[:, t]) == m.load_[t])
    fuel = sum(UNITS.at[name, "fuel"] * m.power[name, t] for name, t in m.power)
    m.cost = pyo.Objective(expr=fuel + sum(m.unit[:].penalty))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def misfit(u):
    return ((u - TARGET) ** 2).sum(), 2 * (u - TARGET)


def least_under_the_rules():
    u = np.array(list(itertools.product(range(3), repeat=8)))
    jumps = np.diff(u, prepend=0)
    obeys = ((jumps != 0).reshape(-1, 2, 4).sum(2) <= 2).all(1)
    obeys &= ~(u[:, 2:] + u[:, 1:-1] + u[:, :-2] == 6).any(1)
    return (((u - TARGET) ** 2).sum(1) + 0.4 * (jumps == 2).sum(1))[obeys].min()


def test_the_exports():
    assert {"round_relaxed", "to_frame"} <= set(pyomo_tvint.__all__)
    assert pyo.SolverFactory("tvint_tr").version() >= (0, 2, 0)


def test_the_block():
    m = pyo.ConcreteModel()
    m.jump = pyo.Param(initialize=0.4, mutable=True)
    m.c = c = TVControl(time=range(8), levels=[0, 1, 2], switch_cost={(0, 2): m.jump}, **RULES)
    m.cost = pyo.Objective(expr=sum((c.u[t] - TARGET[t]) ** 2 for t in c.time) + c.penalty)
    assert {name: getattr(c, name) for name in RULES} == RULES
    assert (list(c.time), c.beta, list(c.switch_cost)) == (list(range(8)), 0, [(0, 2)])
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(m))
    assert pyo.value(m.cost) == pytest.approx(least_under_the_rules())
    c.max_dwell, c.max_switches, c.switch_window, c.switch_cost = None, None, None, {(2, 0): 0.1}
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(m))
    assert c.segments() == [(0, 0, 0), (1, 5, 2), (6, 7, 0)]
    assert pyo.value(c.penalty) == pytest.approx(0.1)
    with pytest.raises(ModelError):
        m.late = TVControl(time=range(8), levels=[0, 1], beta=1, min_dwell=timedelta(hours=2))


def test_timestamps_and_tables():
    m = dispatch()
    turbine = m.unit["turbine"]
    turbine.set_trajectory(pd.Series([0, 0, 0, 0, 0, 1, 1, 1], index=HOURS[::-1]))
    assert turbine.segments() == [(HOURS[0], HOURS[2], 1), (HOURS[3], HOURS[7], 0)]
    turbine.shift(timedelta(hours=2))
    assert (turbine.previous, turbine.held_for) == (1, timedelta(hours=2))
    m.unit[:].min_dwell = 2
    assert turbine.min_dwell == 2


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_options_and_results(factory):
    m = dispatch()
    options = {"rel_gap": 1e-6, "relax": "auto", "threads": 1, "time_limit": timedelta(minutes=9)}
    if factory is SolverFactory:
        results = factory("tvint_tr").solve(m, **options)
        assert results.termination_condition.name == "convergenceCriteriaSatisfied"
        assert results.solution_loader.get_duals()[m.supply[HOURS[4]]] == pytest.approx(45)
    else:
        results = factory("tvint_tr").solve(m, options=options)
        assert results.solver.termination_condition.name == "locallyOptimal"
        assert results.problem.lower_bound == pytest.approx(DISPATCH)
    info = results.extra_info
    assert [info.J, results.objective_bound] == pytest.approx([DISPATCH] * 2)
    assert info.gap <= 1e-6 and (info.relaxed is None or info.relaxed <= DISPATCH + 1e-6)
    assert m.dual[m.supply[HOURS[0]]] == pytest.approx(20)
    assert info.history[-1].violation == 0 and plot(results).axes

    frame = to_frame(model=m)
    assert set(frame) == {"unit[steam]", "unit[turbine]", "power[steam]", "power[turbine]"}
    assert list(frame.index) == list(HOURS)
    assert frame["unit[turbine]"].tolist() == m.unit["turbine"].trajectory().tolist()
    assert frame["power[steam]"].tolist() == pytest.approx(LOAD.clip(upper=60).tolist())
    assert plot(subject=m).axes


def test_the_relaxation_and_the_bound_of_a_maximum():
    m = dispatch()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    results = pyo.SolverFactory("tvint_tr").solve(m, options={"relax": True, "rel_gap": 0})
    assert results.problem.upper_bound == pytest.approx(-DISPATCH)
    assert -DISPATCH - 1e-6 <= results.extra_info.relaxed <= -20 * LOAD.sum()
    assert compare(dispatch(), relax=False).agree


def test_a_nonlinear_model_with_decisions():
    m = pyo.ConcreteModel()
    m.c = TVControl(time=range(8), levels=[0, 1], beta=0.01)
    m.speed = pyo.Var(range(8), bounds=(1, 2), initialize=1.5)
    error = sum((m.speed[t] * m.c.u[t] - TARGET[t]) ** 2 for t in range(8))
    m.cost = pyo.Objective(expr=error + m.c.penalty)
    results = pyo.SolverFactory("tvint_tr").solve(m)
    assert pytest.approx(0.1 + 0.02, abs=1e-5) == results.extra_info.J
    assert (results.extra_info.gap, results.objective_bound) == (None, -math.inf)


def test_other_endings():
    def endings(prepare):
        older, newer = dispatch(), dispatch()
        prepare(older), prepare(newer)
        first = pyo.SolverFactory("tvint_tr").solve(older)
        second = SolverFactory("tvint_tr").solve(newer, raise_exception_on_nonoptimal_result=False)
        names = first.solver.termination_condition.name, second.termination_condition.name
        return names, first.extra_info

    def overload(m):
        m.load_[HOURS[4]] = 95

    def sell_without_limit(m):
        m.sold = pyo.Var(within=pyo.NonNegativeReals)
        m.cost.expr -= m.sold

    names, info = endings(overload)
    assert names == ("infeasible", "provenInfeasible") and "supply" in info.message
    assert sum(violation.amount for violation in info.violations) == pytest.approx(5)
    assert {violation.time for violation in info.violations} == {HOURS[4]}
    names, info = endings(sell_without_limit)
    assert names == ("unbounded", "unbounded") and "sold" in info.message


def test_arrays():
    rules = RULES | {"switch_cost": {(0, 2): 0.4}, "switch_window": timedelta(hours=4)}
    for start, time in ((pd.Series(0, index=HOURS), {}), ([0] * 8, {"time": HOURS})):
        result = minimize(misfit, start, [0, 1, 2], **time, **rules)
        assert result.fun == pytest.approx(least_under_the_rules())
    relaxed = [0.2, 0.5, 0.9, 0.6, 0.4, 0.4]
    assert round_relaxed(relaxed=relaxed, levels=[0, 1], min_dwell=2).tolist() == [0, 0, 1, 1, 1, 0]
    modes = round_relaxed([[0.9, 0.1], [0.2, 0.8]], [(1, 0), (0, 1)], norm=math.inf)
    assert modes.tolist() == [[1, 0], [0, 1]]

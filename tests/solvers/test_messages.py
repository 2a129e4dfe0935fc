"""What the message and the log tell a user, and that no unordered index changes it."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import solve, termination

from pyomo_tvint import TVControl, interpolant, minimize, to_frame
from pyomo_tvint.runtime.compiled import kernel
from pyomo_tvint.solvers import inquiry, linear_models, plugin

HOURS = pd.date_range("2026-02-02", periods=24, freq="h")


def works(seed, has_block, quota):
    """Every index iterates in an order of the `seed`, as a DatetimeIndex does by the hash seed."""
    random = np.random.default_rng(seed)

    def unordered(labels):
        places = dict(zip(labels, random.random(len(labels)), strict=True))
        shuffled = pyo.Set(initialize=set(labels), ordered=False)
        m.add_component(f"set{len(m.component_map())}", shuffled)
        shuffled._values = dict.fromkeys(sorted(labels, key=places.get))
        assert list(shuffled) == sorted(labels, key=places.get)
        return shuffled

    m = pyo.ConcreteModel()
    hours, units = unordered(HOURS), unordered(["a", "b", "c"])
    edges = unordered([*HOURS, HOURS[-1] + HOURS.freq])
    if has_block:
        m.mill = TVControl(units, time=HOURS, levels=[0, 1], beta=0)
        on = {(g, t): m.mill[g].u[t] for g in units for t in hours}
    else:
        m.on = on = pyo.Var(units, hours, within=pyo.Binary)
    m.made, m.stock = pyo.Var(units, hours, bounds=(0, 2)), pyo.Var(edges, bounds=(0, None))
    m.stock[HOURS[0]].fix(0)
    m.total = pyo.Constraint(expr=sum(m.made.values()) <= 1000)
    m.most = pyo.Constraint(units, hours, rule=lambda m, g, t: m.made[g, t] <= 9 * on[g, t])
    m.balance = pyo.Constraint(
        hours, rule=lambda m, t: m.stock[t + HOURS.freq] == m.stock[t] + sum(m.made[:, t])
    )
    m.quota = pyo.Constraint(expr=m.stock[HOURS[20]] >= quota)
    m.cost = pyo.Objective(expr=sum(on[key] for key in m.made))
    if has_block:
        m.cost.expr += sum(mill.penalty for mill in m.mill.values())
    return m


@pytest.mark.parametrize("has_block", [True, False])
@pytest.mark.parametrize("quota", [30, 130])
def test_the_order_of_an_unordered_index_changes_nothing(has_block, quota):
    first, second = (works(seed, has_block, quota) for seed in range(2))
    one, other = solve(first).extra_info, solve(second).extra_info
    assert (one.message, one.conflict) == (other.message, other.conflict)
    pd.testing.assert_frame_equal(to_frame(first), to_frame(second))
    assert to_frame(first)["stock"].is_monotonic_increasing
    if quota == 130:
        assert f"20 rows from balance[{HOURS[0]}] to balance[{HOURS[19]}]" in one.message


def pump(use):
    m, hours = pyo.ConcreteModel(), range(len(use))
    m.on, m.start = pyo.Var(hours, within=pyo.Binary), pyo.Var(hours, within=pyo.Binary)
    m.flow, m.tank = pyo.Var(hours, bounds=(0, 100)), pyo.Var(hours, bounds=(50, 600))
    m.most = pyo.Constraint(hours, rule=lambda m, t: m.flow[t] <= 100 * m.on[t])
    m.least = pyo.Constraint(hours, rule=lambda m, t: m.flow[t] >= 60 * m.on[t])
    m.starts = pyo.Constraint(hours[1:], rule=lambda m, t: m.start[t] >= m.on[t] - m.on[t - 1])
    m.balance = pyo.Constraint(
        hours, rule=lambda m, t: m.tank[t] == (m.tank[t - 1] if t else 300) + m.flow[t] - use[t]
    )
    costs = ((0.2 + 0.1 * (t % 24 > 7)) * m.flow[t] + 5 * m.start[t] for t in hours)
    m.cost = pyo.Objective(expr=sum(costs))
    return m


@pytest.mark.parametrize(("hours", "peak"), [(48, 4e4), (1000, 4e4), (48, 4e7)])
def test_a_store_runs_short_by_any_amount_before_a_capacity_is_missed(hours, peak):
    m = pump([peak if t == 20 else 40 for t in range(hours)])
    info = solve(m).extra_info
    assert f"misses the lower bound of tank[20] by {peak - 650:.3g}." in info.message
    assert m.tank[20].value == pytest.approx(700 - peak)
    assert min(row.slack() for row in m.component_data_objects(pyo.Constraint)) > -1e-7
    short = {f"the lower bound of {level}" for level in m.tank.values() if level.value < 50 - 1e-7}
    assert {violation.name for violation in info.violations} == short


def test_separate_outages_and_values_are_told_apart():
    m = pump([40] * 6 + [100] * 6 + [120] * 3 + [40] * 9)
    for t in (6, 9, 10, 11):
        m.flow[t].fix(0)
    for t in (12, 13, 14):
        m.flow[t].setub(60)
    message = solve(m).extra_info.message
    assert "flow[6] and flow[9] to flow[11] fixed at 0" in message
    assert "flow[12] to flow[14] <= 60" in message


@pytest.mark.parametrize("day", [1, 2])
def test_only_the_quota_that_fails_is_named(day):
    m, hours = pyo.ConcreteModel(), range(96)
    rules = {"min_dwell": {1: 3, 0: 2}, "max_dwell": {1: 8}}
    m.mill = TVControl(time=hours, levels=[0, 1], previous=0, beta=25, **rules)
    m.made = pyo.Var(hours, bounds=(0, 10))
    m.most = pyo.Constraint(hours, rule=lambda m, t: m.made[t] <= 10 * m.mill.u[t])
    m.quota = pyo.Constraint(range(4))
    for each in range(4):
        made = sum(m.made[24 * each + t] for t in range(24))
        m.quota[each] = made >= (215 if each == day else 120)
    m.cost = pyo.Objective(expr=sum(m.made[:]) + m.mill.penalty)
    info = solve(m).extra_info
    rows = [f"most[{24 * day + t}]" for t in range(24)]
    assert info.conflict == [*rows, f"quota[{day}]", "mill's min_dwell", "mill's max_dwell"]


def compile_something():
    kernel(eval("lambda: 1")).compile(())  # it has no file, so no cache has it


@pytest.mark.parametrize("compiles", [True, False])
def test_a_time_limit_says_whether_compiling_had_a_part_in_it(compiles, monkeypatch):
    solve(pump([40] * 8), time_limit=1e-9)
    read = plugin.read_model
    if compiles:
        monkeypatch.setattr(plugin, "read_model", lambda *a: compile_something() or read(*a))
    results = solve(pump([40] * 8), time_limit=1e-9)
    assert termination(results) == "maxTimeLimit"
    assert ("python -m pyomo_tvint compile" in results.extra_info.message) == compiles


def test_so_does_minimize():
    def fun(u):
        compile_something()
        return u.sum(), np.ones(len(u))

    assert "solve again" in minimize(fun, [1] * 5, [0, 1], 0.1, time_limit=1e-9).message


def test_an_explanation_that_the_clock_ends_says_so(monkeypatch):
    find = inquiry.find_conflict

    def late(*arguments):
        compile_something()
        arguments[-1]._limit = 0.0
        return find(*arguments)

    monkeypatch.setattr(inquiry, "find_conflict", late)
    info = solve(pump([40, 40, 900, 40])).extra_info
    assert "The time limit ended the explanation before a conflict was found" in info.message
    assert "solve again" in info.message and not info.conflict


def test_a_proof_by_highs_leaves_nothing_open(monkeypatch):
    monkeypatch.setattr(inquiry.Inquiry, "plan", lambda self: None)
    monkeypatch.setattr(linear_models, "explain", lambda *_: None)
    info = solve(pump([40, 40, 900, 40])).extra_info
    assert len(info.methods) == 2 and info.message.endswith("that is proved.")


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_log_names_every_rule(cyclic, capsys):
    m = pyo.ConcreteModel()
    m.c = TVControl(time=range(8), levels=[0, 1], beta=1, min_dwell=2, max_starts=2, cyclic=cyclic)
    m.cost = pyo.Objective(expr=sum((t - 4) * m.c.u[t] for t in range(8)) + m.c.penalty)
    pyo.SolverFactory("tvint_tr").solve(m, tee=True)
    assert f"rules: min_dwell, max_starts{', cyclic' * cyclic}\n" in capsys.readouterr().out


@pytest.mark.parametrize("is_piecewise", [False, True])
def test_the_log_names_the_argument_of_a_table(is_piecewise, capsys):
    m, hours, points, values = pyo.ConcreteModel(), range(4), [0, 1, 3, 4], [0, 2, 3, 5]
    m.c = TVControl(time=hours, levels=[0, 1], beta=1)
    m.fuel, m.heat = pyo.Var(hours, bounds=(0, 4)), pyo.Var(hours)
    m.most = pyo.Constraint(hours, rule=lambda m, t: m.fuel[t] <= 3 * m.c.u[t])
    if is_piecewise:
        shape = {"pw_constr_type": "EQ", "pw_repn": "INC"}
        m.curve = pyo.Piecewise(hours, m.heat, m.fuel, pw_pts=points, f_rule=values, **shape)
    else:
        curve = interpolant(points, values)
        m.curve = pyo.Constraint(hours, rule=lambda m, t: m.heat[t] == curve(m.fuel[t]))
    m.cost = pyo.Objective(expr=sum(m.fuel[:]) - sum(m.heat[:]) + m.c.penalty)
    pyo.SolverFactory("tvint_tr").solve(m, tee=True)
    assert "Decisions beside the controls: fuel (4)\n" in capsys.readouterr().out

"""`switch_cost`, `max_dwell` and `switch_window`, as a user meets them."""

import itertools
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from compatibility import stored
from pyomo.util.check_units import assert_units_consistent
from rule_support import least_cost, obeys, paid, random_rules, random_widths
from support import global_optimum, priced, solve, solved, termination, tracking

from pyomo_tvint import ModelError, TVControl, minimize

SLOPES = [-3.0, -2.1, 1.2, -2.3, -3.4, -1.5, 0.6, -2.7]
WIDTHS = [1] * len(SLOPES)


def test_minimize_equals_enumeration():
    random, levels, infeasible = np.random.default_rng(0), [-1, 0, 3], 0
    for _ in range(40):
        widths, rules = random_widths(random, 5), random_rules(random, levels)
        slopes, edges = random.normal(size=5), np.append(0, widths.cumsum())
        result = minimize(
            lambda u, g=slopes: (g @ u, g), [0] * 5, levels, 0.2, edges=edges, **rules
        )
        best = least_cost(slopes, widths, levels, 0.2, **rules)
        if best is None:
            infeasible += 1
            assert not result.success and math.isnan(result.fun) and "max_dwell" in result.message
        else:
            assert result.fun == pytest.approx(best)
            assert obeys(result.x, widths, **rules)
    assert 0 < infeasible < 20


def test_rules_change_between_solves():
    m, rules = priced(SLOPES, levels=[0, 1], beta=0.1, previous=0), {"previous": 0}
    for name, value in [
        ("switch_cost", {(0, 1): 1.5}),
        ("max_dwell", {1: 2}),
        ("switch_cost", {(1, 0): 0.2}),
        ("switch_window", 4),
        ("max_switches", 2),
        ("switch_cost", None),
        ("max_dwell", {1: 3}),
    ]:
        setattr(m.c, name, value)
        rules[name] = value
        best = least_cost(SLOPES, WIDTHS, [0, 1], 0.1, **{"max_switches": 9} | rules)
        assert solved(m) == pytest.approx(best), name
    assert solved(pickle.loads(pickle.dumps(m.clone()))) == pytest.approx(best)


def test_a_model_pickled_by_the_first_release_takes_the_new_rules():
    old, fresh = stored.load("unsolved")["rules"], stored.rules()
    plain = solved(old)
    for m in (old, fresh):
        m.c.max_dwell, m.c.switch_window, m.c.switch_cost = 3, 4, {(1, 2): 0.4}
    assert solved(old) == pytest.approx(solved(fresh)) != plain


def test_switch_costs_follow_their_params_and_their_weight():
    m = priced(SLOPES, levels=[0, 1], switch_cost={}, previous=0)
    m.start = pyo.Param(initialize=0.2, mutable=True)
    m.c.switch_cost = {(0, 1): m.start}
    m.cost.expr += 2 * m.c.penalty
    full_milp = pyo.TransformationFactory("tvint.mip").create_using(m)
    for start in (0.2, 1.0):
        m.start = full_milp.start = start
        best = least_cost(SLOPES, WIDTHS, [0, 1], previous=0, switch_cost={(0, 1): 3 * start})
        pyo.SolverFactory("highs").solve(full_milp)
        assert (solved(m), pyo.value(full_milp.cost)) == pytest.approx((best, best))
        assert pyo.value(m.c.tv) == paid(m.c.trajectory(), 1, 0)


def test_switch_costs_must_be_in_the_objective():
    m = priced(SLOPES, levels=[0, 1], switch_cost={(0, 1): 1})
    m.cost.set_value(sum(m.c.u.values()) + m.c.tv)
    with pytest.raises(ModelError, match=r"c\.penalty is missing"):
        solve(m)


def test_switch_costs_of_a_vector_control():
    modes, costs = [(0, 0), (0, 1), (1, 0)], {((0, 1), (1, 0)): 9, ((0, 0), (1, 0)): 0.5}
    slopes = np.array([[0, -2], [-1, -0.3], [-2, 0], [-2, 0]])
    best = min(
        np.sum(slopes * u) + sum(costs.get(move, 0) for move in itertools.pairwise(u))
        for u in itertools.product(modes, repeat=4)
    )
    m = priced(slopes, levels=modes, switch_cost=costs)
    assert (solved(m), global_optimum(m)) == pytest.approx((best, best))


def test_switch_costs_keep_their_units():
    m = priced(SLOPES, levels=[0, 1], switch_cost={(0, 1): 2 * pyo.units.kWh})
    assert_units_consistent(m.c.penalty + 1 * pyo.units.kWh)
    m.c.switch_cost = {(0, 1): 2 * pyo.units.kWh, (1, 0): 1 * pyo.units.MWh}
    with pytest.raises(ModelError, match="switch_cost mix the units"):
        solve(m)


@pytest.mark.parametrize(
    ("given", "of_a", "of_b"),
    [
        ({"switch_cost": {(0, 1): 2}}, {"switch_cost": {(0, 1): 2}}, {"switch_cost": {(0, 1): 2}}),
        ({"switch_cost": {"b": {(1, 0): 2}}}, {}, {"switch_cost": {(1, 0): 2}}),
        ({"max_dwell": {1: 2}}, {"max_dwell": {1: 2}}, {"max_dwell": {1: 2}}),
        ({"max_dwell": {"a": 1, "b": {1: 2}}}, {"max_dwell": 1}, {"max_dwell": {1: 2}}),
        (
            {"max_switches": {"a": 1}, "switch_window": 4},
            {"max_switches": 1, "switch_window": 4},
            {},
        ),
    ],
)
def test_indexed_blocks(given, of_a, of_b):
    m = pyo.ConcreteModel()
    m.c = TVControl(["a", "b"], time=range(8), levels=[0, 1], beta=0.1, **given)
    m.cost = pyo.Objective(
        expr=sum(np.dot(SLOPES, list(c.u.values())) + c.penalty for c in m.c.values())
    )
    best = sum(least_cost(SLOPES, WIDTHS, [0, 1], 0.1, **own) for own in (of_a, of_b))
    assert (solved(m), global_optimum(m)) == pytest.approx((best, best))


@pytest.mark.parametrize(
    ("held", "wanted", "expected"),
    [({}, "1", "1110011100"), ({"held_for": 2}, "1", "1001110011"), ({}, "10", "1000000000")],
)
def test_a_closed_loop_carries_the_age_of_a_run(held, wanted, expected):
    """Without `held_for`, the first run has served its least time and none of its longest."""
    rules = {"previous": 1, "min_dwell": {0: 2, 1: 3}, "max_dwell": {1: 3}} | held
    m, run = priced([0] * 4, levels=[0, 1], beta=0.01, **rules), ""
    m.price = pyo.Param(mutable=True)
    m.cost.expr += m.price * sum(m.c.u[t] / 9**t for t in m.t) * 1e4
    for wish in wanted.ljust(10, wanted[-1]):
        m.price = -1 if wish == "1" else 1
        solved(m)
        run += str(m.c.trajectory()[0])
        m.c.shift()
    assert run == expected


@pytest.mark.parametrize("solver", ["tvint_tr", "tvint_pg"])
def test_every_iterate_obeys_the_rules(solver):
    rules = {"previous": 2, "held_for": 0.1, "min_dwell": 0.1, "max_dwell": 0.45}
    rules |= {"max_switches": 4, "switch_window": 0.9}
    m, seen = tracking(cells=75, switch_cost={(2, -1): 0.3}, **rules), set()
    m.c.set_trajectory(([2] * 8 + [0] * 7) * 5)
    m.cost.expr += m.c.functional(lambda u: (seen.add(tuple(u)) or 0.0, np.zeros_like(u)))
    solved(m, solver)
    assert len(seen) > 10
    assert all(obeys(u, [0.04] * 75, **rules) for u in seen)


def test_a_conflict_names_its_rules():
    results = solve(priced(SLOPES, levels=[0, 1], beta=1, max_dwell=2, max_switches=2))
    assert termination(results) == "infeasible"
    assert "max_dwell, max_switches" in results.extra_info.message

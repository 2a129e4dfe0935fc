"""Linear models without a block, against HiGHS on the same rows."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.forms import FORMS, build
from pyomo_tvint import plot, to_frame


def solve(m, **keywords):
    return pyo.SolverFactory("tvint_tr").solve(m, **keywords)


def by_highs(m):
    copy = m.clone()
    options = {"presolve_rule_off": 1 << 16, "mip_rel_gap": 1e-9}
    pyo.SolverFactory("highs").solve(copy, options=options)
    return copy


def worst_violation(m):
    rows = m.component_data_objects(pyo.Constraint, active=True)
    return max(-min(row.lslack(), row.uslack()) for row in rows)


def check(m, method):
    optimum, results = pyo.value(by_highs(m).cost), solve(m, options={"mipgap": 1e-7})
    assert str(results.solver.termination_condition) == "optimal"
    assert results.extra_info.history[-1].move == method
    assert pyo.value(m.cost) == pytest.approx(optimum, rel=1e-6) == results.objective_bound
    assert worst_violation(m) < 1e-7
    return results


@pytest.mark.parametrize("form", FORMS)
def test_each_published_form_gets_the_optimum_of_its_own_rows(form):
    check(build(form, 33), "recursion")


def two_engines(labels, place):
    """The variable `name` of `unit` at the label t is ``place(m, name, unit, t)``."""
    m, random = pyo.ConcreteModel(), np.random.default_rng(0)
    m.rows, cost, level = pyo.ConstraintList(), 0, 3
    m.level = pyo.Var(labels, bounds=(0, 6))
    for t, before in zip(labels, [None, *labels], strict=False):
        made = 0
        for unit in range(2):
            on, start = (place(m, name, unit, t) for name in ("on", "start"))
            m.rows.add(start >= on - (0 if before is None else place(m, "on", unit, before)))
            cost, made = cost + random.uniform(1, 5) * on + 4 * start, made + (2 + unit) * on
        m.rows.add(m.level[t] == level + made - random.uniform(1, 3))
        level = m.level[t]
    m.cost = pyo.Objective(expr=cost)
    return m


def indexed(labels, is_time_first):
    def place(m, name, unit, t):
        if m.component(name) is None:
            sets = (labels, range(2)) if is_time_first else (range(2), labels)
            m.add_component(name, pyo.Var(*sets, within=pyo.Binary))
        return m.component(name)[(t, unit) if is_time_first else (unit, t)]

    return two_engines(labels, place)


def in_blocks(labels):
    def place(m, name, unit, t):
        if m.component("period") is None:
            m.period = pyo.Block(labels)
        if m.period[t].component(name) is None:
            m.period[t].add_component(name, pyo.Var(range(2), within=pyo.Binary))
        return m.period[t].component(name)[unit]

    return two_engines(labels, place)


HOURS, NAMES = list(range(1, 13)), [f"t{hour}" for hour in range(1, 13)]
DAYS = [(day, hour) for day in range(3) for hour in range(4)]
LAYOUTS = {
    "time last": lambda: (indexed(HOURS, False), HOURS),
    "time first": lambda: (indexed(HOURS, True), HOURS),
    "names": lambda: (indexed(NAMES, True), NAMES),
    "days and hours": lambda: (indexed(DAYS, False), DAYS),
    "a block for each period": lambda: (in_blocks(HOURS), HOURS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_time_is_found_wherever_it_stands_in_the_index(layout):
    m, labels = LAYOUTS[layout]()
    check(m, "recursion")
    frame = to_frame(m)
    assert frame.index.tolist() == labels
    assert frame.dtypes.tolist() == [np.int64] * 4 + [float]
    assert frame["level"].tolist() == [m.level[t].value for t in labels]


def test_time_is_told_from_a_longer_set_of_units():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(4), range(9), within=pyo.Binary)
    m.enough = pyo.Constraint(range(4), rule=lambda m, t: sum(m.on[t, :]) >= t)
    m.stay = pyo.Constraint(range(3), range(9), rule=lambda m, t, i: m.on[t + 1, i] >= m.on[t, i])
    assert to_frame(m).shape == (4, 9)


def test_the_figure_shows_what_was_found():
    m = build("pairwise", 24)
    solve(m)
    lines = {line.get_label(): line.get_ydata()[:-1] for line in plot(m).axes[0].lines}
    assert lines["on"].tolist() == [m.on[t].value for t in m.t]
    assert "start" not in lines  # the status shows it


def knapsack():
    m, random = pyo.ConcreteModel(), np.random.default_rng(1)
    m.x = pyo.Var(range(20), within=pyo.Binary)
    m.room = pyo.Constraint(expr=random.uniform(1, 9, 20) @ list(m.x.values()) <= 40)
    m.cost = pyo.Objective(expr=random.uniform(1, 9, 20) @ list(m.x.values()), sense=pyo.maximize)
    return m


def test_a_model_without_a_schedule_goes_to_highs_and_says_so():
    assert "No schedule was found" in check(knapsack(), "HiGHS").extra_info.message


def test_a_plant_that_the_recursion_refuses_goes_to_highs_with_the_reason():
    m = build("pairwise", 24)
    m.ramp = pyo.Constraint(range(23), rule=lambda m, t: m.boiler[t + 1] - m.boiler[t] <= 0.2)
    assert "two different states" in check(m, "HiGHS").extra_info.message


@pytest.mark.parametrize("rent", [0, 3, 30])
def test_variables_that_equations_tie_to_a_size_are_one_number(rent):
    m = build("aggregated", 24)
    m.size, m.spare = pyo.Var(), pyo.Var(bounds=(-6, 2))
    m.store[0].unfix()
    m.refill.set_value(m.store[24] == m.store[0])
    m.half, m.rest = (
        pyo.Constraint(expr=tie)
        for tie in (m.store[0] == 0.5 * m.size + 0.2, 2 * m.spare + m.size == 5)
    )
    m.fits = pyo.Constraint(m.t, rule=lambda m, t: m.store[t] <= 5 - 2 * m.spare)
    m.cost.expr -= rent * m.spare
    check(m, "recursion")


def test_highs_checks_the_recursion_on_request():
    log = io.StringIO()
    solve(build("pairwise", 24), tee=log, options={"cross_check": True})
    assert "HiGHS confirms it" in log.getvalue()


def pair(domain, rows, cost):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=domain), pyo.Var(within=domain)
    m.rows = pyo.Constraint(range(len(rows(m.x, m.y))), rule=dict(enumerate(rows(m.x, m.y))))
    m.cost = pyo.Objective(expr=cost(m.x, m.y))
    return m


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize(
    ("rows", "condition"),
    [
        (lambda x, y: [x + y <= 3], "optimal"),
        (lambda x, y: [x + y <= 3, x - y >= 4], "infeasible"),
        (lambda x, y: [x - y <= 3], "unbounded"),
    ],
)
def test_conditions_are_those_of_a_milp_solver(domain, rows, condition):
    m = pair(domain, rows, lambda x, y: -2 * x - y)
    assert str(solve(m).solver.termination_condition) == condition
    assert m.x.value == (3 if condition == "optimal" else None)


def test_an_infeasible_plant_and_the_time_limit():
    m = build("pairwise", 24)
    assert str(solve(m, timelimit=1e-9).solver.termination_condition) == "maxTimeLimit"
    m.boiler.setub(0)
    m.few = pyo.Constraint(expr=sum(m.on.values()) <= 3)
    assert str(solve(m).solver.termination_condition) == "infeasible"
    assert all(pyo.value(row.body) == pytest.approx(row.ub, abs=1e-6) for row in m.balance.values())


def test_a_model_without_an_objective_asks_for_any_feasible_point():
    m = build("pairwise", 12)
    m.del_component(m.cost)
    assert str(solve(m).solver.termination_condition) == "optimal"
    assert worst_violation(m) < 1e-7


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize("form", ["block", "pairwise"])
def test_duals_and_reduced_costs_are_those_of_the_lp_at_the_schedule(form, at_once, sense):
    m = build(form, 24)
    m.cost.set_value(int(sense) * m.cost.expr)
    m.cost.sense = sense
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = solve(m, load_solutions=at_once)
    if not at_once:
        m.solutions.load_from(results)
    heat = [m.dual[m.balance[t]] for t in m.t]
    # The boiler's only row is the balance, whose body takes its heat off.
    expected = [int(sense) * 48 / 0.92 + price for price in heat]
    assert [m.rc[m.boiler[t]] for t in m.t] == pytest.approx(expected, abs=1e-7)
    for rc, boiler in zip(expected, m.boiler.values(), strict=True):
        assert abs(rc) < 1e-7 or boiler.value == pytest.approx(0 if int(sense) * rc > 0 else 3)
    assert max(map(abs, expected)) > 1


def test_the_duals_of_an_lp_are_those_of_highs_and_can_be_stored():
    m = pair(pyo.NonNegativeReals, lambda x, y: [x + y <= 3], lambda x, y: -2 * x - y)
    loader = SolverFactory("tvint_tr").solve(m).solution_loader
    m, loader = pickle.loads(pickle.dumps((m, loader)))
    assert loader.get_duals() == {m.rows[0]: -2}
    assert list(loader.get_reduced_costs([m.x, m.y]).values()) == [0, 1]

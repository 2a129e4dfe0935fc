"""A conflict is infeasible to HiGHS and feasible without any one member; a plan keeps balances."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse
from support import snapshot, solve, termination

from pyomo_tvint import TVControl, interpolant
from pyomo_tvint.continuous.linear_program import LinearProgram
from pyomo_tvint.methods.structure.divisibility import attainable_limits, has_unattainable_row

RULES = ("min_dwell", "max_dwell", "max_switches", "max_starts", "forbidden")
CELLS = range(7)


def random_plant(seed, has_block):
    """Two units and a store, with rules as keywords or as rows. Most are infeasible."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    sizes, demand = random.integers(3, 8, 2).tolist(), random.integers(1, 8, len(CELLS)).tolist()
    if has_block:
        m.unit = TVControl(
            range(2), time=CELLS, levels=lambda m, g: [0, 1, 3][: 2 + g * (seed % 2)], beta=1
        )
        for unit in m.unit.values():
            values = 3, {1: 2}, 2, 1, [(1, 0)]
            for keyword, value in zip(RULES, values, strict=True):
                setattr(unit, keyword, value if random.random() < 0.35 else None)
            unit.cyclic = bool(random.random() < 0.15)
            if not unit.cyclic:
                unit.previous, unit.held_for = int(random.integers(2)), 1
        on = {(g, t): m.unit[g].u[t] for g in range(2) for t in CELLS}
        if random.random() < 0.3:
            m.crew = pyo.Constraint(
                CELLS, rule=lambda m, t: sum(m.unit[g].started(t) for g in range(2)) <= t % 2
            )
    else:
        m.on = on = pyo.Var(range(2), CELLS, within=pyo.Binary)
        m.run = pyo.Constraint(
            range(2),
            range(1, 5),
            [1, 2],
            rule=lambda m, g, t, k: on[g, t] - on[g, t - 1] <= on[g, t + k],
        )
    if random.random() < 0.5:
        on[0, int(random.integers(len(CELLS)))].fix(int(random.integers(2)))
    m.power = pyo.Var(range(2), CELLS, bounds=(0, 7))
    m.store = pyo.Var(range(len(CELLS) + 1), bounds=(0, int(random.integers(1, 5))))
    m.store[0].fix(1)
    m.most = pyo.Constraint(
        range(2), CELLS, rule=lambda m, g, t: m.power[g, t] <= sizes[g] * on[g, t]
    )
    m.least = pyo.Constraint(
        range(2), CELLS, rule=lambda m, g, t: m.power[g, t] >= 0.9 * sizes[g] * on[g, t]
    )
    m.balance = pyo.Constraint(
        CELLS, rule=lambda m, t: m.store[t + 1] == m.store[t] + sum(m.power[:, t]) - demand[t]
    )
    m.quota = pyo.Constraint(expr=sum(m.power[1, :]) <= int(random.integers(5, 30)))
    switching = sum(m.unit[:].penalty) if has_block else 0
    m.cost = pyo.Objective(expr=sum(m.power[:, :]) + switching)
    return m


def can_hold(m, names):
    """By HiGHS, with everything dropped that is not named. A control keeps its levels."""
    for row in m.component_data_objects(pyo.Constraint, descend_into=False):
        if row.name not in names:
            row.deactivate()
    for variable in m.component_data_objects(pyo.Var):
        if f"the fixed value of {variable.name}" not in names:
            variable.unfix()
        if variable.is_continuous() and f"the lower bound of {variable.name}" not in names:
            variable.setlb(None)
        if variable.is_continuous() and f"the upper bound of {variable.name}" not in names:
            variable.setub(None)
    if hasattr(m, "unit"):
        for unit in m.unit.values():
            for keyword in RULES:
                if f"{unit.name}'s {keyword}" not in names:
                    setattr(unit, keyword, None)
        pyo.TransformationFactory("tvint.mip").apply_to(m)
    m.cost.expr = 0 * m.power[0, 0]
    solver = pyo.SolverFactory("highs")
    results = solver.solve(m, load_solutions=False, options={"presolve": "off"})
    assert termination(results) in ("optimal", "infeasible")
    return termination(results) == "optimal"


def check_conflict(seed, has_block, **options):
    """Return the conflict, which is empty if the plant is feasible."""
    m = random_plant(seed, has_block)
    results = solve(m, **options)
    names = set(results.extra_info.conflict)
    assert bool(names) == (termination(results) == "infeasible")
    if names:
        assert "work ran out" not in results.extra_info.message
        assert not can_hold(random_plant(seed, has_block), names)
        for name in sorted(names):
            assert can_hold(random_plant(seed, has_block), names - {name}), name
        if results.extra_info.J is not None:
            assert all(abs(row.slack()) < 1e-6 for row in m.balance.values())
            assert pytest.approx(pyo.value(m.cost)) == results.extra_info.J
    return names


@pytest.mark.parametrize(("has_block", "seeds"), [(True, range(4)), (False, range(4))])
def test_conflicts_are_irreducible(has_block, seeds):
    conflicts = [check_conflict(seed, has_block) for seed in seeds]
    assert 2 * sum(map(bool, conflicts)) >= len(seeds)
    assert any("'s " in name for names in conflicts for name in names) == has_block


def test_without_the_recursion():
    assert check_conflict(0, True, subproblem="milp")


def car(size=11, **rules):
    m = pyo.ConcreteModel()
    m.charger = TVControl(time=range(24), levels=[0, 1], previous=0, beta=0.05, **rules)
    m.power, m.energy = pyo.Var(range(24), bounds=(0, 11)), pyo.Var(range(25), bounds=(10, 60))
    m.energy[0].fix(20)
    m.most = pyo.Constraint(range(24), rule=lambda m, t: m.power[t] <= size * m.charger.u[t])
    m.balance = pyo.Constraint(
        range(24), rule=lambda m, t: m.energy[t + 1] == m.energy[t] + 0.225 * m.power[t]
    )
    m.target = pyo.Constraint(expr=m.energy[8] >= 47)
    m.cost = pyo.Objective(expr=sum(m.power[:]) + m.charger.penalty)
    return m


@pytest.mark.parametrize("options", [{}, {"subproblem": "milp"}])
@pytest.mark.parametrize("size", [11, 1e9])
def test_the_target_is_missed_and_no_rule_is_blamed(size, options):
    """The least pause would miss the target sooner, but dropping it would not help."""
    m = car(size, min_dwell=4, held_for=1)
    info = solve(m, **options).extra_info
    assert [(v.name, v.amount) for v in info.violations] == [("target", pytest.approx(14.625))]
    assert "min_dwell" not in info.message and "misses target by 14.6" in info.message
    assert m.energy[8].value == pytest.approx(20 + 0.225 * sum(m.power[t].value for t in range(8)))


def test_the_first_hour_that_fails_in_a_long_horizon():
    hours, m = pd.date_range("2026-01-01", periods=4000, freq="h"), pyo.ConcreteModel()
    m.pump = TVControl(time=hours, levels=[0, 1], beta=1, min_dwell=2)
    m.tank, before = pyo.Var(hours, bounds=(0, 6)), dict(zip(hours[1:], hours, strict=False))
    demand = pd.Series(1.0, hours)
    demand.iloc[[2000, 2001, 2002, 3000]] = 4.5, 4.5, 4.5, 20
    draw = demand.to_dict()

    @m.Constraint(hours)
    def balance(m, t):
        return m.tank[t] == (m.tank[before[t]] if t in before else 4) + 2 * m.pump.u[t] - draw[t]

    m.cost = pyo.Objective(expr=sum(m.pump.u[:]) + m.pump.penalty)
    info = solve(m).extra_info
    ends = [
        f"the upper bound of {m.tank[hours[1999]]}",
        f"the lower bound of {m.tank[hours[2002]]}",
    ]
    assert set(info.conflict) == {*ends, *(m.balance[t].name for t in hours[2000:2003])}
    assert f"At time {hours[2002]}" in info.message and f"{ends[1]} by 1.5" in info.message
    assert [record.name for record in info.methods] == ["recursion"]


@pytest.mark.parametrize("power", [1, 2])
def test_rules_that_contradict_each_other_are_told_from_the_others(power):
    m = pyo.ConcreteModel()
    m.c = TVControl(time=range(9), levels=[0, 1], beta=0, min_dwell=3, max_switches=5, max_starts=3)
    m.c.u[3].fix(0), m.c.u[4].fix(1), m.c.u[6].fix(0), m.c.u[8].fix(0)
    m.x = pyo.Var(range(9), initialize=1)
    m.rows = pyo.Constraint(range(9), rule=lambda m, t: m.x[t] ** power == 1 + m.c.u[t])
    m.cost = pyo.Objective(expr=sum(m.x[:]) + m.c.penalty)
    before, info = snapshot(m), solve(m).extra_info
    assert info.conflict == [*(f"the fixed value of c.u[{t}]" for t in (3, 4, 6)), "c's min_dwell"]
    assert "c is infeasible by itself. At time 6" in info.message and snapshot(m) == before


def test_an_ordered_set_is_a_member():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.enough, m.harmless = pyo.Constraint(expr=sum(m.x[:]) >= 2), pyo.Constraint(expr=m.x[0] <= 3)
    assert solve(m).extra_info.conflict == ["enough", "one"]


def test_a_table_is_a_part_of_the_row_that_reads_it():
    m, heat = pyo.ConcreteModel(), interpolant([0, 1, 3, 4], [0, 2, 3, 5])
    m.c = TVControl(time=range(4), levels=[0, 1], beta=1, min_dwell=2)
    m.fuel = pyo.Var(range(4), bounds=(0, 4))
    m.most = pyo.Constraint(range(4), rule=lambda m, t: m.fuel[t] <= 3 * m.c.u[t])
    m.supply = pyo.Constraint(range(4), rule=lambda m, t: heat(m.fuel[t]) >= [1, 1, 4.5, 1][t])
    m.cost = pyo.Objective(expr=sum(m.fuel[:]) + m.c.penalty)
    assert solve(m).extra_info.conflict == ["most[2]", "supply[2]"]


@pytest.mark.parametrize("representation", ["SOS2", "CC", "INC"])
def test_a_piecewise_is_one_member_and_the_plan_keeps_to_its_curve(representation):
    m, points, values = pyo.ConcreteModel(), [0, 1, 3, 4], [0, 2, 3, 5]
    m.t = pyo.RangeSet(0, 3)
    m.c = TVControl(time=m.t, levels=[0, 1], beta=1, min_dwell=2)
    m.fuel, m.heat = pyo.Var(m.t, bounds=(0, 4)), pyo.Var(m.t)
    m.curve = pyo.Piecewise(
        m.t,
        m.heat,
        m.fuel,
        pw_pts=points,
        f_rule=values,
        pw_constr_type="EQ",
        pw_repn=representation,
    )
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.fuel[t] <= 3 * m.c.u[t])
    m.supply = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] >= [1, 1, 4.5, 1][t])
    m.cost = pyo.Objective(expr=sum(m.fuel[:]) + m.c.penalty)
    info = solve(m).extra_info
    assert sorted(info.conflict) == ["curve[2]", "most[2]", "supply[2]"]
    assert "At time 2" in info.message
    assert m.heat[2].value == pytest.approx(np.interp(m.fuel[2].value, points, values))


def street(cells, limit):
    """Three houses with a tank each, of which `limit` may run their heat pump at once."""
    m, houses, hours = pyo.ConcreteModel(), range(3), range(cells)
    m.pump = TVControl(houses, time=hours, levels=[0, 1], beta=1, previous=0, min_dwell=2)
    m.tank = pyo.Var(houses, range(cells + 1), bounds=(0, 9))
    m.tank[:, 0].fix(4)

    @m.Constraint(houses, hours)
    def balance(m, i, t):
        return m.tank[i, t + 1] == m.tank[i, t] + 2 * m.pump[i].u[t] - 0.8

    m.feeder = pyo.Constraint(hours, rule=lambda m, t: sum(m.pump[:].u[t]) <= limit)
    m.cost = pyo.Objective(expr=sum(m.pump[:].u[:]) + sum(m.pump[:].penalty))
    return m


def test_a_long_conflict_of_the_lp_needs_no_rule_and_is_reduced_to_the_end():
    """The tanks hold 12 and lose 0.4 an hour: a feeder for 1.5 pumps carries only one."""
    info = solve(street(40, 1.5)).extra_info
    assert "At time 31" in info.message and "may list more" not in info.message
    assert len(info.conflict) == 4 * 31 + 2 * 3 and "min_dwell" not in info.message


def test_a_fault_in_one_house_leaves_the_plan_of_the_others_whole():
    m = street(24, 2)
    m.tank[1, 10].setub(1), m.tank[1, 12].setlb(8.5)
    info = solve(m).extra_info
    assert len(info.conflict) == 4 and all("tank[1," in v.name for v in info.violations)


@pytest.mark.parametrize(("hours", "missed"), [(1.7, 0.05), (1.6, 0.1), (1.75, None)])
def test_hours_that_are_no_whole_number_of_periods(hours, missed):
    m = pyo.ConcreteModel()
    m.c = TVControl(time=range(16), levels=[0, 1], beta=0.1, min_dwell=2)
    m.runtime = pyo.Constraint(expr=sum(0.25 * u for u in m.c.u.values()) == hours)
    m.cost = pyo.Objective(expr=sum(t % 5 * m.c.u[t] for t in range(16)) + m.c.penalty)
    info = solve(m).extra_info
    assert [v.amount for v in info.violations] == ([pytest.approx(missed)] if missed else [])
    assert ("runtime cannot hold by itself" in info.message) == bool(missed)


def test_attainable_limits_admit_the_same_integers():
    random, points = np.random.default_rng(0), np.indices((9, 9, 9)).reshape(3, -1) - 4
    units = random.choice([0.1, 0.25, 1 / 3, 0.37, 1e-7, 3.6e6], (200, 1))
    entries = units * random.choice([-6, -3, -2, 0, 2, 3, 4, 9], (200, 3))
    entries[::10, 0] *= np.pi
    lower = units[:, 0] * random.integers(-12, 12, 200) / 4
    upper = lower + units[:, 0] * random.choice([0, 0.25, 2, np.inf], 200)
    free, matrix = np.full(3, np.inf), sparse.csr_matrix(entries)
    program = LinearProgram(np.zeros(3), 0.0, -free, free, free > 0, matrix, lower, upper)

    def admitted(lower, upper):
        sums, noise = entries @ points, 1e-9 * units
        return (sums >= lower[:, None] - noise) & (sums <= upper[:, None] + noise)

    limits = attainable_limits(program)
    assert np.array_equal(admitted(*limits), admitted(lower, upper))
    has_divisor = entries.any(axis=1) & (np.arange(200) % 10 > 0)
    is_empty = ~admitted(lower, upper).any(axis=1)
    assert np.array_equal(np.greater(*limits)[has_divisor], is_empty[has_divisor])
    assert not has_unattainable_row(program._replace(is_integer=free < 0))


def test_little_effort_claims_less():
    m = random_plant(4, True)
    info = solve(m, effort=0.02).extra_info
    assert "work ran out" in info.message and not can_hold(random_plant(4, True), info.conflict)


def test_a_nonlinear_model_gets_its_violations_and_no_conflict():
    m = car(min_dwell=2)
    m.cost.expr += sum(power**2 for power in m.power.values())
    info = solve(m).extra_info
    assert [(v.name, v.amount) for v in info.violations] == [("target", pytest.approx(7.2))]
    assert "rules" not in info.message and "proved" not in info.message


def test_a_control_affects_the_level_that_its_load_fills():
    m = car()
    m.target.deactivate(), m.energy[8].setlb(47)
    info = solve(m).extra_info
    assert [v.depends_on_controls for v in info.violations] == [True]
    assert "No control affects" not in info.message


def test_a_row_that_large_integers_meet_is_not_called_unattainable():
    random = np.random.default_rng(0)
    for _ in range(50):
        entries = random.integers(1, 3000, 2) / 1000
        limit, matrix = np.array([entries @ random.integers(0, 1e9, 2)]), sparse.csr_matrix(entries)
        bounds = np.zeros(2), np.full(2, np.inf)
        program = LinearProgram(entries, 0.0, *bounds, np.ones(2, bool), matrix, limit, limit)
        assert not has_unattainable_row(program)
